package sim

import (
	"testing"
	"time"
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
