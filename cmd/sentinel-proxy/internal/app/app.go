// Package app wires the Sentinel, the proxy and the admin endpoint into one process. It owns the
// order in which they start, reload and stop, and calls only their exported methods.
package app

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/admin"
	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/discovery"
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/logging"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/proxy"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel"
)

// Process is one running sentinel-proxy.
type Process struct {
	log       *logging.Log
	version   string
	started   time.Time
	resources resources

	sentinel *sentinel.Sentinel
	// proxy is nil if no master has an address for clients, and admin if the endpoint is off.
	proxy *proxy.Proxy
	admin *admin.Server
	// discovery is nil if that port is off.
	discovery    *discovery.Server
	discoveryTLS *tlsconf.Server

	cfg          atomic.Pointer[config.Config]
	files        files
	reloadFailed atomic.Bool
	wasReady     atomic.Bool
	stopping     atomic.Bool
}

// New opens every port. After an error the caller is expected to exit, which closes them.
func New(source config.Source, cfg config.Config, log *logging.Log, version string) (p *Process, err error) {
	p = &Process{log: log, version: version, started: time.Now(), resources: claimResources()}
	p.files = files{loaded: cfg, configuration: digestOf(source.File), certificates: certificatesOf(cfg)}
	cfg = p.resources.fit(cfg, log.Logger)
	p.cfg.Store(&cfg)
	if cfg.Admin.Listen != "" {
		p.admin, err = admin.Listen(cfg.Admin, p.observe, log.Logger)
		if err != nil {
			return nil, err
		}
	}
	p.sentinel, err = sentinel.New(cfg, log.Logger)
	if err != nil {
		return nil, err
	}
	if len(proxiedMasters(cfg)) > 0 {
		keepProcessorFree(cfg.Proxy.Threads)
		p.proxy, err = proxy.New(cfg, p.sentinel, log.Logger)
		if err != nil {
			return nil, err
		}
	} else {
		useOneProcessor()
	}
	return p, p.openDiscovery(cfg)
}

func (p *Process) openDiscovery(cfg config.Config) (err error) {
	if cfg.Proxy.DiscoveryListen == "" {
		return nil
	}
	if p.proxy == nil {
		return errors.New("proxy.discovery_listen needs a master with an address for clients")
	}
	if p.discoveryTLS, err = tlsconf.NewServer(cfg.Proxy.TLS); err != nil {
		return err
	}
	// It is fitted to the limit on descriptors as the Sentinel port is.
	most := cfg.Sentinel.MaxClients
	p.discovery, err = discovery.Listen(cfg.Proxy.DiscoveryListen, most, p.discoveryTLS.Config(), (&directory{process: p}).masters, p.log.Logger)
	return err
}

// Run serves until it is asked to stop or a part does. After shutdown_delay the proxy drains while the Sentinel still tells
// it where the master is, and the admin endpoint goes last.
func (p *Process) Run(asked context.Context) error {
	p.announce()
	ctx, stop := context.WithCancel(asked)
	defer stop()
	start := func(run func(context.Context) error) (finish func() error) {
		own, cancel := context.WithCancel(context.WithoutCancel(ctx))
		var (
			running sync.WaitGroup
			err     error
		)
		running.Go(func() {
			defer stop()
			err = run(own)
		})
		return func() error {
			cancel()
			running.Wait()
			return err
		}
	}
	var parts []func() error
	finishDiscovery := func() error { return nil }
	if p.discovery != nil {
		finishDiscovery = start(p.discovery.Run)
	}
	if p.proxy != nil {
		parts = append(parts, start(p.proxy.Run))
	}
	parts = append(parts, start(p.sentinel.Run))
	if p.admin != nil {
		parts = append(parts, start(p.admin.Run))
	}

	<-ctx.Done()
	p.stopping.Store(true)
	p.log.Info("shutting down")
	// Clients that ask anew should be sent elsewhere before this proxy stops accepting.
	err := finishDiscovery()
	if asked.Err() != nil && p.proxy != nil {
		time.Sleep(p.cfg.Load().Proxy.ShutdownDelay)
	}
	for _, finish := range parts {
		err = errors.Join(err, finish())
	}
	return err
}

func (p *Process) announce() {
	cfg := p.cfg.Load()
	p.log.Info("sentinel-proxy started", "version", p.version, "role", cfg.Sentinel.Role,
		"sentinel", strings.Join(cfg.Sentinel.Listen, ","), "state_file", cfg.Sentinel.StateFile)
	if p.admin != nil {
		p.log.Info("serving metrics and the live page", "url", "http://"+p.admin.Addr()+"/")
	}
}

func (p *Process) observe() admin.Observation {
	o := admin.Observation{
		Version:      p.version,
		Uptime:       time.Since(p.started),
		ReloadFailed: p.reloadFailed.Load(),
		Config:       *p.cfg.Load(),
		Sentinel:     p.sentinel.Status(),
	}
	o.NotReady = p.whyNotReady(o.Config)
	if p.proxy != nil {
		o.Traffic = p.proxy.Stats()
	}
	return o
}

// whyNotReady ignores whether masters are up: in a failover every proxy would leave its load
// balancer at once, just when it should be holding commands.
func (p *Process) whyNotReady(cfg config.Config) string {
	if p.stopping.Load() {
		return "shutting down"
	}
	if p.wasReady.Load() {
		return ""
	}
	for _, m := range proxiedMasters(cfg) {
		if feed, ok := p.sentinel.Feed(m.Name); ok && feed.Latest().State == topology.MasterUnknown {
			return "still finding the master of " + m.Name
		}
	}
	p.wasReady.Store(true)
	return ""
}
