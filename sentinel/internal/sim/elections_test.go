package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

func TestKilledMasterIsReplacedJustAfterDownAfter(t *testing.T) {
	script(t, nil, func(p *play) {
		p.master.kill()
		p.throughout(downAfter-10*time.Millisecond, p.noPromotion)
		p.within(80*time.Millisecond, p.serves(p.first, p.second))
	})
}

func TestFrozenMasterIsReplacedJustAfterDownAfter(t *testing.T) {
	script(t, nil, func(p *play) {
		p.master.frozen = true
		p.throughout(downAfter-10*time.Millisecond, p.noPromotion)
		p.within(220*time.Millisecond, p.serves(p.first, p.second))
	})
}

func TestLeaderEmitsStocksEventsInOrder(t *testing.T) {
	script(t, nil, func(p *play) {
		p.master.kill()
		p.within(2*downAfter, p.saw("+failover-end"))
		wanted := []string{
			"+sdown", "+odown", "+new-epoch", "+try-failover", "+vote-for-leader", "+elected-leader",
			"+failover-state-select-slave", "+selected-slave", "+failover-state-send-slaveof-noone",
			"+failover-state-wait-promotion", "+promoted-slave", "+failover-state-reconf-slaves", "+switch-master",
			"+slave", "+slave-reconf-sent", "+slave-reconf-inprog", "+slave-reconf-done", "+failover-end",
		}
		for _, event := range p.leader().events {
			if len(wanted) > 0 && event.Name == wanted[0] {
				wanted = wanted[1:]
			}
		}
		p.require(len(wanted) == 0, "missing or out of order: %v", wanted)
	})
}

func TestSplitVoteIsRetriedSoon(t *testing.T) {
	splits := 0
	script(t, func(l *layout) {
		// Voters that take each other for stock do not stagger, and with quorum 1 all stand at once.
		l.stockVoters, l.settings.Quorum, l.latency = 3, 1, 100*time.Millisecond
	}, func(p *play) {
		p.master.kill()
		p.within(downAfter+4*time.Second, p.serves(p.first, p.second))
		splits += p.history.counts.lostElections
	})
	if splits == 0 {
		t.Error("no vote was split")
	}
}

func TestMastersThatFailTogetherAreAllReplaced(t *testing.T) {
	script(t, func(l *layout) { l.masters, l.replicas, l.latency = 20, 1, 20*time.Millisecond }, func(p *play) {
		for _, g := range p.groups {
			g.nodes[0].kill()
		}
		p.within(2*downAfter, func() (err error) {
			for _, g := range p.groups {
				err = errors.Join(err, p.agreed(g, p.sentinels))
			}
			return err
		})
		p.require(p.history.counts.promotions == len(p.groups), "%d promotions", p.history.counts.promotions)
	})
}

func TestMinorityElectsNobody(t *testing.T) {
	script(t, func(l *layout) { l.settings.Quorum = 1 }, func(p *play) {
		p.partition(p.sentinels[0].host, p.first.host)
		p.throughout(15*time.Second, p.noPromotion)
		p.require(p.sentinels[0].core.Epoch() == 0, "a voter that cannot win raised the epoch")
	})
}

func TestExpectedVotersKeepsLoneNewcomerFromElectingItself(t *testing.T) {
	script(t, func(l *layout) { l.voters, l.expectedVoters = 1, 3 }, func(p *play) {
		p.master.kill()
		p.throughout(10*time.Second, p.noPromotion)
		p.within(0, p.saw("no-quorum #1 voters answer and a failover needs 2"))
	})
}

func TestVoterThatCannotSaveDoesNotVote(t *testing.T) {
	script(t, nil, func(p *play) {
		p.sentinels[0].crash()
		p.sentinels[1].diskFull = true
		p.master.kill()
		p.throughout(8*time.Second, p.noPromotion)
		p.within(0, p.saw("state-not-saved"))
		p.sentinels[1].diskFull = false
		p.within(5*time.Second, p.serves(p.first, p.second))
	})
}

