package app

import (
	"errors"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/config"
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
	old := *p.cfg.Load()
	next, err := source.Load()
	if err != nil {
		return err
	}
	next = p.resources.fit(next, p.log.Logger)
	if err := errors.Join(p.needsRestart(old, next), loadCertificates(next)); err != nil {
		return err
	}
	// The proxy goes first because its change can be undone: the Sentinel forgets a removed master.
	if err := p.reloadProxy(next); err != nil {
		return err
	}
	if err := p.sentinel.Reload(next); err != nil {
		return errors.Join(err, p.reloadProxy(old))
	}
	p.log.SetLevel(next.Log.Level)
	p.cfg.Store(&next)
	return nil
}

func (p *Process) reloadProxy(cfg config.Config) error {
	if p.proxy == nil {
		return nil
	}
	return p.proxy.Reload(cfg)
}

func (p *Process) needsRestart(old, next config.Config) error {
	old.Log.Level = next.Log.Level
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
	case old.Admin != next.Admin:
		return errors.New("a change to [admin] needs a restart")
	case old.Log != next.Log:
		return errors.New("a change to [log] other than its level needs a restart")
	case p.proxy == nil && len(proxiedMasters(next)) > 0:
		return errors.New("the first address for clients needs a restart")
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
