package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

func TestPriorityComesBeforeOffset(t *testing.T) {
	script(t, nil, func(p *play) {
		p.second.priority, p.second.pausedUntil = 1, p.now+300*time.Millisecond
		p.run(250 * time.Millisecond)
		p.master.kill()
		p.within(2*downAfter, p.serves(p.second))
	})
}

func TestReplicaThatNeverSyncedIsNotPromoted(t *testing.T) {
	script(t, nil, func(p *play) {
		p.first.priority, p.first.syncDelay = 1, time.Hour
		p.first.restart(empty)
		p.run(downAfter)
		p.master.kill()
		p.within(2*downAfter, p.serves(p.second))
	})
}

// advises returns a check that every Sentinel's alarm, in its status and its log, has the command that
// promotes the node.
func (p *play) advises(n *node) func() error {
	command := fmt.Sprintf("SENTINEL FAILOVER %s TO %s %d", p.group.name, n.addr().Host, n.addr().Port)
	return func() error {
		for _, s := range p.sentinels {
			if alarms := fmt.Sprint(s.status().Alarms); !strings.Contains(alarms, command) {
				return fmt.Errorf("the alarms of %s lack %q: %s", s.ip, command, alarms)
			}
			if !s.saw(command) {
				return fmt.Errorf("%s has not logged %q", s.ip, command)
			}
		}
		return nil
	}
}

func TestStaleFormerMasterIsPromotedOnlyByName(t *testing.T) {
	script(t, func(l *layout) { l.replicas = 1 }, func(p *play) {
		p.master.kill()
		p.within(2*downAfter, p.serves(p.first))
		p.run(downAfter)
		p.first.kill()
		p.run(2 * downAfter)
		p.master.restart(fromSnapshot)
		p.run(20 * time.Second)
		p.require(p.history.counts.promotions == 1, "the stale master was promoted")
		p.within(0, p.advises(p.master))

		operator := p.sentinels[0]
		p.require(errors.Is(operator.failover(p.group, core.Addr{}), core.ErrNoGoodReplica), "a plain FAILOVER chose it")
		p.require(operator.failover(p.group, p.master.addr()) == nil, "it cannot be named")
		p.within(downAfter, p.serves(p.master))
	})
}

func TestReturningMasterIsDemotedAtOnceAndGetsNoWrite(t *testing.T) {
	script(t, nil, func(p *play) {
		p.master.kill()
		p.within(2*downAfter, p.serves(p.first, p.second))
		p.run(5 * time.Second)
		p.master.restart(fromSnapshot)
		p.throughout(300*time.Millisecond, p.serves(p.first, p.second))
		p.require(!p.master.isMaster(), "the old master is still writable")
	})
}

func TestSentinelThatMissedAFailoverNeverServesTheOldMaster(t *testing.T) {
	for name, forgets := range map[string]bool{"with its old state": false, "with no state": true} {
		t.Run(name, func(t *testing.T) {
			script(t, nil, func(p *play) {
				late := p.sentinels[0]
				late.crash()
				if forgets {
					late.disk = core.State{ID: late.id, Masters: []core.MasterState{{Name: p.group.name, Addr: p.master.addr(), Settings: p.settings}}}
				}
				p.master.kill()
				p.within(2*downAfter, p.serves(p.first, p.second))
				p.master.restart(fromSnapshot)
				late.start()
				for end := p.now + 4*time.Second; p.now < end; p.run(time.Millisecond) {
					p.require(late.target(p.group) != p.master, "the old master gets writes")
				}
				p.within(0, p.serves(p.first, p.second))
			})
		})
	}
}

