package sim

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// In these scenes no replica is fit in the usual sense, or the nodes' own account of their data misleads.

func oneReplica(l *layout) { l.replicas = 1 }

// failOverForGood replaces the first master by p.first, where no node can save its role.
func (p *play) failOverForGood(oldMasterReturns bool) {
	p.first.priority = 10
	p.run(2 * time.Second)
	p.master.kill()
	p.within(2*downAfter, p.serves(p.first))
	if oldMasterReturns {
		p.master.restart(fromLog)
		p.within(recoveryBound, p.converged)
	}
	p.run(5 * time.Second)
}

// keepsWhatItHas requires that the node becomes the master with all its present writes.
func (p *play) keepsWhatItHas(n *node, limit time.Duration) {
	p.t.Helper()
	kept := slices.Clone(n.writes)
	p.within(limit, p.serves(n))
	p.keeps(n, kept)
}

func (p *play) restartVoters() {
	for _, s := range p.sentinels {
		s.crash()
		s.start()
	}
}

func TestReplicasOutliveAMasterThatCrashesAgainAndAgain(t *testing.T) {
	script(t, nil, func(p *play) {
		p.first.syncDelay, p.second.syncDelay, p.second.priority = time.Hour, time.Hour, 10
		for range 3 {
			p.master.restart(fromLog)
			p.run(2500 * time.Millisecond)
			p.within(0, p.serves(p.master))
		}
		p.master.kill()
		p.keepsWhatItHas(p.second, 2*downAfter)
	})
}

func TestOnlySurvivorIsPromotedInWhateverRoleItReturns(t *testing.T) {
	for name, replicas := range map[string]int{"as a master": 1, "as a replica of the first master": 2} {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) { l.fixedConfig, l.replicas = true, replicas }, func(p *play) {
				survivor := p.second
				if replicas == 1 {
					survivor = p.master
				}
				p.failOverForGood(survivor == p.master)
				p.first.kill()
				survivor.restart(fromLog)
				p.keepsWhatItHas(survivor, 3*downAfter)
			})
		})
	}
}

func TestReplicaOfAMasterWithoutKeysIsPromotedAtOnce(t *testing.T) {
	for _, with := range []recovery{fromSnapshot, fromLog, empty} {
		t.Run(string(with), func(t *testing.T) {
			script(t, oneReplica, func(p *play) {
				p.proxied, p.master.deleted = false, len(p.master.writes)
				p.run(2 * time.Second)
				p.master.kill()
				p.first.restart(with)
				p.within(3*downAfter, p.serves(p.first))
			})
		})
	}
}

func TestEmptyReplicaIsPromotedOnlyAfterFailoverTimeout(t *testing.T) {
	script(t, oneReplica, func(p *play) {
		p.master.kill()
		p.first.restart(empty)
		p.throughout(p.settings.FailoverTimeout, p.noPromotion)
		p.within(3*downAfter, p.serves(p.first))
		p.within(5*time.Second, p.saw("data-lost"))
	})
}

// Some values of repl-diskless-load drop the old data before the new has arrived.
func TestReplicaThatAFailedSyncHasEmptiedWaitsForTheMaster(t *testing.T) {
	script(t, oneReplica, func(p *play) {
		p.master.kill()
		p.first.writes = nil
		p.throughout(p.settings.FailoverTimeout, p.noPromotion)
		p.within(3*downAfter, p.serves(p.first))
		p.within(5*time.Second, p.saw("data-lost"))
	})
}

func TestEmptyReplicaWipesNeitherAcknowledgedWritesNorABackup(t *testing.T) {
	for acks, name := range []string{"a replica of priority 0 has data", "write_acks"} {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) { shortFailoverTimeout(2 - acks)(l); l.settings.WriteAcks = acks }, func(p *play) {
				p.second.priority = 0
				p.first.priority = 100
				p.run(2 * time.Second)
				p.master.kill()
				p.first.restart(empty)
				p.throughout(4*p.settings.FailoverTimeout, p.noPromotion)
			})
		})
	}
}

func TestMasterWhoseKeysExpiredWhileItWasDownIsKept(t *testing.T) {
	script(t, oneReplica, func(p *play) {
		p.master.appendOnly = true
		p.first.cutOffForGood()
		p.run(15 * downAfter)
		p.master.kill()
		p.run(5 * time.Second)
		p.master.deleted = len(p.master.writes) - 2
		p.master.restart(fromLog)
		p.keepsWhatItHas(p.master, downAfter)
		p.throughout(5*time.Second, p.noPromotion)
		p.require(p.saw("data-lost")() != nil, "the alarm was raised")
	})
}

