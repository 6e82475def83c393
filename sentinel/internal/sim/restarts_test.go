package sim

import (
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
