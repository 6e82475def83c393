package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

// A node that cannot save its role restarts in its first one. It then copies the deposed master,
// and its own replica copies it.
func TestMasterThatRestartsAsAReplicaIsReplacedBeforeItIsCopied(t *testing.T) {
	for name, adjust := range map[string]func(*layout){
		"by default":      func(*layout) {},
		"with write_acks": func(l *layout) { l.settings.WriteAcks = 1 },
	} {
		for _, with := range []recovery{empty, fromLog, fromSnapshot} {
			t.Run(name+", with "+string(with), func(t *testing.T) {
				script(t, func(l *layout) { l.fixedConfig = true; adjust(l) }, func(p *play) {
					p.partition(p.master.host)
					p.within(2*downAfter, p.serves(p.first, p.second))
					promoted, follower := p.first, p.second
					if follower.isMaster() {
						promoted, follower = follower, promoted
					}
					p.when(func() bool { return len(follower.writes) > len(p.master.writes)+1 })
					promoted.kill()
					kept := slices.Clone(follower.writes)
					p.partition()
					p.run(reconnectPeriod - 300*time.Millisecond)
					promoted.restart(with)

					p.within(recoveryBound, p.converged)
					now := p.sentinels[0].target(p.group).writes
					p.require(len(now) >= len(kept) && slices.Equal(now[:len(kept)], kept), "the replica's writes are gone")
				})
			})
		}
	}
}

func TestMasterThatRestartsAsAReplicaIsNotPromotedInHaste(t *testing.T) {
	script(t, func(l *layout) { l.fixedConfig = true }, func(p *play) {
		p.first.priority, p.second.priority = 1, 2
		p.run(2 * downAfter)
		p.partition(p.master.host)
		p.within(2*downAfter, p.serves(p.first))
		p.run(downAfter)
		// The only node that knows what it holds is out of sight for a moment.
		p.partition(p.master.host, p.second.host)
		p.run(2 * downAfter)
		p.first.restart(fromLog)
		p.run(downAfter / 2)
		p.require(p.history.counts.promotions == 1, "a node was promoted before down_after")
	})
}

func TestMasterThatRestartsAsAReplicaOfAnUnannouncedSuccessorIsNotReplacedInHaste(t *testing.T) {
	script(t, func(l *layout) { l.settings.DownAfter = 5 * time.Second }, func(p *play) {
		leader := p.sentinels[0]
		p.partition(leader.host, p.first.host)
		p.master.kill()
		p.run(200 * time.Millisecond)
		p.require(leader.failover(p.group, p.first.addr()) == nil, "the failover was refused")
		p.when(p.first.isMaster)
		p.master.savedMaster = p.first.addr()
		p.master.restart(fromLog)
		p.run(3 * time.Second)
		p.require(!p.second.isMaster(), "there are two masters")
	})
}

// Two nodes that follow each other cannot sync, so there is time to wait for the better replica.
func TestMasterThatRestartsAsAReplicaOfItsOwnReplicaIsNotReplacedInHaste(t *testing.T) {
	script(t, func(l *layout) { l.fixedConfig, l.settings.DownAfter = true, 5*time.Second }, func(p *play) {
		p.require(p.sentinels[0].failover(p.group, p.first.addr()) == nil, "the switchover was refused")
		p.within(recoveryBound, p.serves(p.first))
		p.within(recoveryBound, p.converged)
		p.master.blindTo = p.first.host
		p.run(3 * time.Second)
		p.stop(p.second.host)
		p.first.restart(fromLog)
		p.run(time.Second)
		p.second.up = true
		p.partition()
		p.within(recoveryBound, p.serves(p.second))
	})
}

func (p *play) keeps(n *node, writes []int) {
	p.t.Helper()
	p.require(len(n.writes) >= len(writes) && slices.Equal(n.writes[:len(writes)], writes), "%s lacks the writes", n.ip)
}

