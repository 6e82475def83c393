package sim

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// In these scenes, under write_acks, a leader is lost before it has told the others what it did.

func oneAck(replicas int) func(*layout) {
	return func(l *layout) { l.replicas, l.settings.WriteAcks = replicas, 1 }
}

// switchOverUntil has the first voter hand over to p.first, and returns it when a moment has come.
func (p *play) switchOverUntil(moment func() bool) *sentinel {
	leader := p.sentinels[0]
	p.must(leader.failover(p.group, p.first.addr()))
	p.when(moment)
	return leader
}

func TestDemotedMasterIsNotRestoredWhileItsSuccessorIsOutOfSight(t *testing.T) {
	for name, restarts := range map[string]bool{"it runs on": false, "it restarts as a replica": true} {
		t.Run(name, func(t *testing.T) {
			script(t, oneAck(2), func(p *play) {
				leader := p.switchOverUntil(p.first.isMaster)
				p.partition(leader.host, p.first.host, p.second.host)
				if restarts {
					p.master.savedMaster = p.first.addr()
					p.master.restart(fromSnapshot)
				}
				p.run(15 * time.Second)
				p.require(!p.master.isMaster(), "it was restored with no replica in sight")
				p.partition(leader.host)
				p.run(15 * time.Second)
				p.partition()
				p.within(recoveryBound, p.converged)
				p.must(p.lostWrite(p.group))
			})
		})
	}
}

func TestPromotionThatNoMajorityKnowsOfHasNoWriteAcknowledged(t *testing.T) {
	script(t, oneAck(2), func(p *play) {
		p.partition(p.master.host)
		p.when(func() bool { return p.first.isMaster() || p.second.isMaster() })
		leader := p.leader()
		p.partition(leader.host, p.first.host, p.second.host)
		before := p.history.counts.acknowledged
		p.run(10 * time.Second)
		p.require(p.history.counts.acknowledged == before, "a write was acknowledged")
		p.partition(leader.host)
		p.run(15 * time.Second)
		p.partition()
		p.within(recoveryBound, p.converged)
		p.must(p.lostWrite(p.group))
	})
}

func TestDemotedMasterIsRestoredThoughAReplicaIsDead(t *testing.T) {
	script(t, oneAck(2), func(p *play) {
		p.second.kill()
		p.run(2 * downAfter)
		p.switchOverUntil(func() bool { return !p.master.isMaster() }).crash()
		p.keepsWhatItHas(p.master, 5*downAfter)
	})
}

func TestDemotedMasterIsRestoredThoughItsOnlyReplicaIsDead(t *testing.T) {
	script(t, oneAck(1), func(p *play) {
		p.switchOverUntil(func() bool { return !p.master.isMaster() }).crash()
		p.first.kill()
		p.keepsWhatItHas(p.master, 5*downAfter)
	})
}

// acknowledges returns a check that a write has been acknowledged since this call.
func (p *play) acknowledges() func() error {
	before := p.history.counts.acknowledged
	return func() error {
		if p.history.counts.acknowledged == before {
			return errors.New("no write is acknowledged")
		}
		return nil
	}
}

func TestSwitchoverWithoutAMajorityStopsNoWrites(t *testing.T) {
	script(t, oneAck(2), func(p *play) {
		p.sentinels[1].crash()
		p.sentinels[2].crash()
		p.run(2 * downAfter)
		p.must(p.sentinels[0].failover(p.group, p.first.addr()))
		p.run(5 * time.Second)
		p.within(5*time.Second, p.acknowledges())
	})
}

func TestWritesAreAcknowledgedAfterAFailoverInAnyQuorum(t *testing.T) {
	for name, quorum := range map[string]struct{ voters, stock, observers, dead int }{
		"one voter":              {1, 0, 0, 0},
		"one voter, observed":    {1, 0, 1, 0},
		"a dead voter":           {3, 0, 1, 1},
		"two stock voters":       {3, 2, 0, 0},
		"only stock voters":      {3, 3, 1, 0},
		"a stock and a dead one": {3, 1, 1, 1},
	} {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) {
				oneAck(2)(l)
				l.voters, l.stockVoters, l.observers = quorum.voters, quorum.stock, quorum.observers
			}, func(p *play) {
				for _, s := range p.sentinels[quorum.voters-quorum.dead : quorum.voters] {
					s.crash()
				}
				p.master.kill()
				p.within(5*downAfter, p.serves(p.first, p.second))
				p.within(downAfter, p.showsAReplica)
			})
		})
	}
}

// showsAReplica checks that every running data path may count some replica's acknowledgements.
func (p *play) showsAReplica() error {
	for _, s := range p.sentinels {
		if s.running() && !slices.ContainsFunc(s.routes[p.group.name].Replicas, func(n topology.Node) bool { return !n.Down }) {
			return fmt.Errorf("%s counts no replica", s.ip)
		}
	}
	return nil
}

func TestElectionThatChangedNothingStopsNoWritesWhileAReplicaIsDead(t *testing.T) {
	script(t, oneAck(2), func(p *play) {
		p.second.kill()
		p.freeze(p.master.host, 3*downAfter)
		p.run(5 * downAfter)
		p.within(downAfter, p.acknowledges())
		p.first.restart(fromSnapshot)
		p.within(10*time.Second, p.acknowledges())
	})
}