func TestSentinelsThatStartLongAfterTheFailureFailOver(t *testing.T) {
	script(t, nil, func(p *play) {
		for _, s := range p.sentinels {
			s.crash()
		}
		// The preferred replica lost the master long before the other did.
		p.first.priority, p.first.connectAt = 1, time.Hour
		p.first.source, p.first.linkDownAt = nil, p.now
		p.run(30 * downAfter)
		p.master.kill()
		p.run(100 * downAfter)
		for _, s := range p.sentinels {
			s.start()
		}
		// The master gets half a minute, in case it has only gone down with the Sentinels.
		p.within(30*time.Second+2*downAfter, p.serves(p.second))
	})
}

func TestSlowResyncDelaysNeitherTheSwitchNorTheNextFailover(t *testing.T) {
	script(t, func(l *layout) { l.replicas = 3 }, func(p *play) {
		slow, spare := p.group.nodes[3], p.group.nodes[2]
		p.first.priority, slow.syncDelay = 1, time.Hour
		slow.restart(empty)
		p.master.kill()
		p.within(downAfter+100*time.Millisecond, p.serves(p.first))
		p.run(downAfter)
		view, _ := p.leader().core.Master(p.group.name)
		p.require(view.Addr == p.first.addr() && view.FailoverState == "reconf_slaves", "the leader shows %+v", view)

		p.first.kill()
		p.within(2*downAfter, p.serves(spare))
	})
}

func TestParallelSyncsBoundsTheReplicasThatResync(t *testing.T) {
	script(t, func(l *layout) { l.replicas, l.settings.ParallelSyncs = 6, 2 }, func(p *play) {
		for _, n := range p.group.nodes[2:] {
			n.syncDelay = time.Second
			n.restart(empty)
		}
		p.master.kill()
		most := 0
		for p.saw("+failover-end")() != nil {
			p.require(p.now < time.Minute, "the failover does not end")
			p.run(10 * time.Millisecond)
			syncing := 0
			for _, n := range p.group.nodes {
				if n.master == p.first.addr() && n.source == nil {
					syncing++
				}
			}
			most = max(most, syncing)
		}
		p.require(most == 2, "%d replicas synced at once", most)
	})
}

func TestUnexplainedMasterIsLeftAloneForEightSeconds(t *testing.T) {
	script(t, nil, func(p *play) {
		// To the others, this is a forced failover whose leader's hello is late.
		p.first.replicaOf(core.Addr{})
		p.run(8 * time.Second)
		p.require(p.first.isMaster(), "the node was demoted early")
		p.within(2*time.Second, p.converged)
	})
}

func TestNodeOfAnotherDeploymentIsLeftAlone(t *testing.T) {
	script(t, func(l *layout) { l.settings.FailoverTimeout = 3 * time.Second }, func(p *play) {
		strangers := p.newGroup(9)
		p.first.savedMaster = strangers.nodes[0].addr()
		p.first.restart(empty)
		p.run(15 * time.Second)
		p.master.kill()
		p.within(2*downAfter, p.serves(p.second))
		p.run(15 * time.Second)
		p.require(p.first.source == strangers.nodes[0], "the node was taken from its master")
		p.within(0, p.saw("foreign-node #"+p.first.addr().String()))
	})
}

func TestUnreachableReplicasAreReportedWhileTheMasterIsWell(t *testing.T) {
	script(t, nil, func(p *play) {
		p.partition(p.first.host)
		p.second.priority = 0
		p.within(8*time.Second, p.saw(fmt.Sprintf("no-promotable-replica #%s: it does not answer; %s: its replica-priority is 0",
			p.first.addr(), p.second.addr())))
		p.partition()
		p.within(5*time.Second, p.saw("-alarm"))
	})
}

func TestWriteAcksWaitsForTheReplicaThatMayHoldTheLastWrite(t *testing.T) {
	script(t, func(l *layout) { l.settings.WriteAcks = 1 }, func(p *play) {
		p.first.priority, p.first.pausedUntil = 1, p.now+downAfter
		p.run(downAfter / 2)
		p.master.kill()
		p.partition(p.second.host)
		p.throughout(10*time.Second, p.noPromotion)
		p.partition()
		p.within(3*time.Second, p.serves(p.second))
		p.within(0, func() error { return p.lostWrite(p.group) })
	})
}