func TestReplicaThatReturnsAloneIsPromoted(t *testing.T) {
	for _, with := range []recovery{fromSnapshot, fromOldSnapshot, fromLog} {
		t.Run(string(with), func(t *testing.T) {
			script(t, func(l *layout) { l.replicas = 1 }, func(p *play) {
				p.master.kill()
				p.first.kill()
				p.run(5 * time.Second)
				p.first.restart(with)
				kept := slices.Clone(p.first.writes)
				p.within(downAfter, p.serves(p.first))
				p.master.restart(empty)
				p.within(5*time.Second, p.converged)
				p.keeps(p.master, kept)
				p.within(5*time.Second, p.saw("data-lost #a node that had restarted or been emptied was promoted"))
			})
		})
	}
}

func TestOnlyCopyOutlivesAMasterThatReturnsEmpty(t *testing.T) {
	for name, returns := range map[string]func(p *play){
		"after the replica": func(p *play) {
			p.first.restart(fromSnapshot)
			p.run(3 * time.Second)
			p.master.restart(empty)
		},
		"with the replica": func(p *play) {
			p.master.restart(empty)
			p.first.restart(fromLog)
		},
		"before the replica": func(p *play) {
			p.proxied = false
			p.master.restart(empty)
			p.run(3 * time.Second)
			p.first.restart(fromSnapshot)
		},
	} {
		for acks := range 2 {
			t.Run(fmt.Sprint(name, ", write_acks ", acks), func(t *testing.T) {
				script(t, func(l *layout) { l.settings.WriteAcks = acks }, func(p *play) {
					for _, n := range p.group.nodes {
						n.kill()
					}
					kept := slices.Clone(p.first.writes)
					p.first.syncDelay = 5 * time.Second
					p.run(5 * time.Second)
					returns(p)
					p.run(10 * time.Second)
					p.within(0, p.serves(p.first))
					p.keeps(p.first, kept)
				})
			})
		}
	}
}

func TestReplicaThatWasStillBeingFilledWaitsForTheMaster(t *testing.T) {
	script(t, func(l *layout) { l.replicas = 1 }, func(p *play) {
		p.first.syncDelay = time.Hour
		p.first.restart(fromLog)
		p.run(2 * time.Second)
		p.master.frozen = true
		p.throughout(p.settings.FailoverTimeout, p.noPromotion)
		p.within(3*downAfter, p.serves(p.first))
	})
}

func TestLostRaceRaisesTheAlarm(t *testing.T) {
	t.Run("a promoted master restarts as a replica", func(t *testing.T) {
		script(t, func(l *layout) { l.fixedConfig, l.replicas = true, 1 }, func(p *play) {
			p.partition(p.master.host)
			p.within(2*downAfter, p.serves(p.first))
			p.run(2 * time.Second)
			p.first.kill()
			p.partition()
			p.first.restart(fromLog)
			p.within(recoveryBound, p.converged)
			p.within(5*time.Second, p.saw("data-lost #the last master restarted"))
		})
	})
	t.Run("the master restarts from an old snapshot", func(t *testing.T) {
		script(t, nil, func(p *play) {
			p.run(3 * time.Second)
			p.partition(p.group.hosts()...)
			p.master.restart(fromOldSnapshot)
			p.run(2 * reconnectPeriod)
			p.partition()
			p.within(recoveryBound, p.converged)
			p.within(5*time.Second, p.saw("data-lost #the master restarted from an old snapshot"))
		})
	})
}

func (g *group) hosts() (hosts []*host) {
	for _, n := range g.nodes {
		hosts = append(hosts, n.host)
	}
	return hosts
}

func TestOrdinaryFailoverAndRestartRaiseNoLossAlarm(t *testing.T) {
	script(t, nil, func(p *play) {
		p.master.restart(fromSnapshot)
		p.within(recoveryBound, p.converged)
		p.run(2 * time.Second)
		p.master.kill()
		p.run(10 * time.Second)
		p.require(p.saw("data-lost")() != nil, "the alarm was raised")
	})
}