func TestSnapshotThatIsAheadComesBeforeARunningReplica(t *testing.T) {
	script(t, nil, func(p *play) {
		p.first.cutOffForGood()
		p.run(3 * time.Second)
		p.master.kill()
		p.second.restart(fromSnapshot)
		p.keepsWhatItHas(p.second, 2*downAfter)
	})
}

func TestLaterSnapshotComesBeforeOneWithMoreKeys(t *testing.T) {
	script(t, func(l *layout) { l.fixedConfig = true }, func(p *play) {
		p.failOverForGood(false)
		p.proxied = false
		p.first.restart(fromOldSnapshot)
		p.second.deleted = len(p.second.writes) - 2
		p.second.restart(fromSnapshot)
		p.keepsWhatItHas(p.second, 3*downAfter)
	})
}

func TestLogComesBeforeAStaleReplicaWithMoreKeysAfterABlackout(t *testing.T) {
	script(t, nil, func(p *play) {
		p.first.cutOffForGood()
		p.run(25 * downAfter)
		p.second.kill()
		p.second.deleted = len(p.second.writes) - 2
		p.blackout(downAfter)
		p.second.restart(fromLog)
		p.keepsWhatItHas(p.second, 3*downAfter)
	})
}

func TestReplicaThatIsPromotedByHandIsElected(t *testing.T) {
	for name, unfit := range map[string]func(p *play){
		"a stale one":  func(p *play) { p.first.cutOffForGood(); p.run(30 * downAfter); p.master.kill() },
		"an empty one": func(p *play) { p.master.kill(); p.first.restart(empty) },
	} {
		t.Run(name, func(t *testing.T) {
			script(t, oneReplica, func(p *play) {
				unfit(p)
				p.throughout(5*time.Second, p.noPromotion)
				p.first.replicaOf(core.Addr{})
				p.first.write(-1)
				p.keepsWhatItHas(p.first, 2*downAfter)
			})
		})
	}
}

func TestSwitchByHandIsNotUndoneWhileTheOldMasterSyncs(t *testing.T) {
	script(t, nil, func(p *play) {
		p.first.replicaOf(core.Addr{})
		p.first.write(-1)
		p.run(2500 * time.Millisecond)
		p.master.syncDelay = 5 * time.Second
		p.master.replicaOf(p.first.addr())
		p.keepsWhatItHas(p.first, 4*downAfter)
		p.within(recoveryBound, p.converged)
	})
}

func TestVoterThatLearnsOfAMasterAfterItsDeathKeepsItsWrites(t *testing.T) {
	for _, late := range []time.Duration{5 * time.Second, 30 * time.Second} {
		t.Run(late.String(), func(t *testing.T) {
			script(t, func(l *layout) { l.replicas = 3 }, func(p *play) {
				follower, leftBehind := p.group.nodes[2], p.group.nodes[3]
				p.first.priority = 10
				p.run(2 * time.Second)
				p.partition(p.master.host, leftBehind.host, p.sentinels[0].host)
				p.run(20 * time.Second)
				p.require(follower.source == p.first, "there was no failover")
				// The successor's machine dies with its voter, so no majority is left until the partition ends.
				p.first.kill()
				p.sentinels[1].crash()
				p.run(late)
				p.partition()
				p.keepsWhatItHas(follower, 10*time.Second)
			})
		})
	}
}

func TestOneVoterThatSawTheMasterOutliveAReplicaTellsTheOthers(t *testing.T) {
	script(t, shortFailoverTimeout(1), func(p *play) {
		p.sentinels[1].crash()
		p.sentinels[2].crash()
		p.first.cutOffForGood()
		p.run(16 * downAfter)
		p.blackout(downAfter)
		p.throughout(4*p.settings.FailoverTimeout, p.noPromotion)
		p.master.restart(fromLog)
		p.keepsWhatItHas(p.master, 2*downAfter)
	})
}

// withNewReplica has a node that no voter knows copy the first master as soon as that is back.
func (p *play) withNewReplica() {
	stranger := p.newGroup(9).nodes[0]
	stranger.group, stranger.master, stranger.source = p.group, p.master.addr(), p.master
	p.group.nodes = append(p.group.nodes, stranger)
}