func TestLeaseEndsBeforeTheMajorityPromotes(t *testing.T) {
	script(t, func(l *layout) { l.settings.RequireMajority, l.observers = true, 1 }, func(p *play) {
		minority := []*sentinel{p.sentinels[0], p.sentinels[3]}
		p.partition(p.master.host, minority[0].host, minority[1].host)
		p.when(func() bool { return p.first.isMaster() || p.second.isMaster() })
		for _, s := range minority {
			p.require(s.target(p.group) == nil, "%s still serves the old master", s.ip)
		}
		p.within(100*time.Millisecond, func() error { return p.agreed(p.group, p.sentinels[1:3]) })
		p.partition()
		p.within(3*time.Second, p.converged)
	})
}

func TestSwitchoverHoldsBriefly(t *testing.T) {
	script(t, func(l *layout) { l.observers, l.settings.RequireMajority, l.settings.WriteAcks = 2, true, 1 }, func(p *play) {
		p.require(p.sentinels[0].failover(p.group, p.second.addr()) == nil, "the switchover was refused")
		p.require(errors.Is(p.sentinels[0].failover(p.group, core.Addr{}), core.ErrInProgress), "a second one was accepted")
		p.when(func() bool { return p.sentinels[4].routes[p.group.name].Hold })
		p.within(100*time.Millisecond, p.serves(p.second))
		p.within(time.Second, p.converged)
		p.within(0, func() error { return p.lostWrite(p.group) })
	})
}

func TestSwitchoverWhoseLeaderDiesEndsWithOneMaster(t *testing.T) {
	for name, moment := range map[string]func(p *play) bool{
		"in the hold":         func(p *play) bool { return p.sentinels[1].routes[p.group.name].Hold },
		"in the pause":        func(p *play) bool { return p.master.pausedUntil > p.now },
		"after the demotion":  func(p *play) bool { return !p.master.isMaster() },
		"after the promotion": func(p *play) bool { return p.second.isMaster() },
		"after the commit":    func(p *play) bool { return p.sentinels[0].saw("+switch-master") },
	} {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) { l.settings.WriteAcks = 1 }, func(p *play) {
				p.require(p.sentinels[0].failover(p.group, p.second.addr()) == nil, "the switchover was refused")
				p.when(func() bool { return moment(p) })
				p.sentinels[0].crash()
				p.run(10 * time.Millisecond)
				p.within(3*time.Second, p.serves(p.group.nodes...))
				p.sentinels[0].start()
				p.within(3*time.Second, p.converged)
				p.within(0, func() error { return p.lostWrite(p.group) })
			})
		})
	}
}

func TestSwitchoverIsUndoneWhenTheTargetFallsBehind(t *testing.T) {
	script(t, nil, func(p *play) {
		p.require(p.sentinels[0].failover(p.group, p.second.addr()) == nil, "the switchover was refused")
		p.when(func() bool { return p.sentinels[0].routes[p.group.name].Hold })
		p.second.pausedUntil = p.now + time.Minute
		p.master.write(p.serial)
		p.within(time.Second, p.saw("did not catch up in time"))
		p.within(100*time.Millisecond, p.serves(p.master))
	})
}

func TestLostReplicaLinkBesideStockCostsOneRoundTrip(t *testing.T) {
	script(t, func(l *layout) { l.stockVoters = 2 }, func(p *play) {
		ours := p.sentinels[2]
		p.first.kill()
		p.when(func() bool { return strings.Contains(ours.routes[p.group.name].State.String(), "fenced") })
		p.within(10*time.Millisecond, p.serves(p.master))
	})
}

