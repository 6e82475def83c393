package app

import (
	"errors"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/upgrade"
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sockets"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel"
)

// routePatience is how long a successor waits to reach its masters before it takes clients all the same.
const routePatience = 2 * time.Second

// succession is a process's part in upgrades. Each of the two is nil unless it runs beside this one.
type succession struct {
	predecessor *upgrade.Predecessor
	successor   *upgrade.Successor
	feeds       *upgrade.Feeds
}

// forOverlap adapts a configuration while two processes serve. Neither knows of the other's writes.
func (s *succession) forOverlap(cfg config.Config) config.Config {
	if s.predecessor == nil && s.successor == nil {
		return cfg
	}
	cfg.Masters = slices.Clone(cfg.Masters)
	for i := range cfg.Masters {
		if m := &cfg.Masters[i]; m.Reads == config.ReadsOwnWrites {
			m.Reads = config.ReadsAllWrites
		}
	}
	return cfg
}

// Upgrade hands over to the binary that is on the disk, and returns its process ID. The process then stops
// once its clients have gone. If that fails, it logs why, returns zero, and serves on.
func (p *Process) Upgrade(launcher upgrade.Launcher) (pid int) {
	p.log.Info("starting the binary on the disk to hand over to it")
	if err := p.handOver(launcher); err != nil {
		p.succession.successor = nil
		sockets.Settle(true)
		p.log.Error("the upgrade has failed, and this process serves on", "error", errors.Join(err, p.reloadProxy(*p.cfg.Load())))
		return 0
	}
	sockets.Settle(false)
	successor := p.succession.successor
	if p.proxy != nil {
		p.proxy.HandOver(successor.Channel)
	}
	p.log.Info("handing clients over", "successor", successor.PID())
	return successor.PID()
}

func (p *Process) handOver(launcher upgrade.Launcher) error {
	offer := &handover.Offer{Version: handover.Version}
	if p.proxy != nil {
		offer = p.proxy.Offer()
	}
	successor, err := launcher.Start(offer)
	if err != nil {
		return err
	}
	p.succession.successor = successor
	if err := p.reloadProxy(*p.cfg.Load()); err != nil {
		return successor.Abort(err)
	}
	// Two processes must never vote under one identity, so for a moment none does.
	err = p.parts.sentinel.finish()
	p.succession.feeds.Follow(successor)
	if err == nil {
		err = successor.Yield()
	}
	if err != nil {
		return errors.Join(successor.Abort(err), p.resumeVoting())
	}
	return nil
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

// takeOver returns when the predecessor has gone.
func (p *Process) takeOver(predecessor *upgrade.Predecessor) {
	adopt := func(handover.Parcel) error { return errors.New("no master is served") }
	if p.proxy != nil {
		adopt = p.proxy.Adopt
	}
	predecessor.Serve(p.succession.feeds, p.awaitRoutes, adopt, p.log.Logger)
}

func (p *Process) awaitRoutes() {
	lacking := func(m traffic.Master) bool { return !m.Writable }
	for began := time.Now(); p.proxy != nil && time.Since(began) < routePatience; time.Sleep(time.Millisecond) {
		if !slices.ContainsFunc(p.proxy.Stats().Masters, lacking) {
			break
		}
	}
	sockets.Settle(true)
}

// PredecessorGone is closed when the process that this one took over from has ended. It is nil if there is none.
func (p *Process) PredecessorGone() <-chan struct{} {
	if p.succession.predecessor == nil {
		return nil
	}
	return p.succession.predecessor.Gone()
}

// ForgetPredecessor is called then.
func (p *Process) ForgetPredecessor() {
	p.succession.predecessor.Close()
	p.succession.predecessor = nil
	if err := p.reloadProxy(*p.cfg.Load()); err != nil {
		p.log.Warn("reads stay under all-writes until the next reload", "error", err)
	}
	p.log.Info("the upgrade is complete")
}
