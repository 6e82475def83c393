package app

import (
	"context"
	"errors"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/upgrade"
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sizing"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sockets"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel"
)

// succession is a process's part in upgrades. predecessor and successor are each nil unless that
// process is running beside this one.
type succession struct {
	predecessor *upgrade.Predecessor
	successor   *upgrade.Successor
	feeds       *upgrade.Feeds
}

// forOverlap adapts a configuration while two processes serve. Neither knows of the other's writes, so
// own-writes gives way to a read mode that does not depend on that.
func (s *succession) forOverlap(cfg config.Config) config.Config {
	if s.predecessor == nil && s.successor == nil {
		return cfg
	}
	cfg.Masters = slices.Clone(cfg.Masters)
	for i := range cfg.Masters {
		switch m := &cfg.Masters[i]; {
		case m.Reads != config.ReadsOwnWrites:
		case m.WriteAcks > 0 && m.RequireMajority:
			// With all-writes these would be the linearizable mode, in which reads fail without replicas.
			m.Reads = config.ReadsMaster
		default:
			m.Reads = config.ReadsAllWrites
		}
	}
	return cfg
}

// Upgrade hands over to the binary that is on the disk, and returns its process ID. The process then stops
// once its clients have gone. If that fails or ctx ends first, it logs why, returns zero, and serves on.
func (p *Process) Upgrade(ctx context.Context, launcher upgrade.Launcher) (pid int) {
	p.log.Info("starting the binary on the disk to hand over to it")
	if err := p.handOver(ctx, launcher); err != nil {
		p.succession.successor = nil
		sockets.Settle(true)
		p.log.Error("the upgrade has failed, and this process serves on", "error", errors.Join(err, p.reloadProxy(*p.cfg.Load())))
		return 0
	}
	sockets.Settle(false)
	successor := p.succession.successor
	if p.proxy.Load() != nil {
		p.proxy.Load().HandOver(successor.Channel, successor.Stopping())
	}
	p.log.Info("handing clients over", "successor", successor.PID())
	return successor.PID()
}

func (p *Process) handOver(ctx context.Context, launcher upgrade.Launcher) error {
	offer := &handover.Offer{Version: handover.Version}
	if p.proxy.Load() != nil {
		offer = p.proxy.Load().Offer()
	}
	successor, err := launcher.Start(offer)
	if err != nil {
		return err
	}
	p.succession.successor = successor
	if err := p.reloadProxy(*p.cfg.Load()); err != nil {
		return successor.Abort(err)
	}
	trial := newTrial(p.proxy.Load())
	// Two processes must never vote under one identity, so for a moment none does.
	err = p.parts.sentinel.finish()
	p.succession.feeds.Follow(successor)
	if err == nil {
		err = successor.Yield(trial.begin(ctx))
	}
	if err != nil {
		return errors.Join(successor.Abort(err), p.resumeVoting())
	}
	p.serveOnly(trial.served)
	return nil
}

// serveOnly gives up the masters that the successor lacks, since no Sentinel would tell of their failover.
func (p *Process) serveOnly(names []string) {
	cfg := *p.cfg.Load()
	cfg.Masters = slices.DeleteFunc(slices.Clone(cfg.Masters), func(m config.Master) bool { return !slices.Contains(names, m.Name) })
	if len(sizing.Proxied(cfg)) == len(sizing.Proxied(*p.cfg.Load())) {
		return
	}
	if err := p.reloadProxy(cfg); err != nil {
		p.log.Warn("cannot give up the masters that the new process lacks", "error", err)
	}
}

// resumeVoting reads the state file anew, since the successor may have voted.
func (p *Process) resumeVoting() error {
	resumed, err := sentinel.New(*p.cfg.Load(), p.log.Logger)
	if err != nil {
		p.parts.sentinel.err = err
		p.fail()
		return err
	}
	p.sentinel.Store(resumed)
	p.succession.feeds.Follow(resumed)
	p.parts.sentinel = startPart(resumed.Run, p.fail)
	return nil
}

// takeOver returns once this process accepts clients.
func (p *Process) takeOver(ctx context.Context) error {
	adopt := func(handover.Parcel) error { return errors.New("no master is served") }
	if p.proxy.Load() != nil {
		adopt = p.proxy.Load().Adopt
	}
	if err := p.succession.predecessor.TakeOver(ctx, p.succession.feeds, p.progress, adopt, p.log.Logger); err != nil {
		p.succession.predecessor = nil
		return err
	}
	sockets.Settle(true)
	if p.proxy.Load() != nil {
		p.proxy.Load().BeginAccepting()
	}
	return nil
}

func (p *Process) progress() *handover.Progress {
	var progress handover.Progress
	if p.proxy.Load() != nil {
		for _, m := range p.proxy.Load().Stats().Masters {
			progress.Served = append(progress.Served, m.Name)
			if !m.Writable {
				progress.Unreached = append(progress.Unreached, m.Name)
			}
		}
	}
	return &progress
}

// PredecessorGone is closed when the process that this one took over from has ended. It is nil if there is none.
func (p *Process) PredecessorGone() <-chan struct{} {
	if p.succession.predecessor == nil {
		return nil
	}
	return p.succession.predecessor.Gone()
}

// ForgetPredecessor ends the overlap. Call it once PredecessorGone is closed.
func (p *Process) ForgetPredecessor() {
	p.succession.predecessor.Close()
	p.succession.predecessor = nil
	if err := p.reloadProxy(*p.cfg.Load()); err != nil {
		p.log.Warn("reads stay under all-writes until the next reload", "error", err)
	}
	p.log.Info("the upgrade is complete")
}
