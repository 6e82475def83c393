package sim

import (
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// These tests leave a Sentinel short of time, disk or descriptors.

func TestDisksSlowerThanDownAfterStillElect(t *testing.T) {
	script(t, nil, func(p *play) {
		for _, s := range p.sentinels {
			s.saveTime = 1500 * time.Millisecond
		}
		p.master.kill()
		p.within(time.Minute, p.serves(p.first, p.second))
	})
}

func TestStalledSentinelActsOnNoStaleTimer(t *testing.T) {
	for name, stall := range map[string]time.Duration{"short of tilt": 1200 * time.Millisecond, "into tilt": 3 * time.Second} {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) { l.voters, l.latency = 1, 50*time.Millisecond }, func(p *play) {
				s := p.sentinels[0]
				p.freeze(s.host, stall)
				p.run(stall + time.Millisecond)
				p.within(300*time.Millisecond, p.serves(p.master))
				p.require(s.saw("+tilt") == (stall > 2*time.Second), "tilt after a stall of %v", stall)
				p.run(2 * tiltPeriod)
				p.require(!s.saw("+sdown"), "the stall was held against a node")
			})
		})
	}
}

func TestTiltPutsFailoverOff(t *testing.T) {
	script(t, func(l *layout) { l.voters = 1 }, func(p *play) {
		p.freeze(p.sentinels[0].host, 3*time.Second)
		p.master.kill()
		p.throughout(3*time.Second+tiltPeriod-time.Millisecond, p.noPromotion)
		p.within(downAfter, p.serves(p.first, p.second))
		p.within(0, p.saw("-tilt #tilt mode exited"))
	})
}

func TestSlowlyFailingDiskDoesNotStopTheSentinel(t *testing.T) {
	script(t, nil, func(p *play) {
		p.sentinels[0].diskFull, p.sentinels[0].saveTime = true, 1500*time.Millisecond
		p.master.kill()
		p.within(20*time.Second, func() error {
			if s := p.sentinels[0]; !s.running() {
				return errors.New("it is still saving")
			}
			return p.serves(p.first, p.second)()
		})
	})
}

// stallLeader kills the master, and freezes the leader once it has emitted an event.
func (p *play) stallLeader(event string, stall time.Duration) *sentinel {
	p.master.kill()
	p.when(func() bool { return p.saw(event)() == nil })
	leader := p.sentinels[slices.IndexFunc(p.sentinels, func(s *sentinel) bool { return s.saw(event) })]
	p.freeze(leader.host, stall)
	return leader
}

func TestStalledLeaderGoesOnInItsEpoch(t *testing.T) {
	for name, acks := range map[string]int{"plain": 0, "write_acks": 1} {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) { l.settings.WriteAcks = acks }, func(p *play) {
				const stall = 1500 * time.Millisecond
				leader := p.stallLeader("+elected-leader", stall)
				epoch := leader.core.Epoch()
				for _, s := range p.sentinels {
					p.freeze(s.host, stall)
				}
				p.run(stall + time.Millisecond)
				p.within(100*time.Millisecond, p.serves(p.first, p.second))
				p.require(leader.core.Epoch() == epoch && !leader.saw("-failover-abort"), "the failover began again")
			})
		})
	}
}

func TestStalledLeaderYieldsToItsSuccessor(t *testing.T) {
	for _, event := range []string{"+try-failover", "+elected-leader"} {
		t.Run(event, func(t *testing.T) {
			script(t, func(l *layout) { l.latency = 10 * time.Millisecond }, func(p *play) {
				const stall = 1800 * time.Millisecond
				// The others elect a successor, but find no replica, and so have no news to tell.
				leader := p.stallLeader(event, stall)
				epoch := leader.core.Epoch()
				p.first.frozen, p.second.frozen = true, true
				p.run(stall - time.Millisecond)
				// A split vote may have used up an epoch.
				later := func(won term) bool { return won.epoch > epoch }
				p.require(slices.ContainsFunc(slices.Collect(maps.Keys(p.history.leaders)), later), "nobody has succeeded it")
				won := p.history.counts.elections
				leader.events = nil
				p.when(func() bool { return leader.saw("-failover-abort") || leader.saw("+elected-leader") })
				p.require(p.history.counts.elections == won, "it counted votes from before the stall")
			})
		})
	}
}

func TestStallDoesNotTurnASwitchoverIntoAForcedFailover(t *testing.T) {
	script(t, nil, func(p *play) {
		s := p.sentinels[0]
		p.require(s.failover(p.group, core.Addr{}) == nil, "the switchover was refused")
		p.freeze(s.host, time.Second)
		p.run(time.Second + time.Millisecond)
		p.within(time.Second, p.serves(p.first, p.second))
		p.require(!p.history.forced, "the master was replaced without a pause")
	})
}

func TestLackOfDescriptorsChangesNoVerdict(t *testing.T) {
	script(t, func(l *layout) { l.voters, l.proxied, l.settings.Quorum = 1, false, 2 }, func(p *play) {
		s := p.sentinels[0]
		p.first.kill()
		p.within(2*downAfter, p.saw("+sdown slave"))
		s.noDescriptors = true
		for _, c := range p.conns {
			c.closeByServer()
		}
		p.run(60 * downAfter)
		p.require(!s.saw("+sdown master"), "a live master was found down")
		p.require(!s.saw("-sdown"), "a dead replica was found alive")

		s.noDescriptors = false
		p.master.kill()
		p.within(3*downAfter, p.saw("+sdown master"))
	})
}
