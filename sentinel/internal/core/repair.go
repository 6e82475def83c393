package core

import (
	"cmp"
	"slices"
	"time"
)

// repointState is a replica's progress towards a newly promoted master.
type repointState uint8

const (
	repointWaiting repointState = iota
	repointSent
	repointSyncing
	repointDone
)

// reorderGap keeps an order that has no effect from being repeated in a tight loop.
const reorderGap = time.Second

// stepRepair makes every node follow the master. It waits while the master is being checked, because
// replicas would copy whatever that one has.
func (g *group) stepRepair() {
	c := g.c
	if g.repointingSince != 0 && g.master.sdownSince != 0 {
		// The next failover must not wait for replicas to reach a dead node.
		g.endRepointing()
	}
	if !c.cfg.Voter || g.checkSince != 0 || g.master.info.IsReplica || g.failover != nil {
		return
	}
	if g.repointingSince != 0 {
		g.stepRepointing()
		return
	}
	if g.hold != nil || c.tilted() || c.stopping {
		return
	}
	g.endStuckFailover()
	for _, n := range g.replicas() {
		if n.follows() || n.foreign || !n.reachable() || n.info.Loading || n.busy() {
			n.misplacedSince = 0
			continue
		}
		if n.misplacedSince == 0 {
			n.misplacedSince = c.now
		}
		if c.due(n.orderedAt+reorderGap) && g.mayCorrect(n) {
			n.correct()
		}
	}
}

// endStuckFailover gives the master its writes back if its own FAILOVER has waited down_after for a replica.
// One that a stock leader has ordered is left to that leader.
func (g *group) endStuckFailover() {
	master := g.master
	limit := master.failingOverSince + g.settings.DownAfter
	if !master.info.FailingOver || !g.c.due(limit) || !master.infoSince(limit) || !g.peersAnsweredSince(limit) {
		return
	}
	master.failingOverSince = g.c.now
	if !slices.ContainsFunc(g.peers, (*peer).leading) {
		g.c.report(g, Warning, "+failover-stuck", g.describe())
		g.c.send(&master.cmd, Request{Op: OpAbortFailover})
	}
	g.touch()
}

func (n *node) correct() {
	if n.info.IsReplica {
		n.emit(Notice, "+fix-slave-config")
	} else {
		n.emit(Notice, "+convert-to-slave")
		n.sweepBy(n.group.c.now)
	}
	n.replicaOf(n.group.c.shown(n.group.master.addr))
}

// mayCorrect reports whether a node that does not follow the master may be ordered to. It could be part of
// a failover that this process has not heard of yet. So one that the last failover left behind waits for a
// majority to confirm the configuration, and any other first waits as long as under a stock Sentinel.
func (g *group) mayCorrect(n *node) bool {
	c := g.c
	since := n.misplacedSince
	leftBehind := n.deposed || n.detached() || (n.info.IsReplica && n.followsFormerMaster())
	if !leftBehind {
		since += g.correctionDelay(n)
		if !c.due(since) {
			return false
		}
	}
	// The peers are asked afresh each period for as long as the node is left alone.
	period := c.backoff(since, answerPatience, c.timers.AskPeriod) + g.slowestRoundTrip()*2
	since += (c.now - since) / (2 * period) * (2 * period)
	c.due(since + 2*period)
	if !n.infoSince(since) || !g.master.infoSince(since) || !g.peersAnsweredSince(since) {
		return false
	}
	if slices.ContainsFunc(g.peers, func(p *peer) bool { return p.leading() || (p.working() && n.info.IsReplica) }) {
		return false
	}
	confirming := g.count(func(p *peer) bool { return p.agrees(since) && (!g.strict() || !p.standing.Unresolved) })
	if confirming >= g.majority() && (!g.strict() || !g.unresolved()) {
		return true
	}
	// Without a majority this process may be cut off with a deposed master. Under write_acks it must
	// not give that master a replica, which would acknowledge writes that are lost.
	cutOff := g.count(func(p *peer) bool { return p.agrees(since) }) < g.majority()
	if g.leased() || (cutOff && g.settings.WriteAcks > 0) {
		return false
	}
	return c.due(n.misplacedSince + g.correctionDelay(n))
}

