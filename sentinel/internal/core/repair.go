package core

import (
	"slices"
	"time"
)

// repointState is a replica's progress towards a newly promoted head.
type repointState uint8

const (
	repointWaiting repointState = iota
	repointSent
	repointSyncing
	repointDone
)

// reorderGap keeps an order that has no effect from being repeated in a tight loop.
const reorderGap = time.Second

// stepRepair makes every node follow the head, as long as the head is beyond doubt.
func (m *master) stepRepair() {
	c := m.c
	if m.repointingSince != 0 && m.head.sdownSince != 0 {
		// The next failover must not wait for replicas to reach a dead node.
		m.endRepointing()
	}
	if !c.cfg.Voter || m.checkSince != 0 || m.head.info.IsReplica || m.failover != nil {
		return
	}
	if m.repointingSince != 0 {
		m.stepRepointing()
		return
	}
	if m.hold != nil || c.tilted() {
		return
	}
	for _, n := range m.replicas() {
		if n.follows() || n.foreign || !n.reachable() || n.info.Loading || n.busy() {
			n.astraySince = 0
			continue
		}
		if n.astraySince == 0 {
			n.astraySince = c.now
		}
		if c.due(n.orderedAt+reorderGap) && m.mayCorrect(n) {
			n.correct()
		}
	}
}

func (n *node) correct() {
	if n.info.IsReplica {
		n.emit(Notice, "+fix-slave-config")
	} else {
		n.emit(Notice, "+convert-to-slave")
	}
	n.replicaOf(n.m.c.shown(n.m.head.addr))
}

// mayCorrect reports whether a stray node is certainly not part of a failover unknown to this
// process. One that the last failover left behind is corrected as soon as a majority confirms the
// configuration. Any other gets the time that a stock Sentinel gives it.
func (m *master) mayCorrect(n *node) bool {
	c := m.c
	since := n.astraySince
	if !n.deposed && !n.detached() && (!n.info.IsReplica || !c.same(n.info.Master, m.formerAddr)) {
		if since += m.strayGuard(n); !c.due(since) {
			return false
		}
	}
	// The peers are asked afresh each period for as long as the node is left alone.
	period := c.backoff(since, answerPatience, c.timers.AskPeriod) + m.slowestRoundTrip()*2
	since += (c.now - since) / (2 * period) * (2 * period)
	c.due(since + 2*period)
	if !n.toldSince(since) || !m.head.toldSince(since) || !m.peersAnsweredSince(since) {
		return false
	}
	if slices.ContainsFunc(m.peers, func(p *peer) bool { return p.leading() || (p.working() && n.info.IsReplica) }) {
		return false
	}
	confirming := m.count(func(p *peer) bool { return p.agrees(since) && (!m.strict() || !p.standing.Unresolved) })
	if confirming >= m.majority() && (!m.strict() || !m.unresolved()) {
		return true
	}
	return !m.leased() && c.due(n.astraySince+m.strayGuard(n))
}

func (m *master) strayGuard(n *node) time.Duration {
	if n.info.IsReplica {
		return m.settings.FailoverTimeout
	}
	return 4 * m.c.timers.PublishPeriod
}

func (m *master) slowestRoundTrip() time.Duration {
	var slowest time.Duration
	for _, p := range m.peers {
		slowest = max(slowest, p.roundTrip)
	}
	return slowest
}

// stepRepointing moves the replicas to the head that this process has promoted, at most
// parallel-syncs at a time. The deposed head does not wait its turn: it may be taking writes.
func (m *master) stepRepointing() {
	c := m.c
	timedOut := c.due(m.repointingSince + m.settings.FailoverTimeout)
	syncing, remaining := 0, 0
	for _, n := range m.replicas() {
		n.trackRepoint()
		if n.repoint == repointSent || n.repoint == repointSyncing {
			syncing++
		}
	}
	for _, n := range m.replicas() {
		if n.repoint == repointDone || n.foreign || !n.reachable() {
			continue
		}
		switch {
		case n.repoint != repointWaiting:
		case n.deposed:
			n.repoint = repointDone
			n.correct()
			continue
		case timedOut:
			n.emit(Notice, "+slave-reconf-sent-be")
			n.replicaOf(c.shown(m.head.addr))
		case syncing < m.settings.ParallelSyncs:
			syncing++
			n.repoint, n.repointAt = repointSent, c.now
			n.emit(Notice, "+slave-reconf-sent")
			n.replicaOf(c.shown(m.head.addr))
		}
		remaining++
	}
	if remaining > 0 && timedOut {
		m.emit("+failover-end-for-timeout")
	}
	if remaining == 0 || timedOut {
		m.emit("+failover-end")
		m.endRepointing()
	}
}

func (n *node) trackRepoint() {
	c := n.m.c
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

func (m *master) endRepointing() {
	m.repointingSince = 0
	for _, n := range m.nodes {
		n.repoint = repointWaiting
	}
	m.touch()
}
