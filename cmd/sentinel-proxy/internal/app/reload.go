package app

import (
	"errors"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/digest"
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sizing"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
)

// Reload reads the configuration and certificates again, and logs the outcome. If anything is
// wrong, nothing changes. Calls must not overlap.
func (p *Process) Reload(source config.Source) {
	err := p.reload(source)
	p.reloadFailed.Store(err != nil)
	if err != nil {
		p.log.Error("reload refused; the old configuration stays", "error", err)
		return
	}
	p.log.Info("configuration reloaded")
}

func (p *Process) reload(source config.Source) error {
	text := digest.Of(source.File)
	next, err := source.Load()
	if err == nil {
		err = p.apply(next)
	}
	if err == nil {
		p.files.configuration = text
	}
	return err
}

func (p *Process) apply(loaded config.Config) error {
	old, next, certificates := *p.cfg.Load(), p.resources.fit(loaded, p.log.Logger), certificatesOf(loaded)
	if err := errors.Join(p.needsRestart(old, next), loadCertificates(next)); err != nil {
		return err
	}
	if err := p.reloadParts(old, next); err != nil {
		return err
	}
	p.log.SetLevel(next.Log.Level)
	p.cfg.Store(&next)
	p.files.loaded, p.files.certificates = loaded, certificates
	return p.discoveryTLS.Reload(discoveryTLSOf(next))
}

// reloadParts removes masters last, because that alone cannot be undone. The Sentinel must know of new ones
// before the proxy does.
func (p *Process) reloadParts(old, next config.Config) error {
	added, removed := mastersLacking(old, next), mastersLacking(next, old)
	undo := func() error { return nil }
	if len(added) > 0 {
		if err := p.sentinel.Load().Reload(withMasters(old, added)); err != nil {
			return err
		}
		undo = func() error { return p.sentinel.Load().Reload(old) }
	}
	for i := range removed {
		// A master that is being removed keeps its clients until the last step. It gives up its addresses now,
		// because another master may be taking them over.
		removed[i].Listen, removed[i].ReplicaListen = nil, nil
	}
	if err := p.reloadProxy(withMasters(next, removed)); err != nil {
		return errors.Join(err, undo())
	}
	if err := p.sentinel.Load().Reload(next); err != nil {
		return errors.Join(err, p.reloadProxy(old), undo())
	}
	if len(removed) == 0 {
		return nil
	}
	return p.reloadProxy(next)
}

// mastersLacking returns those of other that cfg does not have.
func mastersLacking(cfg, other config.Config) []config.Master {
	return slices.DeleteFunc(slices.Clone(other.Masters), func(m config.Master) bool {
		return slices.ContainsFunc(cfg.Masters, func(known config.Master) bool { return known.Name == m.Name })
	})
}

func withMasters(cfg config.Config, more []config.Master) config.Config {
	cfg.Masters = slices.Concat(cfg.Masters, more)
	return cfg
}

func discoveryTLSOf(cfg config.Config) *config.ServerTLS {
	if cfg.Proxy.DiscoveryListen == "" {
		return nil
	}
	return cfg.Proxy.TLS
}

func (p *Process) reloadProxy(cfg config.Config) error {
	if running := p.proxy.Load(); running != nil {
		return running.Reload(p.succession.forOverlap(cfg))
	}
	if len(sizing.Proxied(cfg)) == 0 {
		return nil
	}
	err := p.openProxy(cfg)
	if err == nil {
		p.parts.proxy = startPart(p.proxy.Load().Run, p.fail)
	}
	return err
}

func (p *Process) needsRestart(old, next config.Config) error {
	old.Log.Level, old.Admin.Top = next.Log.Level, next.Admin.Top
	was, is := old.Sentinel, next.Sentinel
	switch {
	case was.Role != is.Role || was.StateFile != is.StateFile:
		return errors.New("a change to sentinel.role or sentinel.state_file needs a restart")
	case !slices.Equal(was.Listen, is.Listen) || !slices.Equal(was.TLSListen, is.TLSListen):
		return errors.New("a change to the Sentinel port's addresses needs a restart")
	case (was.TLS == nil) != (is.TLS == nil) || (old.RedisTLS == nil) != (next.RedisTLS == nil):
		return errors.New("turning TLS on or off needs a restart")
	case old.Proxy.Threads != next.Proxy.Threads || old.Proxy.Zone != next.Proxy.Zone:
		return errors.New("a change to proxy.threads or proxy.zone needs a restart")
	case old.Proxy.DiscoveryListen != next.Proxy.DiscoveryListen:
		return errors.New("a change to proxy.discovery_listen needs a restart")
	case old.Admin != next.Admin:
		return errors.New("a change to [admin] other than top needs a restart")
	case old.Log != next.Log:
		return errors.New("a change to [log] other than its level needs a restart")
	}
	return nil
}

// loadCertificates finds a bad file before any part has taken up the good ones.
func loadCertificates(cfg config.Config) error {
	_, sentinelErr := tlsconf.NewServer(cfg.Sentinel.TLS)
	_, proxyErr := tlsconf.NewServer(cfg.Proxy.TLS)
	_, redisErr := tlsconf.NewClient(cfg.RedisTLS)
	return errors.Join(sentinelErr, proxyErr, redisErr)
}