func TestReplicaThatRestartsUnderADeposedMasterAcknowledgesNothing(t *testing.T) {
	script(t, func(l *layout) { l.fixedConfig, l.settings.WriteAcks = true, 1 }, func(p *play) {
		cutOff := p.sentinels[0]
		p.partition(p.master.host, cutOff.host)
		p.within(2*downAfter, func() error { return p.agreed(p.group, p.sentinels[1:]) })
		p.run(200 * time.Millisecond)
		replica := p.first
		if replica.isMaster() {
			replica = p.second
		}
		replica.kill()
		p.partition(p.master.host, cutOff.host, replica.host)
		replica.restart(fromLog)
		p.run(5 * time.Second)
		p.require(replica.source == p.master && cutOff.target(p.group) == p.master, "the deposed master has no replica or no writes")
		p.partition()
		p.within(recoveryBound, p.converged)
		p.within(0, func() error { return p.lostWrite(p.group) })
	})
}

func TestOldCopyWithMoreKeysDoesNotReplaceAMasterThatRestartsWhole(t *testing.T) {
	for name, scene := range map[string]struct {
		keysLeft int
		restart  func(p *play)
	}{
		"the replica restarts":  {2, func(p *play) { p.first.restart(fromLog) }},
		"the replica runs on":   {2, func(*play) {}},
		"every key was deleted": {0, func(p *play) { p.first.restart(fromLog) }},
		"the voters restart too": {2, func(p *play) {
			p.first.restart(fromLog)
			for _, s := range p.sentinels {
				s.crashBriefly()
			}
		}},
	} {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) { l.replicas = 1 }, func(p *play) {
				p.first.unlink()
				p.first.connectAt, p.first.syncDelay = p.now+7*time.Second, 5*time.Second
				p.run(4 * time.Second)
				p.proxied, p.master.deleted = false, len(p.master.writes)-scene.keysLeft
				p.run(2 * time.Second)
				kept := slices.Clone(p.master.writes)
				p.master.restart(fromLog)
				scene.restart(p)
				p.throughout(10*time.Second, p.noPromotion)
				p.within(0, p.serves(p.master))
				p.keeps(p.first, kept)
			})
		})
	}
}

func TestReplicaThatLongAgoLostItsLinkIsNotTakenForOneThatRestarted(t *testing.T) {
	script(t, func(l *layout) { l.replicas = 1 }, func(p *play) {
		p.first.cutOffForGood()
		p.run(20 * downAfter)
		p.master.restart(fromSnapshot)
		p.run(5 * time.Second)
		p.freeze(p.first.host, 2*time.Second)
		for _, s := range p.sentinels {
			s.crashBriefly()
		}
		p.run(5 * time.Second)
		p.within(0, p.serves(p.master))
		p.master.kill()
		p.throughout(2*p.settings.FailoverTimeout, p.noPromotion)
	})
}

// cutOffForGood ends a replica's link to the master, as a wrong masterauth would.
func (n *node) cutOffForGood() {
	n.unlink()
	n.connectAt = n.w.now + time.Hour
}

func TestReplicaThatRestartsFromItsLogComesBeforeOneThatIsLongOutOfDate(t *testing.T) {
	script(t, nil, func(p *play) {
		p.first.cutOffForGood()
		p.run(30 * downAfter)
		// The later writes have changed keys and added none.
		p.proxied, p.master.deleted = false, len(p.master.writes)-len(p.first.writes)
		p.second.deleted = p.master.deleted
		p.run(2 * time.Second)
		p.master.kill()
		p.second.restart(fromLog)
		p.within(3*downAfter, writesTo(p.sentinels[0], p.second))
	})
}

func TestVotersThatStartLongAfterAMasterRestartedKeepIt(t *testing.T) {
	script(t, func(l *layout) { l.replicas = 1 }, func(p *play) {
		for _, s := range p.sentinels {
			s.crash()
		}
		p.master.restart(fromOldSnapshot)
		p.first.cutOffForGood()
		p.run(2 * p.settings.FailoverTimeout)
		p.master.write(-1)
		for _, s := range p.sentinels {
			s.start()
		}
		p.throughout(10*time.Second, p.noPromotion)
		p.within(0, p.serves(p.master))
	})
}