func (n *node) followsFormerMaster() bool {
	former := n.group.node(n.group.formerAddr)
	return former != nil && former.isAt(n.info.Master) || n.group.c.same(n.info.Master, n.group.formerAddr)
}

func (g *group) correctionDelay(n *node) time.Duration {
	if n.info.IsReplica {
		return g.settings.FailoverTimeout
	}
	return 4 * g.c.timers.PublishPeriod
}

func (g *group) slowestRoundTrip() time.Duration {
	var slowest time.Duration
	for _, p := range g.peers {
		slowest = max(slowest, p.roundTrip)
	}
	return slowest
}

// stepRepointing moves the replicas to the master that this process has promoted, at most
// parallel-syncs at a time. The deposed master does not wait its turn: it may be taking writes.
func (g *group) stepRepointing() {
	c := g.c
	// A leader that is shutting down gives all its remaining orders at once.
	timedOut := c.stopping || c.due(g.repointingSince+g.settings.FailoverTimeout)
	syncing, remaining := 0, 0
	for _, n := range g.replicas() {
		n.trackRepoint()
		if n.repoint == repointSent || n.repoint == repointSyncing {
			syncing++
		}
	}
	for _, n := range g.replicas() {
		if n.repoint == repointDone || n.foreign || !n.reachable() {
			continue
		}
		switch {
		case n.repoint != repointWaiting:
		case !g.mayRepoint(n):
		case n.deposed:
			n.repoint = repointDone
			n.correct()
			continue
		case timedOut:
			n.emit(Notice, "+slave-reconf-sent-be")
			n.replicaOf(c.shown(g.master.addr))
		case syncing < g.settings.ParallelSyncs:
			syncing++
			n.repoint, n.repointAt = repointSent, c.now
			n.emit(Notice, "+slave-reconf-sent")
			n.replicaOf(c.shown(g.master.addr))
		}
		remaining++
	}
	if remaining > 0 && timedOut {
		g.emit("+failover-end-for-timeout")
	}
	if remaining == 0 || timedOut {
		g.emit("+failover-end")
		g.endRepointing()
	}
}

// mayRepoint reports whether the leader's own election is ground enough for an order. A later leader closes the
// links that this one had, so a node on a new link may have been through another failover.
func (g *group) mayRepoint(n *node) bool {
	if n.deposed && !n.info.IsReplica && g.strict() && g.unannounced {
		// The others may yet keep this master by reaffirming it, which closes no link.
		return false
	}
	if n.firstInfoAt <= g.repointingSince {
		return true
	}
	n.misplacedSince = cmp.Or(n.misplacedSince, g.c.now)
	return g.mayCorrect(n)
}

func (n *node) trackRepoint() {
	c := n.group.c
	if n.repoint == repointSent && n.follows() && n.infoAskedAt >= n.repointAt {
		n.repoint = repointSyncing
		n.emit(Notice, "+slave-reconf-inprog")
	}
	switch {
	case n.repoint == repointSyncing && n.info.LinkUp:
		n.repoint = repointDone
		n.emit(Notice, "+slave-reconf-done")
	case n.repoint == repointSent && (n.order == orderRefused || c.due(n.repointAt+c.timers.ReplicaReconfTimeout)):
		n.repoint = repointDone
		n.emit(Notice, "-slave-reconf-sent-timeout")
	case n.repoint != repointDone && (n.silent() || (n.repoint == repointSent && n.order == orderNone)):
		n.repoint = repointWaiting
	}
}

func (g *group) endRepointing() {
	g.repointingSince = 0
	for _, n := range g.nodes {
		n.repoint = repointWaiting
	}
	g.touch()
}
