package proxy

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sizing"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/engine"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// master is served from when it first has an address for clients until it leaves the configuration.
type master struct {
	upstream *upstream.Upstream
	entrance engine.Entrance
	listen   []address
	// stop ends the upstream. It is nil until the proxy runs.
	stop context.CancelFunc
	// awaited is the last run ID that Adopt has waited for.
	awaited string
}

// address names a listener by its place in the configuration. Several may ask for any free port.
type address struct {
	text    string
	ordinal int
}

// plan is a configuration's masters and addresses, with all done that can fail.
type plan struct {
	feeds     map[string]topology.Feed
	addresses map[string][]address
	// opened are the listeners that the proxy does not have yet.
	opened map[address]*listener
}

func (p *Proxy) prepare(cfg config.Config) (*plan, error) {
	next := &plan{feeds: map[string]topology.Feed{}, addresses: map[string][]address{}, opened: map[address]*listener{}}
	seen := map[string]int{}
	for _, settings := range sizing.Proxied(cfg) {
		for _, text := range slices.Concat(settings.Listen, settings.ReplicaListen) {
			next.addresses[settings.Name] = append(next.addresses[settings.Name], address{text, seen[text]})
			seen[text]++
		}
		if err := p.prepareMaster(next, settings.Name); err != nil {
			next.abandon()
			return nil, fmt.Errorf("master %q: %w", settings.Name, err)
		}
	}
	return next, nil
}

func (p *Proxy) prepareMaster(next *plan, name string) error {
	for _, at := range next.addresses[name] {
		if p.listeners[at] == nil {
			l, err := listen(at.text, p.serverTLS.Config(), p.log)
			if err != nil {
				return err
			}
			next.opened[at] = l
		}
	}
	if p.masters[name] == nil {
		feed, ok := p.source.Feed(name)
		if !ok {
			return errors.New("it is not monitored")
		}
		next.feeds[name] = feed
	}
	return nil
}

func (next *plan) abandon() {
	for _, l := range next.opened {
		l.close()
	}
}

// adopt makes the masters and listeners those of the configuration. A client stays connected when its
// address goes, but not when its master does.
func (p *Proxy) adopt(cfg config.Config, next *plan) {
	maps.Copy(p.listeners, next.opened)
	configured, used := map[string]bool{}, map[address]bool{}
	for _, settings := range cfg.Masters {
		if feed := next.feeds[settings.Name]; feed != nil {
			p.add(settings, feed)
		}
		m := p.masters[settings.Name]
		if m == nil {
			continue
		}
		m.upstream.Configure(settings)
		m.listen, configured[settings.Name] = next.addresses[settings.Name], true
		for i, at := range m.listen {
			p.listeners[at].leadTo(m.entrance.PosingAsReplica(i >= len(settings.Listen)))
			used[at] = true
		}
	}
	for at, l := range p.listeners {
		if !used[at] {
			l.close()
			delete(p.listeners, at)
		}
	}
	for name := range p.masters {
		if !configured[name] {
			p.remove(name)
		}
	}
	p.startNew()
}

func (p *Proxy) add(settings config.Master, feed topology.Feed) {
	u := upstream.New(upstream.Options{
		Settings: settings, Zone: p.zone, Feed: feed, TLS: p.clientTLS,
		Log: p.log.With("master", settings.Name), Loops: p.loops, Notify: p.engine.Notify,
	})
	p.masters[settings.Name] = &master{upstream: u, entrance: p.engine.Add(u)}
}

func (p *Proxy) remove(name string) {
	m := p.masters[name]
	delete(p.masters, name)
	m.upstream.StopFollowing()
	p.engine.Remove(m.entrance)
	if m.stop != nil {
		following := p.running.following
		p.running.goroutines.Go(func() { m.stopWhenDrained(following) })
	}
	p.log.Info("no longer serving a master", "master", name)
}

// stopWhenDrained keeps the upstream for as long as withheld replies may need its readings.
func (m *master) stopWhenDrained(ctx context.Context) {
	const interval = 20 * time.Millisecond
	defer m.stop()
	for ctx.Err() == nil && !m.entrance.Drained() {
		time.Sleep(interval)
	}
}

// startNew starts whatever has not been, if the proxy is running.
func (p *Proxy) startNew() {
	run := p.running
	if run == nil {
		return
	}
	for _, m := range p.masters {
		if m.stop == nil {
			var ctx context.Context
			ctx, m.stop = context.WithCancel(run.following)
			run.goroutines.Go(func() { m.upstream.Run(ctx) })
		}
	}
	for _, l := range p.listeners {
		if l.stop == nil && !p.onTrial {
			var ctx context.Context
			ctx, l.stop = context.WithCancel(run.accepting)
			run.listeners.Go(func() { l.serve(ctx) })
		}
	}
}
