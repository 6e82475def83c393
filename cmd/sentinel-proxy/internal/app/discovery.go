package app

import (
	"slices"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/discovery"
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// directoryLife spares the event loops and the Sentinel a crowd of clients that all ask at once.
const directoryLife = 100 * time.Millisecond

// directory tells the discovery port of the masters.
type directory struct {
	process *Process

	mu      sync.Mutex
	known   []discovery.Master
	knownAt time.Time
}

func (d *directory) masters() []discovery.Master {
	d.mu.Lock()
	defer d.mu.Unlock()
	if time.Since(d.knownAt) > directoryLife {
		d.known, d.knownAt = d.gather(), time.Now()
	}
	return d.known
}

func (d *directory) gather() (all []discovery.Master) {
	p := d.process
	configured, monitored := p.cfg.Load().Masters, p.sentinel.Load().Status().Masters
	for _, served := range p.proxy.Load().Stats().Masters {
		m := discovery.Master{Name: served.Name, Listen: served.Listen, ReplicaListen: served.ReplicaListen}
		if i := slices.IndexFunc(configured, func(c config.Master) bool { return c.Name == m.Name }); i >= 0 {
			m.Announce = configured[i].Announce
		}
		if i := slices.IndexFunc(monitored, func(s topology.MasterStatus) bool { return s.Name == m.Name }); i >= 0 {
			m.OtherVoters, m.Quorum = len(monitored[i].Peers), monitored[i].Quorum
		}
		all = append(all, m)
	}
	return all
}
