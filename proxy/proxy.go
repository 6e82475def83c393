// Package proxy gives each monitored master one stable address. Clients connect to it as to a
// single Redis server: writes go to the elected master, reads spread over healthy replicas, and
// a failover is a pause.
// It owns the listeners, and runs an engine and an upstream for the rest.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sizing"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/engine"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// Source says who is master. A *sentinel.Sentinel is one.
type Source interface {
	Feed(name string) (topology.Feed, bool)
}

// Proxy serves the masters of one configuration that have a listen address.
type Proxy struct {
	log       *slog.Logger
	loops     int
	engine    *engine.Engine
	serverTLS *tlsconf.Server
	clientTLS *tlsconf.Client
	masters   []*master
}

type master struct {
	name      string
	listen    []string
	upstream  *upstream.Upstream
	listeners []*listener
}

// New binds the listen addresses. The caller must then call Run, which releases them.
func New(cfg config.Config, source Source, log *slog.Logger) (*Proxy, error) {
	loops := sizing.Loops(cfg)
	p := &Proxy{log: log, loops: loops}
	err := sizing.CheckMaxLinks(cfg, loops)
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
	p.engine = engine.New(loops, cfg.Proxy, log)
	for _, settings := range sizing.Proxied(cfg) {
		feed, ok := source.Feed(settings.Name)
		if !ok {
			p.closeListeners()
			return nil, fmt.Errorf("master %q is not monitored", settings.Name)
		}
		if err := p.add(upstream.Options{
			Settings: settings, Zone: cfg.Proxy.Zone, Feed: feed, TLS: p.clientTLS,
			Log: log.With("master", settings.Name), Loops: loops, Notify: p.engine.Notify,
		}); err != nil {
			p.closeListeners()
			return nil, fmt.Errorf("master %q: %w", settings.Name, err)
		}
	}
	return p, nil
}

func (p *Proxy) add(options upstream.Options) error {
	m := &master{name: options.Settings.Name, listen: options.Settings.Listen, upstream: upstream.New(options)}
	p.masters = append(p.masters, m)
	entrance := p.engine.Add(m.upstream)
	for _, addr := range m.listen {
		l, err := listen(addr, p.serverTLS.Config(), entrance, options.Log)
		if err != nil {
			return err
		}
		m.listeners = append(m.listeners, l)
	}
	return nil
}

func (p *Proxy) closeListeners() {
	for _, m := range p.masters {
		for _, l := range m.listeners {
			_ = l.socket.Close()
		}
	}
}

// Run serves until ctx ends. It then takes no new client, answers the commands that it has, and
// returns within the drain timeout. The Source must keep running until then.
func (p *Proxy) Run(ctx context.Context) error {
	var background sync.WaitGroup
	defer background.Wait()
	ctx, stopAccepting := context.WithCancel(ctx)
	defer stopAccepting()
	following, stopFollowing := context.WithCancel(context.WithoutCancel(ctx))
	defer stopFollowing()
	for _, m := range p.masters {
		background.Go(func() { m.upstream.Run(following) })
		for _, l := range m.listeners {
			background.Go(func() { l.serve(ctx) })
		}
	}
	return p.engine.Run(ctx, stopFollowing)
}

// Reload applies new settings and certificates without dropping a connection. The listen
// addresses, the number of threads and the zone stay as they were. After an error, so does the rest.
func (p *Proxy) Reload(cfg config.Config) error {
	masters := sizing.Proxied(cfg)
	if !slices.EqualFunc(p.masters, masters, func(m *master, settings config.Master) bool {
		return m.name == settings.Name && slices.Equal(m.listen, settings.Listen)
	}) {
		return errors.New("changing which masters are proxied, or where, needs a restart")
	}
	if err := sizing.CheckMaxLinks(cfg, p.loops); err != nil {
		return err
	}
	// Both sets of files are tried before either is used.
	if _, err := tlsconf.NewClient(cfg.RedisTLS); err != nil {
		return err
	}
	if (cfg.RedisTLS == nil) != (p.clientTLS == nil) {
		return errors.New("turning TLS towards Redis on or off needs a restart")
	}
	if err := p.serverTLS.Reload(cfg.Proxy.TLS); err != nil {
		return err
	}
	if err := p.clientTLS.Reload(cfg.RedisTLS); err != nil {
		return err
	}
	p.engine.Configure(cfg.Proxy)
	for i, m := range p.masters {
		m.upstream.Configure(masters[i])
	}
	return nil
}

// Stats reports the traffic so far. It is for the admin endpoint, and its type is no promise.
func (p *Proxy) Stats() traffic.Stats {
	stats := p.engine.Stats()
	for i, m := range p.masters {
		for _, l := range m.listeners {
			stats.Masters[i].Listen = append(stats.Masters[i].Listen, l.socket.Addr().String())
		}
	}
	return stats
}