// abandonPromotion has the majority keep the master, while a leader is cut off with the two nodes that it has moved.
func (p *play) abandonPromotion() (leader *sentinel, kept *node) {
	replicas := p.group.nodes[1:]
	p.partition(p.master.host)
	p.when(func() bool { return slices.ContainsFunc(replicas, (*node).isMaster) })
	leader = p.leader()
	kept = replicas[slices.IndexFunc(replicas, func(n *node) bool { return !n.isMaster() })]
	side := []*host{leader.host}
	for _, n := range replicas {
		if n != kept {
			side = append(side, n.host)
		}
	}
	p.partition(side...)
	p.within(5*downAfter, p.acknowledges())
	p.run(downAfter)
	return leader, kept
}

func TestAbandonedPromotionDoesNotOutrankAcknowledgedWrites(t *testing.T) {
	script(t, oneAck(3), func(p *play) {
		leader, kept := p.abandonPromotion()
		p.master.kill()
		p.partition(leader.host)
		p.within(5*downAfter, func() error {
			return p.agreed(p.group, p.others(leader))
		})
		p.partition()
		p.within(5*downAfter, p.serves(kept))
		p.must(p.lostWrite(p.group))
	})
}

func TestLeaderOfAnAbandonedPromotionDoesNotReturnToIt(t *testing.T) {
	script(t, oneAck(3), func(p *play) {
		leader, kept := p.abandonPromotion()
		p.partition(leader.host, p.group.nodes[1].host, p.group.nodes[2].host, p.group.nodes[3].host)
		p.master.kill()
		p.run(2 * downAfter)
		p.partition()
		for _, s := range p.others(leader) {
			s.blindTo = kept.host
		}
		p.run(5 * downAfter)
		p.master.restart(fromLog)
		p.run(5 * downAfter)
		p.partition()
		p.within(recoveryBound, p.converged)
		p.must(p.lostWrite(p.group))
	})
}

func TestMasterThatRestartsOutOfItsDemotionTakesNothingThatIsLost(t *testing.T) {
	for name, adjust := range map[string]func(*layout){
		"write_acks":       oneAck(2),
		"require_majority": func(l *layout) { l.settings.RequireMajority, l.settings.DownAfter = true, 2*time.Second },
	} {
		t.Run(name, func(t *testing.T) {
			script(t, adjust, func(p *play) {
				leader := p.switchOverUntil(p.first.isMaster)
				p.partition(leader.host, p.first.host)
				p.master.restart(fromSnapshot)
				p.run(5 * time.Second)
				p.partition()
				p.within(recoveryBound, p.converged)
				p.must(p.lostWrite(p.group))
			})
		})
	}
}

// A stock Sentinel asks no majority before it points a replica back at the master that it knows.
func TestReplicaThatAStockVoterReturnsToADeposedMasterAcknowledgesNothing(t *testing.T) {
	for name, inSight := range map[string]bool{"in the proxy's sight": true, "out of it": false} {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) {
				oneAck(2)(l)
				l.stockVoters, l.observers = 1, 1
			}, func(p *play) {
				stock, proxy := p.sentinels[0], p.sentinels[3]
				p.partition(p.master.host, stock.host, proxy.host)
				p.when(func() bool { return p.second.source == p.first || p.first.source == p.second })
				replica := p.second
				if replica.isMaster() {
					replica = p.first
				}
				p.partition(p.master.host, stock.host, proxy.host, replica.host)
				if !inSight {
					proxy.blindTo = replica.host
				}
				p.run(p.settings.FailoverTimeout)
				replica.replicaOf(p.master.addr())
				proxy.blindTo = nil
				p.run(10 * time.Second)
				p.partition()
				p.within(recoveryBound, p.converged)
				p.must(p.lostWrite(p.group))
			})
		})
	}
}

func TestLeaseFromBeforeASwitchoverDoesNotCoverARestartedMaster(t *testing.T) {
	script(t, func(l *layout) { l.settings.RequireMajority, l.settings.DownAfter = true, 2*time.Second }, func(p *play) {
		leader, late := p.sentinels[0], p.sentinels[2]
		var grant *pipe
		p.when(func() bool {
			grant = p.leaseOnItsWay(late)
			return grant != nil
		})
		p.partition(late.host)
		p.switchOverUntil(func() bool { return leader.saw("+promoted-slave") })
		// The master's machine restarts, so the notes of the switchover are never sent again.
		p.master.loseUnsentMessages()
		p.master.side = late.side
		p.master.savedMaster = core.Addr{}
		p.master.restart(fromSnapshot)
		p.when(func() bool { return late.saw("+reboot") })
		// One packet gets through.
		grant.conn.server.side = late.side
		grant.deliver()
		grant.conn.server.side = 0
		p.throughout(2*time.Second, func() error {
			if late.target(p.group) == p.master {
				return errors.New("the former master is served")
			}
			return nil
		})
	})
}

func (p *play) leaseOnItsWay(to *sentinel) *pipe {
	grants := func(sent packet) bool {
		return sent.reply != nil && sent.reply.Standing != nil && sent.reply.Standing.Lease > 0
	}
	for _, c := range p.conns {
		if c.client == to && slices.ContainsFunc(c.toClient.packets[c.toClient.next:], grants) {
			return &c.toClient
		}
	}
	return nil
}
