// Package sentinel is a Redis Sentinel: it watches masters and their replicas, elects a leader with
// other Sentinels, stock or of its own kind, fails over, and serves the Sentinel port.
//
// Package core makes the decisions. It does no I/O, so this package owns the clock, the
// sockets, DNS and the state file. It tells the proxy what it knows through a Feed, and never calls it.
package sentinel

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// Sentinel is one member, or one observer, of a quorum. Its methods are safe for concurrent use.
type Sentinel struct {
	// cfg is the configuration at the start.
	cfg    config.Config
	log    *slog.Logger
	file   *sentinelconf.File
	port   *portServer
	tls    *tlsconf.Client
	feeds  feedSet
	recent eventLog
	// resolve looks a host up. Tests replace it.
	resolve func(ctx context.Context, host string) ([]netip.Addr, error)

	calls chan call
	// poked asks the driver for a turn.
	poked chan struct{}
	// stop closes stopAsked, which asks the driver to finish its work. It closes stopped when it has.
	stop               func()
	stopAsked, stopped chan struct{}

	// mu is held for a whole turn of the driver, its save included.
	mu   sync.Mutex
	core *core.Core
	// configured and peerPassword are what a configuration other than a sentinel.conf last named.
	configured   map[string]config.Master
	peerPassword config.Secret
	reserve      reserve
	// saveErr is the result of the last save.
	saveErr error
}

// New loads the saved state and binds the Sentinel port. It refuses to make a voter that could not
// keep its vote, or that its peers could not reach. The caller must call Run, which frees the port.
func New(cfg config.Config, log *slog.Logger) (*Sentinel, error) {
	s := &Sentinel{
		cfg: cfg, log: log, resolve: resolveHost,
		calls: make(chan call, queueLength), poked: make(chan struct{}, 1),
		stopAsked: make(chan struct{}), stopped: make(chan struct{}),
	}
	s.stop = sync.OnceFunc(func() { close(s.stopAsked) })
	var err error
	s.file, err = loadFile(cfg)
	if err != nil {
		return nil, err
	}
	s.tls, err = tlsconf.NewClient(cfg.RedisTLS)
	if err != nil {
		return nil, fmt.Errorf("TLS to Redis: %w", err)
	}
	s.port, err = newPort(s)
	if err != nil {
		return nil, err
	}
	if err := s.start(); err != nil {
		s.close()
		return nil, err
	}
	return s, nil
}

// close frees what New took.
func (s *Sentinel) close() {
	s.port.close()
	s.reserve.shrinkTo(0)
}

// Run serves until ctx ends, or a client sends SHUTDOWN to the Sentinel port. It then takes up to
// three seconds to finish or undo a failover that it has a part in. It may be called once.
func (s *Sentinel) Run(ctx context.Context) error {
	defer s.close()
	defer context.AfterFunc(ctx, s.stop)()
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	served := make(chan struct{})
	go func() {
		defer close(served)
		s.port.serve(ctx)
	}()
	s.drive(ctx)
	cancel()
	<-served
	return nil
}

// Feed is how package proxy follows a master: pass the Sentinel to proxy.New instead of calling it.
// From the first call on, the master is probed more often, and a switchover waits for the proxy.
// The result's type is internal and no promise.
func (s *Sentinel) Feed(name string) (topology.Feed, bool) {
	var taken topology.Feed
	s.between(func(c *core.Core) {
		if settings, ok := c.Settings(name); ok {
			c.Attach(name)
			taken = s.feeds.take(s, name, settings)
		}
	})
	return taken, taken != nil
}

// Reload takes changed settings, certificates and masters. A change of role, state file or
// listening address needs a restart, and is ignored. A sentinel.conf is not read again, because
// the process itself rewrites it.
func (s *Sentinel) Reload(cfg config.Config) error {
	// The state that was read at the start is out of date, and has no say about a master added now.
	specs, err := specsFor(cfg, new(sentinelconf.State))
	if err == nil {
		err = s.refuseUnreachable(overrideGlobals(cfg, s.file.State.Globals), specs)
	}
	if err != nil {
		return err
	}
	if err := errors.Join(s.tls.Reload(cfg.RedisTLS), s.port.reload(cfg)); err != nil {
		return err
	}
	if cfg.Stock == nil {
		s.between(func(c *core.Core) { s.reconfigure(c, cfg, specs) })
	}
	return nil
}

// Status returns the present view, for operators. Its type is internal and no promise: a program
// that must rely on the answer should ask the Sentinel port.
func (s *Sentinel) Status() topology.Status {
	s.mu.Lock()
	status := s.core.Status()
	s.mu.Unlock()
	status.Events = s.recent.list()
	return status
}

// between changes the core between two turns. Unlike do it works before Run, and awaits no save.
func (s *Sentinel) between(change func(*core.Core)) {
	s.mu.Lock()
	s.core.Advance(time.Now())
	change(s.core)
	s.mu.Unlock()
	wait.Wake(s.poked)
}