func TestDeadVotersAreReportedAndCanBeForgotten(t *testing.T) {
	script(t, func(l *layout) { l.voters = 6 }, func(p *play) {
		live, dead := p.sentinels[:3], p.sentinels[3:]
		dead[0].crash()
		dead[1].crash()
		p.within(10*time.Second, p.saw("majority-at-risk #4 of 6 voters answer"))
		dead[2].crash()
		p.master.kill()
		p.throughout(10*time.Second, p.noPromotion)
		for _, s := range live {
			s.turn(func() {
				p.require(errors.Is(s.core.ForgetPeer(p.group.name, s.core.ID()), core.ErrNoSuchInstance), "it forgot itself")
				p.require(s.core.ForgetPeer(p.group.name, dead[0].id) == nil, "it kept a dead peer")
			})
		}
		p.require(errors.Is(live[0].core.ForgetPeer(p.group.name, live[1].id), core.ErrStillAlive), "it forgot a live peer")
		p.within(2*time.Second, p.serves(p.first, p.second))
	})
}

func TestClonedIdentityIsReportedAndCountsOnce(t *testing.T) {
	script(t, nil, func(p *play) {
		for _, s := range p.sentinels {
			s.crash()
			s.disk = p.sentinels[0].disk
			s.disk.Masters = slices.Clone(s.disk.Masters)
			s.disk.Masters[0].Peers, s.disk.Masters[0].Settings.Quorum = nil, 2
			s.start()
		}
		for _, s := range p.sentinels {
			p.within(8*time.Second, func() error {
				if status := s.status(); !s.saw(string(topology.AlarmDuplicateID)) || status.Voters != 1 {
					return fmt.Errorf("%s has %+v", s.ip, status)
				}
				return nil
			})
		}
	})
}

func TestVoterThatMovesIsCountedOnce(t *testing.T) {
	script(t, nil, func(p *play) {
		mover := p.sentinels[0]
		for i := range 5 {
			mover.crash()
			mover.host = p.newHost(fmt.Sprint("10.0.1.", i))
			mover.sentinel = mover
			mover.start()
			p.within(5*time.Second, p.saw(" ip "+mover.ip+" port 26379 for "+mover.id))
			p.within(5*time.Second, p.introduced)
		}
		p.sentinels[1].crash()
		p.master.kill()
		p.within(2*downAfter, p.serves(p.first, p.second))
		p.require(p.sentinels[2].status().Voters == 3, "the voters have multiplied")
	})
}

func TestLeaderThatDiesAfterItsElectionIsSucceeded(t *testing.T) {
	for _, event := range []string{"+elected-leader", "+failover-state-wait-promotion"} {
		t.Run(event, func(t *testing.T) {
			script(t, nil, func(p *play) {
				p.master.kill()
				p.when(func() bool { return p.saw(event)() == nil })
				p.leader().crash()
				p.within(1500*time.Millisecond, p.serves(p.first, p.second))
				p.run(time.Second)
				p.require(p.first.isMaster() != p.second.isMaster(), "there are two masters")
			})
		})
	}
}

func TestOversizedCandidateGetsNoVote(t *testing.T) {
	script(t, nil, func(p *play) {
		s := p.sentinels[0]
		s.turn(func() { s.core.Vote(p.master.addr(), 1, strings.Repeat("x", 256)) })
		p.require(!s.saw("+vote-for-leader"), "its name is kept in the log and the events")
	})
}

// A stock Sentinel that is mistaken goes on sending such hellos until it sees a later epoch.
func TestPeerThatNamesAReplicaInTheCurrentEpochIsOutvoted(t *testing.T) {
	script(t, func(l *layout) { l.stockVoters = 1 }, func(p *play) {
		stock, ours := p.sentinels[0], p.sentinels[1:]
		p.require(ours[0].failover(p.group, p.first.addr()) == nil, "the switchover was refused")
		p.within(recoveryBound, p.serves(p.first))
		p.within(recoveryBound, p.converged)
		epoch := ours[0].routes[p.group.name].Epoch
		// The former master has the lower address.
		hello := &core.Hello{
			From: core.Peer{ID: stock.core.ID(), Addr: core.Addr{Host: stock.ip, Port: sentinelPort}}, Epoch: epoch,
			Master: p.group.name, MasterAddr: p.master.addr(), ConfigEpoch: epoch,
		}
		for range 4 {
			for _, s := range ours {
				s.turn(func() { s.core.HearHello(hello) })
			}
			p.run(2 * time.Second)
		}
		p.within(0, p.serves(p.first))
		p.require(p.history.counts.promotions == 1, "the master was changed again")
		p.require(stock.routes[p.group.name].Epoch == epoch+1, "the epoch went from %d to %d", epoch, stock.routes[p.group.name].Epoch)
	})
}
