package sim

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// These tests make an address say something else than which process answers at it.

// oneMaster checks that no two running nodes are masters.
func (p *play) oneMaster() error {
	masters := slices.DeleteFunc(slices.Clone(p.group.nodes), func(n *node) bool { return !n.up || !n.isMaster() })
	if len(masters) > 1 {
		return fmt.Errorf("%s and %s are both masters", masters[0].ip, masters[1].ip)
	}
	return nil
}

func TestNodeWithTwoAddressesIsOneNode(t *testing.T) {
	script(t, func(l *layout) { l.aliased, l.observers = true, 1 }, func(p *play) {
		p.master.priority = 1
		p.require(p.sentinels[0].failover(p.group, p.first.announced()) == nil, "the switchover was refused")
		p.within(time.Second, p.serves(p.first))
		p.run(3 * time.Second)
		p.within(0, p.converged)
		p.first.kill()
		p.within(2*downAfter, p.serves(p.master))
		p.throughout(2*p.settings.FailoverTimeout, p.serves(p.master))
	})
}

func TestMasterThatFollowsAReplicaByAnUnknownAddressIsReplaced(t *testing.T) {
	script(t, func(l *layout) { l.aliased = true }, func(p *play) {
		p.require(p.sentinels[0].failover(p.group, p.first.announced()) == nil, "the switchover was refused")
		p.run(3 * time.Second)
		// The Sentinels know the replica only by the address that it announces.
		p.first.replicaOf(p.second.addr())
		p.when(func() bool { return p.first.source == p.second })
		p.within(5*downAfter, p.converged)
	})
}

func TestMonitoredReplicaLeadsToItsMaster(t *testing.T) {
	script(t, func(l *layout) { l.misdirected = true }, func(p *play) {
		p.throughout(30*time.Second, p.oneMaster)
		p.within(0, p.serves(p.master))
	})
}

func TestReplicaNamedByMonitorIsNeitherLeftNorPromoted(t *testing.T) {
	script(t, nil, func(p *play) {
		p.master.kill()
		p.monitorAgain(p.group, p.first)
		p.throughout(30*time.Second, p.noPromotion)
		p.moveByHand(p.group, p.first)
		p.within(5*time.Second, writesTo(p.sentinels[0], p.first))
	})
}

func TestMasterThatIsMadeToFollowAnUnknownMasterIsNotPromotedBesideIt(t *testing.T) {
	script(t, nil, func(p *play) {
		outsider := p.newGroup(9).nodes[0]
		p.master.replicaOf(outsider.addr())
		p.throughout(40*time.Second, p.noPromotion)
		p.within(0, p.saw("no-promotable-replica #the master replicates from "+outsider.addr().String()))
	})
}

func TestMastersInACircleOfReplicasAreReplaced(t *testing.T) {
	script(t, nil, func(p *play) {
		p.master.replicaOf(p.first.addr())
		p.when(func() bool { return p.master.source == p.first })
		p.within(4*downAfter, p.converged)
	})
}

func TestNamedNodesThatSwapAddressesKeepTheirMaster(t *testing.T) {
	for name, lag := range map[string]time.Duration{"with DNS at once": 0, "with DNS late": 20 * time.Second} {
		for _, with := range []recovery{fromSnapshot, fromLog} {
			t.Run(name+" and "+string(with), func(t *testing.T) {
				script(t, func(l *layout) { l.named = true }, func(p *play) {
					p.shuffleAddresses(p.group, with, lag)
					p.throughout(lag+3*time.Second, p.oneMaster)
					p.within(5*time.Second, p.converged)
					p.within(0, p.serves(p.master))
				})
			})
		}
	}
}

func TestDeposedMasterOnItsSuccessorsAddressGetsNoTraffic(t *testing.T) {
	script(t, func(l *layout) { l.named = true }, func(p *play) {
		p.first.priority = 1
		p.run(2 * time.Second)
		p.master.kill()
		p.within(2*downAfter, p.serves(p.first))
		p.run(2 * time.Second)
		p.shuffleAddresses(p.group, fromLog, 20*time.Second)
		p.throughout(21*time.Second, func() error {
			if slices.ContainsFunc(p.sentinels, func(s *sentinel) bool { return s.target(p.group) == p.master }) {
				return errors.New("the deposed master gets traffic")
			}
			return nil
		})
		p.within(recoveryBound, p.converged)
		p.within(0, p.serves(p.first))
	})
}