func TestStockPeerThatRebootsUnseenIsSubscribedToAgain(t *testing.T) {
	script(t, func(l *layout) { l.voters, l.stockVoters = 2, 1 }, func(p *play) {
		links := func() []*conn {
			return slices.DeleteFunc(slices.Clone(p.conns), func(c *conn) bool { return c.server != p.sentinels[0].host || !c.accepted })
		}
		// Only the link that carries pings finds out that the other end has forgotten it.
		before := links()
		before[0].closeByServer()
		before[1].accepted = false
		p.run(time.Second)
		p.require(len(links()) == 2, "%d of 2 links are open", len(links()))
	})
}

func TestSwitchoverWhoseLeaderIsStoppedIsFinishedOrUndone(t *testing.T) {
	for name, moment := range map[string]func(p *play) bool{
		"in the election":     func(p *play) bool { return p.sentinels[0].saw("+vote-for-leader") },
		"in the hold":         func(p *play) bool { return p.sentinels[1].routes[p.group.name].Hold },
		"in the pause":        func(p *play) bool { return p.master.pausedUntil > p.now },
		"after the demotion":  func(p *play) bool { return !p.master.isMaster() },
		"after the promotion": func(p *play) bool { return p.second.isMaster() },
	} {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) { l.settings.WriteAcks, l.settings.DownAfter = 1, 5*time.Second }, func(p *play) {
				leader := p.sentinels[0]
				p.require(leader.failover(p.group, p.second.addr()) == nil, "the switchover was refused")
				p.when(func() bool { return moment(p) })
				leader.terminate()
				p.run(100 * time.Millisecond)
				p.within(0, p.serves(p.master, p.second))
				p.run(300 * time.Millisecond)
				p.require(!leader.up, "the leader has not stopped")
				p.within(0, p.serves(p.master, p.second))
				leader.start()
				p.within(time.Second, p.converged)
				p.within(0, func() error { return p.lostWrite(p.group) })
			})
		})
	}
}

func TestSwitchoverWhoseLeaderDiesDoesNotWaitForALongDownAfter(t *testing.T) {
	script(t, func(l *layout) { l.settings.DownAfter = 5 * time.Second }, func(p *play) {
		p.require(p.sentinels[0].failover(p.group, p.second.addr()) == nil, "the switchover was refused")
		p.when(func() bool { return !p.master.isMaster() })
		p.sentinels[0].crash()
		p.run(10 * time.Millisecond)
		p.within(3500*time.Millisecond, p.serves(p.group.nodes...))
	})
}

func TestMasterThatIsStuckInItsOwnFailoverIsPromotedOrPassedOver(t *testing.T) {
	for name, mayNotAbort := range map[string]bool{"with all commands": false, "under the minimal ACL": true} {
		t.Run(name, func(t *testing.T) {
			script(t, nil, func(p *play) {
				p.second.cutOffForGood()
				p.run(500 * time.Millisecond)
				p.first.kill()
				p.master.replicaOf(p.first.addr())
				p.master.failingOver = true
				if !mayNotAbort {
					p.keepsWhatItHas(p.master, 4*downAfter)
					return
				}
				p.master.forbidden = core.OpAbortFailover
				p.keepsWhatItHas(p.second, 4*downAfter)
				// Once an operator has ended the FAILOVER, its refusals no longer count against the node.
				p.master.failingOver = false
				p.within(5*time.Second, func() error {
					if p.master.source != p.second {
						return errors.New("the former master follows no live one")
					}
					return nil
				})
				p.run(2 * time.Second)
				p.second.kill()
				p.keepsWhatItHas(p.master, 2*downAfter)
			})
		})
	}
}

func TestMastersOwnFailoverIsGivenDownAfterToEnd(t *testing.T) {
	script(t, nil, func(p *play) {
		p.master.failingOver = true
		p.run(downAfter - 10*time.Millisecond)
		p.require(p.master.failingOver, "it was ended early")
		p.run(2 * downAfter)
		p.require(!p.master.failingOver, "it goes on")
		p.within(0, p.noPromotion)
	})
}
