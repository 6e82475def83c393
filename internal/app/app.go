// Package app wires the Sentinel, the proxy and the admin endpoint into one process.
package app

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/logging"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel"
)

// Process is one running sentinel-proxy.
type Process struct {
	log       *logging.Log
	version   string
	started   time.Time
	resources resources

	sentinel *sentinel.Sentinel

	cfg          atomic.Pointer[config.Config]
	reloadFailed atomic.Bool
	wasReady     atomic.Bool
	stopping     atomic.Bool
}

// New opens every port. After an error the caller is expected to exit, which closes them.
func New(cfg config.Config, log *logging.Log, version string) (p *Process, err error) {
	p = &Process{log: log, version: version, started: time.Now(), resources: claimResources()}
	if cfg.Stock != nil {
		for _, warning := range cfg.Stock.Warnings {
			log.Warn(warning)
		}
	}
	cfg = p.resources.fit(cfg, log.Logger)
	p.cfg.Store(&cfg)
	if p.sentinel, err = sentinel.New(cfg, log.Logger); err != nil {
		return nil, err
	}
	return p, nil
}

// Run serves until ctx ends or a part stops. The proxy then drains while the Sentinel still tells
// it where the master is, and the admin endpoint goes last.
func (p *Process) Run(ctx context.Context) error {
	p.announce()
	ctx, stop := context.WithCancel(ctx)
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
	parts = append(parts, start(p.sentinel.Run))

	<-ctx.Done()
	p.stopping.Store(true)
	p.log.Info("shutting down")
	var err error
	for _, finish := range parts {
		err = errors.Join(err, finish())
	}
	return err
}

func (p *Process) announce() {
	cfg := p.cfg.Load()
	p.log.Info("sentinel-proxy started", "version", p.version, "role", cfg.Sentinel.Role,
		"sentinel", strings.Join(cfg.Sentinel.Listen, ","), "state_file", cfg.Sentinel.StateFile)
}