func TestDeposedMasterThatANewReplicaFindsFirstIsDemoted(t *testing.T) {
	for name, meanwhile := range map[string]func(*play){"by voters that saw it go": func(*play) {}, "by new voters": (*play).restartVoters} {
		t.Run(name, func(t *testing.T) {
			script(t, oneReplica, func(p *play) {
				p.failOverForGood(false)
				meanwhile(p)
				p.run(3 * time.Second)
				p.master.restart(fromLog)
				p.withNewReplica()
				p.within(20*time.Second, p.oneMaster)
				p.require(p.first.isMaster(), "the wrong node was demoted")
			})
		})
	}
}

// greetAsAStranger claims the node, in a later epoch, for a group of the same name.
func (p *play) greetAsAStranger(n *node) {
	if n.watched {
		n.publish(topology.HelloChannel, &core.Message{Hello: &core.Hello{
			From: core.Peer{ID: strings.Repeat("f", 40), Addr: core.Addr{Host: "10.9.9.9", Port: sentinelPort}}, Epoch: 99,
			Master: p.group.name, MasterAddr: n.addr(), ConfigEpoch: 99,
		}})
		p.after(2*time.Second, func() { p.greetAsAStranger(n) })
	}
}

func TestMasterThatOtherSentinelsWatchIsLeftAlone(t *testing.T) {
	script(t, oneReplica, func(p *play) {
		p.failOverForGood(false)
		p.master.restart(fromLog)
		p.withNewReplica()
		p.run(5 * time.Second)
		p.master.watched = true
		p.greetAsAStranger(p.master)
		p.run(2 * p.settings.FailoverTimeout)
		p.require(p.master.isMaster(), "the other deployment's master was demoted")
		p.within(0, p.saw("foreign-node #"+p.master.addr().String()))
		p.within(0, writesTo(p.sentinels[0], p.first))
		p.master.watched = false
		p.within(35*time.Second, p.oneMaster)
		p.require(p.first.isMaster(), "the wrong node was demoted")
	})
}

func TestMasterThatRestartsWithLessGivesWayOrRaisesTheAlarm(t *testing.T) {
	for alarm, restart := range map[string]func(p *play){
		"an old snapshot": func(p *play) {
			// The snapshot is from before the node's promotion.
			p.first.writes, p.first.history = slices.Clip(p.first.writes[:p.first.forkOffset]), p.first.parent
			p.first.restart(fromSnapshot)
		},
		"an append-only file that is shorter": func(p *play) { p.first.restart(fromShortLog) },
	} {
		for outcome, replicas := range map[string]int{"a replica takes over": 2, "none is left": 1} {
			t.Run(alarm+", "+outcome, func(t *testing.T) {
				script(t, func(l *layout) { l.replicas = replicas }, func(p *play) {
					p.first.appendOnly = alarm != "an old snapshot"
					p.failOverForGood(false)
					p.second.syncDelay = 5 * time.Second
					restart(p)
					if replicas == 1 {
						p.within(5*time.Second, p.saw("data-lost #the master restarted from "+alarm))
					} else {
						p.keepsWhatItHas(p.second, downAfter)
						p.run(5 * time.Second)
						p.require(p.saw("data-lost")() != nil, "the alarm was raised")
					}
				})
			})
		}
	}
}

func TestOnlyCopyIsPromotedOnceItIsGrantedTheCommand(t *testing.T) {
	script(t, shortFailoverTimeout(1), func(p *play) {
		p.master.kill()
		p.first.restart(fromSnapshot)
		p.first.forbidden = core.OpReplicaOf
		p.within(3*downAfter, p.saw("-command-refused"))
		p.run(time.Second)
		p.first.forbidden = 0
		p.keepsWhatItHas(p.first, 2*p.settings.FailoverTimeout)
	})
}

func TestMasterThatDiesEachTimeItLoadsIsNotAwaitedForEver(t *testing.T) {
	script(t, oneReplica, func(p *play) {
		p.first.restart(fromSnapshot)
		p.first.shutOut = true
		p.run(3 * time.Second)
		for range 4 {
			p.master.restart(fromSnapshot)
			p.master.loading = true
			p.run(time.Second)
			p.master.kill()
			p.run(p.settings.FailoverTimeout / 3)
		}
		p.keepsWhatItHas(p.first, 0)
	})
}
