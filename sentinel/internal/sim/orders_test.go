package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// In these scenes a leader's order is held up on an open link, and arrives when the others have chosen another master.

func defaultTiming(writeAcks int) func(*layout) {
	return func(l *layout) {
		l.settings.DownAfter, l.settings.QuickDetection, l.settings.WriteAcks = 3500*time.Millisecond, true, writeAcks
	}
}

func (p *play) others(leader *sentinel) []*sentinel {
	return slices.DeleteFunc(slices.Clone(p.sentinels), func(s *sentinel) bool { return s == leader })
}

// keepsItsRole heals the network as soon as one of the nodes has served the majority for a moment.
func (p *play) keepsItsRole(leader *sentinel, nodes ...*node) {
	p.t.Helper()
	other := p.others(leader)[0]
	p.when(func() bool {
		return other.routes[p.group.name].Epoch > 1 && slices.Contains(nodes, other.target(p.group))
	})
	n := other.target(p.group)
	p.run(300 * time.Millisecond)
	kept := slices.Clone(n.writes)
	p.partition()
	p.run(2 * time.Second)
	p.within(recoveryBound, p.converged)
	p.keeps(n, kept)
	p.must(p.serves(n)())
	p.must(p.lostWrite(p.group))
}

func TestLateOrderDoesNotWipeALaterMaster(t *testing.T) {
	for name, writeAcks := range map[string]int{"by default": 0, "under write_acks": 1} {
		t.Run(name, func(t *testing.T) {
			script(t, defaultTiming(writeAcks), func(p *play) {
				leader := p.switchOverUntil(p.first.isMaster)
				p.partition(leader.host, p.first.host)
				p.keepsItsRole(leader, p.master, p.second)
			})
		})
	}
}

func TestVoterRecallsItsOrderWhenItHearsOfALaterMaster(t *testing.T) {
	script(t, defaultTiming(0), func(p *play) {
		leader := p.switchOverUntil(p.first.isMaster)
		leader.blindTo = p.second.host
		p.within(downAfter, p.serves(p.first))
		p.run(200 * time.Millisecond)
		p.first.lost, p.master.lost = true, true
		p.when(p.second.isMaster)
		p.run(200 * time.Millisecond)
		p.first.lost, p.master.lost = false, false
		p.keepsItsRole(leader, p.second)
	})
}

func TestLateOrderDoesNotWipeAMasterThatWasKept(t *testing.T) {
	script(t, defaultTiming(1), func(p *play) {
		p.partition(p.master.host)
		p.when(func() bool { return p.first.isMaster() || p.second.isMaster() })
		leader, promoted := p.leader(), p.first
		if p.second.isMaster() {
			promoted = p.second
		}
		p.partition(leader.host, promoted.host, p.master.host)
		p.when(func() bool { return leader.saw("+promoted-slave") })
		p.partition(leader.host, promoted.host)
		p.keepsItsRole(leader, p.master)
	})
}

func (n *node) loseUnsentMessages() {
	for _, c := range n.subscribers {
		for i := range c.toClient.packets {
			c.toClient.packets[i].message = &core.Message{}
		}
	}
}

func TestDeposedLeaderDoesNotRepeatItsOrderOnANewLink(t *testing.T) {
	script(t, func(l *layout) { l.settings.DownAfter, l.settings.WriteAcks = 10*time.Second, 1 }, func(p *play) {
		leader := p.switchOverUntil(p.first.isMaster)
		p.partition(leader.host, p.first.host)
		p.within(6*time.Second, p.acknowledges())
		kept := slices.Clone(p.second.writes)
		// The hellos that have waited on its open link would tell the leader in time, unless TCP resent them later.
		p.second.loseUnsentMessages()
		p.partition(leader.host, p.first.host, p.second.host)
		p.run(time.Second)
		p.keeps(p.second, kept)
	})
}

func TestVoterRecallsItsOrderWhenItIsAskedToVote(t *testing.T) {
	script(t, defaultTiming(0), func(p *play) {
		former := p.switchOverUntil(p.first.isMaster)
		former.blindTo = p.second.host
		p.within(downAfter, p.serves(p.first))
		p.run(200 * time.Millisecond)
		for _, s := range p.sentinels {
			s.events = nil
		}
		p.first.lost, p.master.lost = true, true
		p.when(func() bool { return p.leader() != nil })
		if p.leader() == former {
			return
		}
		p.run(2 * p.latency)
		former.lost = true
		p.when(p.second.isMaster)
		p.run(200 * time.Millisecond)
		p.first.lost, p.master.lost = false, false
		p.when(func() bool { return p.others(former)[0].target(p.group) == p.second })
		kept := slices.Clone(p.second.writes)
		former.lost = false
		p.partition()
		p.run(2 * time.Second)
		p.within(recoveryBound, p.converged)
		p.keeps(p.second, kept)
		p.must(p.serves(p.second)())
	})
}
