// Package app wires the Sentinel, the proxy and the admin endpoint into one process. It owns the
// order in which they start, reload and stop, and calls only their exported methods.
package app

import (
	"context"
	"errors"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/admin"
	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/digest"
	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/discovery"
	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/upgrade"
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/logging"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sizing"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel"
)

// Process is one running sentinel-proxy. Its exported methods are for one goroutine.
type Process struct {
	log       *logging.Log
	version   string
	started   time.Time
	resources resources

	// sentinel is replaced if an upgrade fails.
	sentinel atomic.Pointer[sentinel.Sentinel]
	// proxy is nil until a master has an address for clients, and admin if the endpoint is off.
	proxy atomic.Pointer[proxy.Proxy]
	admin *admin.Server
	// discovery is nil if that port is off.
	discovery    *discovery.Server
	discoveryTLS *tlsconf.Server

	parts      parts
	succession succession
	// fail closes ended, which makes the process stop. It may be called again.
	fail  func()
	ended chan struct{}

	cfg          atomic.Pointer[config.Config]
	files        files
	reloadFailed atomic.Bool
	wasReady     atomic.Bool
	stopping     atomic.Bool
}

// New opens every port. After an error the caller is expected to exit, which closes them.
// predecessor is nil unless the process takes over from another.
func New(source config.Source, cfg config.Config, predecessor *upgrade.Predecessor, log *logging.Log, version string) (p *Process, err error) {
	p = &Process{log: log, version: version, started: time.Now(), resources: claimResources(), ended: make(chan struct{})}
	p.fail, p.succession.predecessor = sync.OnceFunc(func() { close(p.ended) }), predecessor
	p.files = files{loaded: cfg, configuration: digest.Of(source.File), certificates: certificatesOf(cfg)}
	cfg = p.resources.fit(cfg, log.Logger)
	p.cfg.Store(&cfg)
	if predecessor != nil {
		// What can be found wrong is found while the former process still votes.
		if err := errors.Join(predecessor.Prepare(), loadCertificates(cfg)); err != nil {
			return nil, err
		}
		if err := predecessor.AwaitTurn(); err != nil {
			return nil, err
		}
	}
	if cfg.Admin.Listen != "" {
		p.admin, err = admin.Listen(cfg.Admin, admin.Process{Observe: p.observe, Top: p.top}, log.Logger)
		if err != nil {
			return nil, err
		}
	}
	voter, err := sentinel.New(cfg, log.Logger)
	if err != nil {
		return nil, err
	}
	p.sentinel.Store(voter)
	p.succession.feeds = upgrade.NewFeeds(voter)
	if len(sizing.Proxied(cfg)) == 0 {
		useOneProcessor()
	} else if err := p.openProxy(cfg); err != nil {
		return nil, err
	} else if predecessor != nil {
		p.proxy.Load().Succeed(predecessor.Offer)
	}
	return p, p.openDiscovery(cfg)
}

func (p *Process) openProxy(cfg config.Config) error {
	opened, err := proxy.New(p.succession.forOverlap(cfg), p.succession.feeds, p.log.Logger)
	if err == nil {
		p.resources.keepProcessorFree(cfg.Proxy.Threads)
		p.proxy.Store(opened)
	}
	return err
}

func (p *Process) openDiscovery(cfg config.Config) (err error) {
	if cfg.Proxy.DiscoveryListen == "" {
		return nil
	}
	if p.proxy.Load() == nil {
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

// Start sets all parts going. It must be followed by Stop, also if it fails. ctx bounds only the start.
func (p *Process) Start(ctx context.Context) error {
	p.announce()
	if p.proxy.Load() != nil {
		p.parts.proxy = startPart(p.proxy.Load().Run, p.fail)
	}
	p.parts.sentinel = startPart(p.sentinel.Load().Run, p.fail)
	if p.succession.predecessor != nil {
		if err := p.takeOver(ctx); err != nil {
			return err
		}
	}
	if p.discovery != nil {
		p.parts.discovery = startPart(p.discovery.Run, p.fail)
	}
	if p.admin != nil {
		p.parts.admin = startPart(p.admin.Run, p.fail)
	}
	return nil
}

// Ended is closed when a part has stopped by itself.
func (p *Process) Ended() <-chan struct{} { return p.ended }

// Linger is the first step of an orderly stop. It makes /readyz fail, and serves on for shutdown_delay.
func (p *Process) Linger() {
	p.beginStop()
	if p.proxy.Load() != nil {
		time.Sleep(p.cfg.Load().Proxy.ShutdownDelay)
	}
}

func (p *Process) beginStop() {
	if !p.stopping.Swap(true) {
		p.log.Info("shutting down")
	}
	// Clients that ask anew should be sent elsewhere before this proxy stops accepting.
	_ = p.parts.discovery.finish()
}

// Stop drains the proxy while the Sentinel still tells it where the master is. The admin endpoint goes
// last, unless a successor shares its port.
func (p *Process) Stop() error {
	s := &p.succession
	if s.successor != nil {
		_ = p.parts.admin.finish()
		defer s.successor.Close()
	}
	p.beginStop()
	awaitPredecessor := func() {}
	if s.predecessor != nil {
		// Its last clients need this Sentinel too.
		awaitPredecessor = s.predecessor.Dismiss(p.cfg.Load().Proxy.DrainTimeout)
	}
	defer s.feeds.Close()
	err := errors.Join(p.parts.discovery.finish(), p.parts.proxy.finish())
	awaitPredecessor()
	return errors.Join(err, p.parts.sentinel.finish(), p.parts.admin.finish())
}

func (p *Process) announce() {
	cfg := p.cfg.Load()
	p.log.Info("sentinel-proxy started", "version", p.version, "pid", os.Getpid(), "role", cfg.Sentinel.Role,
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
		Sentinel:     p.sentinel.Load().Status(),
	}
	o.NotReady = p.whyNotReady(o.Config)
	if p.proxy.Load() != nil {
		o.Traffic = p.proxy.Load().Stats()
	}
	return o
}

func (p *Process) top() (tops []traffic.Top, on bool) {
	on = p.cfg.Load().Admin.Top
	if on && p.proxy.Load() != nil {
		tops = p.proxy.Load().Top()
	}
	return tops, on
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
	for _, m := range sizing.Proxied(cfg) {
		if feed, ok := p.sentinel.Load().Feed(m.Name); ok && feed.Latest().State == topology.MasterUnknown {
			return "still finding the master of " + m.Name
		}
	}
	p.wasReady.Store(true)
	return ""
}