func TestVoterThatRestartsWhileTwoNamesLeadToOneNodeForgetsNeither(t *testing.T) {
	script(t, func(l *layout) { l.named, l.voters = true, 1 }, func(p *play) {
		p.history.staleNames = true
		p.second.kill()
		p.dns[p.second.name] = p.first.ip
		p.within(recoveryBound, p.saw("+alias"))
		p.sentinels[0].crash()
		p.dns[p.second.name], p.second.savedMaster = p.second.ip, core.Addr{}
		p.second.restart(fromSnapshot)
		p.sentinels[0].start()
		p.within(recoveryBound, p.converged)
	})
}

func TestNameThatLeavesAServingMasterIsNotFollowed(t *testing.T) {
	script(t, func(l *layout) { l.named = true }, func(p *play) {
		p.dns[p.master.name] = p.newGroup(9).nodes[0].ip
		for _, s := range p.sentinels {
			p.throughout(10*time.Second, writesTo(s, p.master))
		}
	})
}

func TestNameThatHasLeftTheMasterIsNotFollowedAfterAStall(t *testing.T) {
	script(t, func(l *layout) { l.named = true }, func(p *play) {
		s := p.sentinels[0]
		p.dns[p.master.name] = p.newGroup(9).nodes[0].ip
		p.freeze(s.host, 11*time.Second)
		p.run(13 * time.Second)
		p.throughout(time.Second, writesTo(s, p.master))
	})
}

func TestNameThatLeavesAYoungMasterWithReplicasIsNotFollowed(t *testing.T) {
	script(t, func(l *layout) { l.named = true }, func(p *play) {
		p.master.startedAt = p.now
		p.run(2 * time.Second)
		p.dns[p.master.name] = p.newGroup(9).nodes[0].ip
		for _, s := range p.sentinels {
			p.throughout(10*time.Second, writesTo(s, p.master))
		}
	})
}

func TestNameThatLeavesARestartedMasterIsFollowed(t *testing.T) {
	script(t, func(l *layout) { l.named = true }, func(p *play) {
		p.shuffleAddresses(p.group, fromLog, 0)
		p.within(recoveryBound, p.converged)
		p.within(0, p.serves(p.master))
		p.run(2 * time.Second)
		other := p.newGroup(9).nodes[0]
		p.history.staleNames, p.dns[p.master.name] = true, other.ip
		p.within(2*time.Second, func() error {
			if p.sentinels[0].routes[p.group.name].Master.IP != other.ip {
				return errors.New("the name has not been followed")
			}
			return nil
		})
	})
}

// Left as it is, the master's name leads to a replica, which every replica dials once its link drops.
func TestReplicaThatWasPromotedUnderAnothersNameGetsItsReplicasBack(t *testing.T) {
	for name, c := range map[string]struct {
		newIP bool
		lag   time.Duration
	}{
		"the two have swapped IPs":       {false, 12 * time.Second},
		"and DNS takes five minutes":     {false, 5 * time.Minute},
		"the other has an IP of its own": {true, 12 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) { l.named = true }, func(p *play) {
				p.first.kill()
				p.second.kill()
				p.first.host, p.second.host = p.second.host, p.first.host
				if c.newIP {
					p.first.node, p.first.host = nil, p.newHost("10.1.9.9")
				}
				p.first.node, p.second.node, p.history.staleNames = p.first, p.second, true
				p.first.restart(fromSnapshot)
				p.second.restart(fromSnapshot)
				p.run(8 * time.Second)
				p.require(p.sentinels[0].failover(p.group, p.first.addr()) == nil, "the switchover was refused")
				p.run(c.lag)
				p.require(p.second.isMaster(), "the name did not lead to the other replica")

				p.dns[p.first.name], p.dns[p.second.name] = p.first.ip, p.second.ip
				p.run(20 * time.Second)
				p.within(recoveryBound, p.converged)
				p.within(0, p.oneMaster)
			})
		})
	}
}