func TestVotersThatRestartWhileTheMasterIsDownPassOverAnEarlierHistory(t *testing.T) {
	script(t, nil, func(p *play) {
		p.first.cutOffForGood()
		p.run(20 * downAfter)
		p.master.restart(fromLog)
		p.run(70 * time.Second)
		p.within(0, p.serves(p.master))
		for _, s := range p.sentinels {
			s.crash()
		}
		p.master.kill()
		for _, s := range p.sentinels {
			s.start()
		}
		p.within(5*downAfter, writesTo(p.sentinels[0], p.second))
	})
}

// The master's machine restarts, and the voter on it is up some seconds before the master is.
func TestVoterThatStartsBeforeItsMasterDoesNotRushToAnOldReplica(t *testing.T) {
	script(t, func(l *layout) { l.voters, l.replicas = 1, 1 }, func(p *play) {
		p.first.cutOffForGood()
		p.run(30 * downAfter)
		p.master.kill()
		p.sentinels[0].crashBriefly()
		p.throughout(10*downAfter, p.noPromotion)
		p.master.restart(fromLog)
		p.within(downAfter, p.serves(p.master))
	})
}

// blackout ends the master and every Sentinel, and starts only the Sentinels again.
func (p *play) blackout(length time.Duration) {
	for _, s := range p.sentinels {
		s.crash()
	}
	p.master.kill()
	p.run(length)
	for _, s := range p.sentinels {
		s.start()
	}
}

func shortFailoverTimeout(replicas int) func(*layout) {
	return func(l *layout) { l.replicas, l.settings.FailoverTimeout = replicas, 5*time.Second }
}

func TestVotersRememberThatTheMasterOutlivedAReplicasLink(t *testing.T) {
	endings := map[string]func(p *play){
		"the master returns whole": func(p *play) {
			p.master.restart(fromLog)
			p.within(2*downAfter, p.serves(p.master))
		},
		"the master returns empty": func(p *play) {
			p.first.connectAt = p.now + time.Hour
			p.master.restart(empty)
			p.within(3*downAfter, writesTo(p.sentinels[0], p.first))
		},
		"the operator names the replica": func(p *play) {
			p.within(0, p.advises(p.first))
			p.require(p.sentinels[0].failover(p.group, p.first.addr()) == nil, "it cannot be named")
			p.within(downAfter, p.serves(p.first))
		},
	}
	for name, ending := range endings {
		t.Run(name, func(t *testing.T) {
			script(t, shortFailoverTimeout(1), func(p *play) {
				p.first.cutOffForGood()
				p.run(16 * downAfter)
				for range 2 {
					p.blackout(downAfter)
					p.throughout(2*p.settings.FailoverTimeout, p.noPromotion)
				}
				ending(p)
			})
		})
	}
}

func TestReplicaThatCaughtUpAgainIsPromotedAfterABlackout(t *testing.T) {
	script(t, shortFailoverTimeout(1), func(p *play) {
		p.first.cutOffForGood()
		p.run(16 * downAfter)
		p.first.connectAt = p.now
		p.run(3 * time.Second)
		p.blackout(100 * downAfter)
		p.within(p.settings.FailoverTimeout+2*downAfter, p.serves(p.first))
	})
}

func TestSightingFromAClockThatWasAheadIsIgnored(t *testing.T) {
	script(t, shortFailoverTimeout(1), func(p *play) {
		for _, s := range p.sentinels {
			s.crash()
			s.disk.Masters[0].SeenAt = s.clock().Add(time.Hour)
		}
		p.blackout(downAfter)
		p.within(3*downAfter, p.serves(p.first))
	})
}

func TestSightingsOfTheMasterAreSavedRarely(t *testing.T) {
	script(t, func(l *layout) { l.voters, l.replicas, l.proxied = 1, 1, false }, func(p *play) {
		savesIn := func(d time.Duration) uint64 {
			before := p.sentinels[0].core.Changes()
			p.run(d)
			return p.sentinels[0].core.Changes() - before
		}
		p.run(5 * time.Second)
		saves := savesIn(time.Minute)
		p.require(saves == 0, "%d saves while all was well", saves)
		p.first.cutOffForGood()
		saves = savesIn(5 * time.Minute)
		p.require(saves == 5, "%d saves for a replica that is cut off", saves)
	})
}
