package sim

import (
	"slices"
	"testing"
	"time"
)

// In these scenes a master has less data than a replica, and must be kept all the same.

// promoteByCommand has the last voter promote p.first, though p.second has more and is slow to copy it.
func (p *play) promoteByCommand(with recovery, asMaster bool) {
	p.second.syncDelay = 5 * time.Second
	p.master.kill()
	if asMaster {
		p.first.savedMaster = p.master.savedMaster
	}
	p.first.restart(with)
	// The operator may choose what no leader may.
	p.first.wiped = false
	p.run(downAfter / 2)
	s := p.sentinels[p.voters-1]
	s.turn(func() { p.must(s.core.Failover(p.group.name, p.first.addr())) })
}

func TestOperatorsChoiceStandsWhateverTheNodeCameBackWith(t *testing.T) {
	for _, with := range []recovery{fromOldSnapshot, fromShortLog, empty} {
		for role, asMaster := range map[string]bool{"as a master": true, "as a replica": false} {
			t.Run(string(with)+", "+role, func(t *testing.T) {
				script(t, nil, func(p *play) {
					p.promoteByCommand(with, asMaster)
					p.keepsWhatItHas(p.first, downAfter)
					p.throughout(10*time.Second, p.serves(p.first))
					p.require(p.saw("+lost-history")() != nil, "a voter doubted the choice")
				})
			})
		}
	}
}

func TestOperatorsChoiceStandsWithVotersThatRestart(t *testing.T) {
	script(t, nil, func(p *play) {
		p.promoteByCommand(fromOldSnapshot, true)
		p.within(downAfter, p.serves(p.first))
		for _, s := range p.sentinels[:2] {
			s.crash()
			s.start()
		}
		p.keepsWhatItHas(p.first, downAfter)
		p.throughout(10*time.Second, p.serves(p.first))
	})
}

func TestPromotedNodeIsJudgedAgainAfterItsNextRestart(t *testing.T) {
	script(t, nil, func(p *play) {
		p.promoteByCommand(fromOldSnapshot, true)
		p.within(downAfter, p.serves(p.first))
		p.when(func() bool { return p.second.source == p.first })
		p.run(3 * time.Second)
		p.first.restart(empty)
		p.keepsWhatItHas(p.second, downAfter)
	})
}

func TestMasterThatNobodyCanReplaceGetsTrafficAfterFailoverTimeout(t *testing.T) {
	for _, with := range []recovery{fromOldSnapshot, fromShortLog, empty} {
		t.Run(string(with), func(t *testing.T) {
			script(t, shortFailoverTimeout(1), func(p *play) {
				p.master.appendOnly = with == fromShortLog
				p.run(2 * time.Second)
				p.sentinels[1].crash()
				p.sentinels[2].crash()
				p.first.cutOffForGood()
				p.master.restart(with)
				p.within(downAfter, p.saw("+lost-history"))
				p.within(p.settings.FailoverTimeout+downAfter, p.serves(p.master))
				p.within(5*time.Second, p.saw("data-lost"))
			})
		})
	}
}

func TestOperatorsChoiceStandsBesideAStockVoterAndAnObserver(t *testing.T) {
	script(t, func(l *layout) { l.stockVoters, l.observers = 1, 1 }, func(p *play) {
		p.promoteByCommand(fromOldSnapshot, false)
		p.keepsWhatItHas(p.first, downAfter)
		p.throughout(10*time.Second, p.serves(p.first))
	})
}

func TestOperatorsChoiceStandsWhenAllVotersRestart(t *testing.T) {
	script(t, nil, func(p *play) {
		p.promoteByCommand(fromOldSnapshot, true)
		p.within(downAfter, p.serves(p.first))
		p.run(3 * time.Second)
		p.restartVoters()
		p.keepsWhatItHas(p.first, downAfter)
		p.throughout(10*time.Second, p.serves(p.first))
	})
}

func TestVoterThatWasCutOffKeepsAMasterThatRestartedMeanwhile(t *testing.T) {
	layouts := map[string]func(*layout){
		"beside stock voters": func(l *layout) { l.replicas, l.stockVoters = 1, 2 },
		"with a quorum of 1":  func(l *layout) { l.replicas, l.settings.Quorum = 1, 1 },
	}
	for name, adjust := range layouts {
		t.Run(name, func(t *testing.T) {
			script(t, adjust, func(p *play) {
				p.first.syncDelay = 5 * time.Second
				p.first.unlink()
				p.partition(p.sentinels[2].host, p.first.host)
				p.master.restart(fromOldSnapshot)
				p.run(20 * time.Second)
				kept := slices.Clone(p.master.writes)
				p.partition()
				p.throughout(10*time.Second, p.noPromotion)
				p.within(0, p.serves(p.master))
				p.keeps(p.first, kept)
			})
		})
	}
}

func TestVoterThatWasAloneStillKeepsAcknowledgedWrites(t *testing.T) {
	script(t, func(l *layout) { l.replicas, l.settings.WriteAcks = 1, 1 }, func(p *play) {
		p.first.syncDelay = 5 * time.Second
		p.sentinels[0].crash()
		p.sentinels[1].crash()
		p.master.kill()
		p.run(20 * time.Second)
		p.master.restart(fromShortLog)
		p.sentinels[0].start()
		p.keepsWhatItHas(p.first, 4*downAfter)
	})
}

func TestVoterThatComesLateKeepsAMasterThatHasTakenMoreThanItLost(t *testing.T) {
	absences := map[string]struct{ leave, comeBack func(*play) }{
		"it was stopped": {func(p *play) { p.sentinels[2].crash() }, func(p *play) { p.sentinels[2].start() }},
		"it was cut off": {func(p *play) { p.partition(p.sentinels[2].host) }, func(p *play) { p.partition() }},
	}
	for name, absence := range absences {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) { l.replicas, l.stockVoters, l.settings.DownAfter = 1, 2, 30*time.Second }, func(p *play) {
				p.run(2 * time.Second)
				absence.leave(p)
				// The others do not see the replica, so they let the master serve, as stock Sentinels would.
				p.first.syncDelay, p.first.lost = 30*time.Second, true
				p.master.restart(fromOldSnapshot)
				p.run(25 * time.Second)
				p.require(len(p.master.writes) > len(p.first.writes), "the master has taken too little")
				kept := slices.Clone(p.master.writes)
				p.first.lost = false
				p.run(5 * time.Second)
				absence.comeBack(p)
				p.throughout(10*time.Second, p.noPromotion)
				p.within(0, p.serves(p.master))
				p.keeps(p.master, kept)
			})
		})
	}
}

func TestVoterThatWasStalledTellsARewriteFromALoss(t *testing.T) {
	for name, rewritten := range map[string]bool{"a rewrite": true, "a loss": false} {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) { l.voters, l.replicas = 1, 1 }, func(p *play) {
				p.first.kill()
				p.master.appendOnly = true
				p.run(10 * time.Second)
				p.freeze(p.sentinels[0].host, 10*time.Second)
				p.run(5 * time.Second)
				if rewritten {
					p.master.rewriteLog()
					p.master.restart(fromLog)
				} else {
					p.master.restart(fromShortLog)
				}
				p.run(6 * time.Second)
				p.within(5*time.Second, p.serves(p.master))
				p.run(5 * time.Second)
				p.require((p.saw("data-lost")() != nil) == rewritten, "the alarm is wrong")
			})
		})
	}
}
