// Package proxy gives each monitored master one stable address. Clients connect to it as to a
// single Redis server: writes go to the elected master, reads spread over healthy replicas, and
// a failover is a pause.
// It owns the listeners, and runs an engine and an upstream for the rest.
package proxy

import (
	"context"
	"errors"
	"log/slog"
	"sync"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sizing"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/engine"
)

// Source says who is master. A *sentinel.Sentinel is one.
type Source interface {
	Feed(name string) (topology.Feed, bool)
}

// Proxy serves the masters of one configuration that have a listen address.
type Proxy struct {
	log       *slog.Logger
	source    Source
	zone      string
	loops     int
	engine    *engine.Engine
	serverTLS *tlsconf.Server
	clientTLS *tlsconf.Client

	// mu guards what a reload changes.
	mu        sync.Mutex
	masters   map[string]*master
	listeners map[address]*listener
	// running is nil before Run.
	running *run
	// onTrial is true while a predecessor accepts the clients.
	onTrial bool
}

// run is the lifetime of the goroutines that Run owns. Upstreams go on following while clients drain.
type run struct {
	accepting, following  context.Context
	goroutines, listeners sync.WaitGroup
}

// New binds the listen addresses. The caller must then call Run, which releases them.
func New(cfg config.Config, source Source, log *slog.Logger) (*Proxy, error) {
	p := &Proxy{
		log: log, source: source, zone: cfg.Proxy.Zone, loops: sizing.Loops(cfg),
		masters: map[string]*master{}, listeners: map[address]*listener{},
	}
	err := sizing.CheckMaxLinks(cfg, p.loops)
	if err != nil {
		return nil, err
	}
	p.serverTLS, err = tlsconf.NewServer(cfg.Proxy.TLS)
	if err != nil {
		return nil, err
	}
	p.clientTLS, err = tlsconf.NewClient(cfg.RedisTLS)
	if err != nil {
		return nil, err
	}
	p.engine = engine.New(p.loops, cfg.Proxy, log)
	p.engine.RecordTop(cfg.Admin.Top)
	first, err := p.prepare(cfg)
	if err != nil {
		return nil, err
	}
	p.adopt(cfg, first)
	return p, nil
}

// Run serves until ctx ends. It then takes no new client, closes each that it has at a moment when it has
// nothing in flight, and returns within the drain timeout. The Source must keep running until then.
func (p *Proxy) Run(ctx context.Context) error {
	accepting, stopAccepting := context.WithCancel(ctx)
	following, stopFollowing := context.WithCancel(context.WithoutCancel(ctx))
	r := &run{accepting: accepting, following: following}
	p.mu.Lock()
	p.running = r
	p.startNew()
	p.mu.Unlock()
	// The drain begins once the listeners have passed on the last clients that they accepted.
	serving, drain := context.WithCancel(following)
	r.goroutines.Go(func() {
		defer drain()
		<-accepting.Done()
		// Once the lock has been free, no reload is about to start another.
		p.mu.Lock()
		p.mu.Unlock() //nolint:staticcheck // See above.
		r.listeners.Wait()
	})
	err := p.engine.Run(serving, stopFollowing)
	stopAccepting()
	r.goroutines.Wait()
	return err
}

// Reload applies new settings, certificates, masters and listen addresses. It closes only the clients
// of a master that is no longer configured. The Source must know a new master already. The number of
// threads and the zone stay as they were. After an error, so does the rest.
func (p *Proxy) Reload(cfg config.Config) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.running != nil && p.running.accepting.Err() != nil:
		return errors.New("the proxy is stopping")
	case p.loops == 0 && len(sizing.Proxied(cfg)) > 0:
		return errors.New("the first address for clients needs a restart")
	case (cfg.RedisTLS == nil) != (p.clientTLS == nil):
		return errors.New("turning TLS towards Redis on or off needs a restart")
	}
	if err := sizing.CheckMaxLinks(cfg, p.loops); err != nil {
		return err
	}
	next, err := p.prepare(cfg)
	if err != nil {
		return err
	}
	if err := p.reloadCertificates(cfg); err != nil {
		next.abandon()
		return err
	}
	p.engine.Configure(cfg.Proxy)
	p.engine.RecordTop(cfg.Admin.Top)
	p.adopt(cfg, next)
	return nil
}

// reloadCertificates tries both sets of files before either is used.
func (p *Proxy) reloadCertificates(cfg config.Config) error {
	if _, err := tlsconf.NewClient(cfg.RedisTLS); err != nil {
		return err
	}
	if err := p.serverTLS.Reload(cfg.Proxy.TLS); err != nil {
		return err
	}
	return p.clientTLS.Reload(cfg.RedisTLS)
}

// Stats reports the traffic so far. It is for the admin endpoint, and its type is no promise.
func (p *Proxy) Stats() traffic.Stats {
	p.mu.Lock()
	defer p.mu.Unlock()
	stats := p.engine.Stats()
	for i := range stats.Masters {
		s := &stats.Masters[i]
		m := p.masters[s.Name]
		for n, at := range m.listen {
			into := &s.Listen
			if n >= len(m.upstream.Route().Settings.Listen) {
				into = &s.ReplicaListen
			}
			*into = append(*into, p.listeners[at].socket.Addr().String())
		}
	}
	return stats
}

// Top reports who has lately made the load, if admin.top is on. It is for the admin endpoint, and its type is no promise.
func (p *Proxy) Top() []traffic.Top { return p.engine.Top() }
