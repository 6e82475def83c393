package sim

import (
	"testing"
	"time"
)

// In these scenes, under write_acks, the voters find the master demoted and do not know what came next.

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

func TestDemotedMasterIsNotRestoredWhileItsSuccessorMayHaveWritesAcknowledged(t *testing.T) {
	for name, restarts := range map[string]bool{"it runs on": false, "it restarts as a replica": true} {
		t.Run(name, func(t *testing.T) {
			script(t, oneAck(2), func(p *play) {
				leader := p.switchOverUntil(p.first.isMaster)
				p.partition(leader.host, p.first.host, p.second.host)
				if restarts {
					p.master.savedMaster = p.first.addr()
					p.master.restart(fromSnapshot)
				}
				before := p.history.counts.acknowledged
				p.run(15 * time.Second)
				p.require(p.history.counts.acknowledged > before, "the successor had no write acknowledged")
				p.partition(leader.host)
				p.run(15 * time.Second)
				p.partition()
				p.within(recoveryBound, p.converged)
				p.must(p.lostWrite(p.group))
			})
		})
	}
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
