package sim

import (
	"errors"
	"testing"
	"time"
)

const defaultDownAfter = 3500 * time.Millisecond

func withDefaultTiming(l *layout) {
	l.settings.DownAfter, l.settings.QuickDetection = defaultDownAfter, true
}

func (p *play) nothingDown() error {
	if p.saw("+sdown master")() == nil {
		return errors.New("the master was found down")
	}
	return nil
}

func TestDeadProcessIsReplacedAtOnce(t *testing.T) {
	script(t, withDefaultTiming, func(p *play) {
		p.master.kill()
		p.within(200*time.Millisecond, p.serves(p.first, p.second))
	})
}

func TestDeadProcessWhoseAddressThenVanishesIsReplacedAtOnce(t *testing.T) {
	script(t, withDefaultTiming, func(p *play) {
		p.master.kill()
		p.run(10 * time.Millisecond)
		p.master.lost = true
		p.within(200*time.Millisecond, p.serves(p.first, p.second))
	})
}

func TestLostHostIsReplacedAfterASecond(t *testing.T) {
	for name, busyBefore := range map[string]time.Duration{"while idle": 0, "while busy": 700 * time.Millisecond} {
		t.Run(name, func(t *testing.T) {
			script(t, withDefaultTiming, func(p *play) {
				p.freeze(p.master.host, busyBefore)
				p.run(busyBefore - 1)
				p.master.lost = true
				p.throughout(850*time.Millisecond, p.nothingDown)
				p.within(400*time.Millisecond, p.serves(p.first, p.second))
			})
		})
	}
}

func TestLostHostThatAlsoRanAVoterIsReplacedAsSoon(t *testing.T) {
	script(t, withDefaultTiming, func(p *play) {
		p.master.lost = true
		voter := pick(p.rand, p.sentinels...)
		voter.lost, voter.frozen = true, true
		p.within(1250*time.Millisecond, p.serves(p.first, p.second))
	})
}

func TestBusyMasterIsKeptUntilDownAfter(t *testing.T) {
	script(t, withDefaultTiming, func(p *play) {
		dials := p.sentinels[0].dials
		p.freeze(p.master.host, 3*time.Second)
		p.throughout(4*time.Second, p.nothingDown)
		p.require(p.sentinels[0].dials-dials <= 10, "a busy master was dialled %d times", p.sentinels[0].dials-dials)
		p.freeze(p.master.host, time.Minute)
		p.throughout(defaultDownAfter-tickPeriod, p.nothingDown)
		p.within(300*time.Millisecond, p.serves(p.first, p.second))
	})
}

func TestBriefBlackoutsFindNothingDown(t *testing.T) {
	script(t, withDefaultTiming, func(p *play) {
		for range 5 {
			p.loseHost(p.master, 800*time.Millisecond, false)
			p.throughout(time.Second, p.nothingDown)
		}
	})
}

func TestStalledVotersDoNotTakeABlackoutForALostHost(t *testing.T) {
	script(t, withDefaultTiming, func(p *play) {
		p.loseHost(p.master, 1500*time.Millisecond, false)
		p.run(300 * time.Millisecond)
		for _, s := range p.sentinels {
			p.freeze(s.host, time.Second)
		}
		p.throughout(3*time.Second, p.nothingDown)
	})
}

func TestChosenDownAfterAppliesToEveryFailure(t *testing.T) {
	for name, fail := range map[string]func(*node){"kill": (*node).kill, "lost host": func(n *node) { n.lost = true }} {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) { l.settings.DownAfter = defaultDownAfter }, func(p *play) {
				fail(p.master)
				p.throughout(defaultDownAfter-tickPeriod, p.nothingDown)
				p.within(300*time.Millisecond, p.serves(p.first, p.second))
			})
		})
	}
}

func TestQuorumOfSlowerVotersSetsThePace(t *testing.T) {
	script(t, func(l *layout) { withDefaultTiming(l); l.stockVoters = 2 }, func(p *play) {
		p.master.kill()
		p.throughout(defaultDownAfter-tickPeriod, p.noPromotion)
		p.within(time.Second, p.serves(p.first, p.second))
	})
}

func TestMasterThatRestartsQuicklyLosesNothing(t *testing.T) {
	script(t, withDefaultTiming, func(p *play) {
		p.first.syncDelay, p.second.syncDelay = 5*time.Second, 5*time.Second
		had := min(len(p.first.writes), len(p.second.writes))
		p.master.kill()
		p.run(p.upTo(200 * time.Millisecond))
		p.master.restart(pick(p.rand, fromSnapshot, fromOldSnapshot, fromLog, empty))
		p.within(recoveryBound, p.converged)
		p.require(len(p.master.writes) >= had, "%d writes are left of %d", len(p.master.writes), had)
	})
}

func TestReplicaThatIsBehindWaitsForTheMasterToRestart(t *testing.T) {
	for name, leaveBehind := range map[string]func(p *play){
		"cut off": func(p *play) {
			p.first.blindTo = p.master.host
			p.run(5 * time.Second)
			p.master.kill()
		},
		"restarted": func(p *play) {
			p.master.kill()
			p.first.restart(fromOldSnapshot)
		},
	} {
		adjust := func(l *layout) { withDefaultTiming(l); oneReplica(l) }
		t.Run(name+", and the master returns", func(t *testing.T) {
			script(t, adjust, func(p *play) {
				leaveBehind(p)
				p.run(3 * time.Second)
				p.master.restart(fromSnapshot)
				p.within(time.Second, p.serves(p.master))
				p.within(0, p.noPromotion)
			})
		})
		t.Run(name+", and the master stays away", func(t *testing.T) {
			script(t, adjust, func(p *play) {
				leaveBehind(p)
				p.within(defaultDownAfter+300*time.Millisecond, p.serves(p.first))
			})
		})
	}
}

func TestVotersThatStartBeforeTheMasterWaitForIt(t *testing.T) {
	script(t, withDefaultTiming, func(p *play) {
		for _, s := range p.sentinels {
			s.crash()
		}
		p.master.kill()
		for _, s := range p.sentinels {
			s.revive()
		}
		p.throughout(3*time.Second, p.nothingDown)
	})
}
