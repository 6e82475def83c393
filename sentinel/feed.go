package sentinel

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// maxHints bounds what data paths have said and the driver has not yet heard.
const maxHints = 1024

// feedSet holds the feeds that have been taken. Sentinel.mu guards all but the hints.
type feedSet struct {
	taken map[string]*feed
	// latest holds every master's last snapshot, for a feed that is taken later.
	latest map[string]*topology.Snapshot

	mu    sync.Mutex
	hints []hint
}

// hint is a suspected address, or else the number of a snapshot on which a data path has settled.
type hint struct {
	master  string
	suspect string
	settled uint64
}

type feed struct {
	sentinel *Sentinel
	master   string
	latest   atomic.Pointer[topology.Snapshot]
	changed  chan struct{}
}

func (set *feedSet) take(s *Sentinel, name string, settings core.Settings) *feed {
	if f := set.taken[name]; f != nil {
		return f
	}
	f := &feed{sentinel: s, master: name, changed: make(chan struct{}, 1)}
	first := set.latest[name]
	if first == nil {
		first = &topology.Snapshot{
			DownAfter: settings.DownAfter, Username: settings.AuthUser, Password: config.Secret(settings.AuthPass),
			RenamedCommands: settings.RenamedCommands,
		}
	}
	f.latest.Store(first)
	if set.taken == nil {
		set.taken = map[string]*feed{}
	}
	set.taken[name] = f
	return f
}

func (set *feedSet) publish(publications []core.Publication) {
	if set.latest == nil {
		set.latest = map[string]*topology.Snapshot{}
	}
	for _, p := range publications {
		set.latest[p.Master] = p.Snapshot
		if p.Snapshot.State == topology.MasterUnknown {
			// A group that has been removed ends with this state. Its snapshot would otherwise stay for
			// ever.
			delete(set.latest, p.Master)
		}
		if f := set.taken[p.Master]; f != nil {
			f.latest.Store(p.Snapshot)
			wait.Wake(f.changed)
		}
	}
}

func (set *feedSet) tell(c *core.Core) {
	set.mu.Lock()
	hints := set.hints
	set.hints = nil
	set.mu.Unlock()
	for _, h := range hints {
		if h.suspect != "" {
			c.Suspect(h.master, h.suspect)
		} else {
			c.Settled(h.master, h.settled)
		}
	}
}

func (f *feed) Latest() *topology.Snapshot { return f.latest.Load() }

func (f *feed) Changed() <-chan struct{} { return f.changed }

func (f *feed) Suspect(addr string) { f.hint(hint{master: f.master, suspect: addr}) }

func (f *feed) Settled(seq uint64) { f.hint(hint{master: f.master, settled: seq}) }

func (f *feed) hint(h hint) {
	set := &f.sentinel.feeds
	set.mu.Lock()
	if len(set.hints) < maxHints && !slices.Contains(set.hints, h) {
		set.hints = append(set.hints, h)
	}
	set.mu.Unlock()
	wait.Wake(f.sentinel.poked)
}