func TestFurtherRecordDoesNotMoveAName(t *testing.T) {
	script(t, func(l *layout) { l.named = true }, func(p *play) {
		p.master.startedAt, p.strayRecords = p.now, map[string]string{p.master.name: p.first.ip}
		p.throughout(15*time.Second, p.serves(p.master))
		p.master.kill()
		p.within(2*downAfter, p.serves(p.first, p.second))
	})
}

func TestVoterThatStartsWithAReplicaUnderTheMastersNameFindsTheMaster(t *testing.T) {
	script(t, func(l *layout) { l.named, l.voters = true, 1 }, func(p *play) {
		for _, n := range []*node{p.first, p.second} {
			n.replicaOf(core.Addr{Host: p.master.ip, Port: nodePort})
		}
		p.run(15 * time.Second)
		p.strayRecords = map[string]string{p.master.name: p.first.ip}
		p.sentinels[0].crashBriefly()
		p.within(5*time.Second, writesTo(p.sentinels[0], p.master))
		p.throughout(30*time.Second, p.serves(p.master))
		p.master.kill()
		p.within(2*downAfter, p.serves(p.first, p.second))
	})
}

func TestVoterDoesNotCountItselfAtAPeersAddress(t *testing.T) {
	script(t, func(l *layout) { l.settings.Quorum = 1 }, func(p *play) {
		lone := p.sentinels[0]
		p.sentinels[1].crash()
		p.sentinels[2].crash()
		p.hosts[p.sentinels[1].ip] = lone.host
		p.master.kill()
		p.throughout(10*time.Second, p.noPromotion)
	})
}

func TestObserverFollowsVotersThatHaveBeenReset(t *testing.T) {
	for name, reset := range map[string]func(p *play){
		"restarted from a template": func(p *play) { p.restartFromTemplate(p.second) },
		"REMOVE and MONITOR":        func(p *play) { p.monitorAgain(p.group, p.second) },
	} {
		for kind, stockVoters := range map[string]int{"ours": 0, "stock": 3} {
			t.Run(name+", "+kind, func(t *testing.T) {
				script(t, func(l *layout) { l.observers, l.stockVoters = 1, stockVoters }, func(p *play) {
					observer := p.sentinels[3]
					p.require(p.sentinels[0].failover(p.group, p.first.addr()) == nil, "the switchover was refused")
					p.run(5 * time.Second)
					p.within(0, p.serves(p.first))

					p.moveByHand(p.group, p.second)
					reset(p)
					p.within(1500*time.Millisecond, writesTo(observer, p.second))
					p.first.replicaOf(p.second.addr())
					p.within(recoveryBound, p.introduced)

					// The next failover has an epoch that the observer has seen before.
					p.run(2 * time.Second)
					p.second.kill()
					p.within(2*downAfter, p.serves(p.master, p.first))
				})
			})
		}
	}
}

func writesTo(s *sentinel, n *node) func() error {
	return func() error {
		if s.target(n.group) != n {
			return errors.New(s.ip + " does not write to " + n.ip)
		}
		return nil
	}
}

func TestObserverKeepsAMasterWhoseReplicaAStaleTemplateNames(t *testing.T) {
	script(t, func(l *layout) { l.observers, l.voters = 1, 1 }, func(p *play) {
		voter, observer := p.sentinels[0], p.sentinels[1]
		voter.crash()
		// With a known replica the address is taken as it is, as a stock Sentinel takes any.
		voter.disk.Masters = []core.MasterState{{Name: p.group.name, Addr: p.first.addr(), Settings: p.settings, Replicas: []core.Addr{p.second.addr()}}}
		voter.start()
		p.throughout(15*time.Second, writesTo(observer, p.master))
	})
}

func TestObserverFindsVotersThatReturnAtOtherAddresses(t *testing.T) {
	script(t, func(l *layout) { l.observers, l.stockVoters = 1, 3 }, func(p *play) {
		observer := p.sentinels[3]
		for i, s := range p.sentinels[:3] {
			s.crash()
			s.host = p.newHost(fmt.Sprint("10.0.1.", i))
			s.sentinel = s
		}
		p.moveByHand(p.group, p.second)
		p.restartFromTemplate(p.second)
		p.within(8*time.Second, writesTo(observer, p.second))
		p.require(observer.status().Voters == 3, "it counts %d voters", observer.status().Voters)
	})
}

