package sim

import (
	"flag"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

var partitionSeeds = flag.Uint64("partitions", 150, "how many seeds to run with a leader that is cut off")

// TestLeaderCutOffAtItsPromotion parts a leader from the other voters when it has just promoted a node, and then
// moves the nodes between the two sides. The usual seeds hardly ever meet that moment.
func TestLeaderCutOffAtItsPromotion(t *testing.T) {
	t.Parallel()
	var logf func(string, ...any)
	if *partitionSeeds == 1 {
		logf = t.Logf
	}
	for seed := *firstSeed; seed < *firstSeed+*partitionSeeds; seed++ {
		w := newWorld(seed, partitionLayout(rand.New(rand.NewPCG(seed, 0))), logf)
		w.trace("%+v", w.layout)
		w.history.keepEvents = true
		g := w.groups[0]
		p := &play{world: w, t: t, group: g, master: g.nodes[0], first: g.nodes[1], second: g.nodes[len(g.nodes)-1]}
		p.within(recoveryBound, w.introduced)
		p.run(downAfter + w.upTo(downAfter))
		p.moveNodesAround(p.promoteSomehow())
		err := w.await(recoveryBound, w.converged)
		if err == nil {
			err = w.lostWrite(g)
		}
		if err == nil {
			err = w.await(recoveryBound, p.acknowledges())
		}
		if err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
	}
}

func partitionLayout(r *rand.Rand) layout {
	l := usualLayout()
	l.voters, l.replicas, l.observers = pick(r, 3, 3, 3, 5), pick(r, 2, 2, 3), pick(r, 0, 0, 1)
	l.settings.WriteAcks, l.settings.RequireMajority = pick(r, 1, 1, 2), r.IntN(4) == 0
	l.settings.FailoverTimeout = 20 * time.Second
	if r.IntN(2) == 0 {
		l.settings.DownAfter, l.settings.QuickDetection = 3500*time.Millisecond, r.IntN(3) > 0
	}
	return l
}

// promoteSomehow returns the leader of a switchover or a failover, within moments of its promotion.
func (p *play) promoteSomehow() *sentinel {
	if p.chance(0.5) {
		p.must(p.sentinels[0].failover(p.group, p.first.addr()))
	} else {
		p.partition(p.master.host)
	}
	p.when(func() bool { return slices.ContainsFunc(p.group.nodes[1:], (*node).isMaster) })
	p.run(pick(p.rand, 0, p.upTo(5*p.latency)))
	return p.leader()
}

func (p *play) moveNodesAround(leader *sentinel) {
	const rounds = 4
	restartIn := p.rand.IntN(rounds + 1)
	for round := range rounds {
		side := []*host{leader.host}
		for _, n := range p.group.nodes {
			promoted := round == 0 && n != p.master && n.isMaster()
			if (promoted && p.chance(0.9)) || p.chance(0.35) {
				p.trace("%s is on the leader's side", n.ip)
				side = append(side, n.host)
			}
		}
		if other := pick(p.rand, p.sentinels...); p.chance(0.3) {
			p.trace("%s is on the leader's side", other.ip)
			side = append(side, other.host)
		}
		p.trace("%s is cut off", leader.ip)
		p.partition(side...)
		if round == restartIn {
			pick(p.rand, p.group.nodes...).restart(pick(p.rand, fromSnapshot, fromSnapshot, fromLog))
		}
		p.run(time.Second + p.upTo(pick(p.rand, 2*time.Second, 8*time.Second)))
	}
	p.trace("all faults end")
	p.partition()
}