func TestOneVoterThatIsResetDoesNotMoveTheObserver(t *testing.T) {
	script(t, func(l *layout) { l.observers = 1 }, func(p *play) {
		s := p.sentinels[0]
		s.crash()
		p.second.replicaOf(core.Addr{})
		s.disk.Masters = []core.MasterState{{Name: p.group.name, Addr: p.second.addr(), Settings: p.settings}}
		s.start()
		p.throughout(7*time.Second, writesTo(p.sentinels[3], p.master))
	})
}

func TestMonitoredReplicaOfADeadMasterIsServedOncePromotedByHand(t *testing.T) {
	for name, promoted := range map[string]func(*play) *node{
		"itself":      func(p *play) *node { return p.first },
		"its sibling": func(p *play) *node { return p.second },
	} {
		t.Run(name, func(t *testing.T) {
			script(t, nil, func(p *play) {
				p.master.kill()
				p.restartFromTemplate(p.first)
				p.throughout(5*time.Second, p.noPromotion)
				p.moveByHand(p.group, promoted(p))
				for _, s := range p.sentinels {
					p.within(5*time.Second, writesTo(s, promoted(p)))
				}
				p.run(5 * time.Second)
				promoted(p).kill()
				p.within(3*downAfter, p.saw("+promoted-slave"))
			})
		})
	}
}

func TestMonitoredReplicaOfAMasterOutOfSightIsNotPromotedAfterARestart(t *testing.T) {
	script(t, nil, func(p *play) {
		p.restartFromTemplate(p.first)
		for _, s := range p.sentinels {
			s.blindTo = p.master.host
		}
		p.throughout(5*time.Second, p.oneMaster)
		for _, s := range p.sentinels {
			s.crashBriefly()
		}
		p.throughout(30*time.Second, p.oneMaster)
		p.partition()
		p.within(10*time.Second, p.serves(p.master))
	})
}

func TestObserverFollowsAFailoverBackToTheConfigurationThatItGaveUp(t *testing.T) {
	script(t, func(l *layout) { l.observers, l.voters = 1, 1 }, func(p *play) {
		observer := p.sentinels[1]
		p.require(p.sentinels[0].failover(p.group, p.first.addr()) == nil, "the switchover was refused")
		p.run(5 * time.Second)
		p.moveByHand(p.group, p.master)
		p.first.replicaOf(p.master.addr())
		p.restartFromTemplate(p.master)
		p.run(20 * time.Second)
		p.within(0, p.serves(p.master))

		p.first.priority, p.second.syncDelay, p.second.writes = 1, time.Hour, nil
		p.second.history = p.newID()
		p.second.unlink()
		p.run(2 * time.Second)
		p.master.kill()
		p.within(3*downAfter, writesTo(observer, p.first))
	})
}

// A stock Sentinel that knows the master under two addresses does this every ten seconds.
func TestMasterThatIsMadeItsOwnReplicaGivesWay(t *testing.T) {
	script(t, func(l *layout) { l.aliased = true }, func(p *play) {
		p.master.priority = 1
		p.master.replicaOf(p.master.addr())
		p.within(4*downAfter, p.serves(p.first, p.second))
		p.within(recoveryBound, p.converged)
	})
}

func TestObserverForgetsAReplicaWithItsVoters(t *testing.T) {
	script(t, func(l *layout) { l.observers = 1 }, func(p *play) {
		knows := func(want int) func() error {
			return func() error {
				if got := len(p.sentinels[3].status().Replicas); got != want {
					return fmt.Errorf("the observer knows %d replicas, want %d", got, want)
				}
				return nil
			}
		}
		p.second.kill()
		p.throughout(30*time.Second, knows(2))
		for _, s := range p.sentinels[:3] {
			s.turn(func() { p.require(s.core.ForgetReplica(p.group.name, p.second.addr()) == nil, "a voter kept it") })
		}
		p.within(3*time.Second, knows(1))
		p.second.restart(fromSnapshot)
		p.within(recoveryBound, knows(2))
	})
}
