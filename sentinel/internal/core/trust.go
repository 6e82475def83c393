package core

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

const (
	// A sign that a stock Sentinel is forcing a failover fences the head until the stock peers
	// deny it, or for this long: briefDoubt for a lost link, longDoubt for a replica turned master.
	briefDoubt = 100 * time.Millisecond
	longDoubt  = 2 * time.Second
	// maxFence bounds the fence for a peer that says it is promoting and never finishes.
	maxFence = 5 * time.Second
)

// trust is what stands between a head that answers and a head that gets traffic.
type trust struct {
	// checkSince is nonzero while the head must be checked, by answers no older than that.
	checkSince instant
	// checkPeers is false when the configuration has only just come from its leader.
	checkPeers bool
	// restarted is true if the head is another process than the one that was last trusted.
	restarted bool
	// behindSince is nonzero while a replica has data that the head has come back without.
	behindSince instant

	doubtSince, doubtUntil instant
	doubtIsLong            bool
}

// recheck withholds traffic until the head and the peers have been asked again.
func (m *master) recheck() {
	m.checkSince, m.checkPeers, m.urgentSince = m.c.now, true, m.c.now
	m.touch()
}

// distrustView drops what was concluded before a stall of this process.
func (m *master) distrustView() {
	if m.joining() {
		return
	}
	switch f := m.failover; {
	case f == nil || f.kind == forced || f.stage >= demoting:
	case f.stage <= electing || f.kind == automatic:
		// Nobody has been promoted, so the epoch is still good if a majority shows its votes again.
		// A new one would cost every voter a save, which may be just what stalls them.
		f.stage, f.stageAt, f.refusedAt, f.detached = min(f.stage, electing), m.c.now, 0, nil
		m.wantPolls(m.c.now)
	default:
		m.abort(abortNotElected, "this process stalled")
	}
	// An answer that waited out the stall may show a vote that has since gone to a later leader.
	m.generation++
	for _, p := range m.peers {
		p.standing.Ballot = Ballot{Down: p.standing.Down && m.failover != nil, Leader: NoLeader}
	}
	m.recheck()
}

func (m *master) stepTrust() {
	head := m.head
	if m.checkSince == 0 {
		return
	}
	if m.checkPeers {
		m.wantPolls(m.checkSince)
	}
	if !head.reachable() || !head.toldSince(m.checkSince) || head.info.IsReplica || head.info.Loading {
		return
	}
	if !m.checkHistory() || head.sdownSince != 0 && !m.c.tilted() || !m.informed {
		return
	}
	if m.checkPeers && (!m.peersAnsweredSince(m.checkSince) || m.replacementUnderWay()) {
		return
	}
	if m.restarted && head.info.Keys == 0 {
		m.record.emptyAt = m.c.now
		m.c.report(m, Warning, "+restarted-empty", m.describe())
	}
	m.checkSince, m.restarted, head.unsynced, m.upAt = 0, false, false, m.c.now
	m.record.troubleSince = 0
	m.trustHeadInfo()
	for _, n := range m.replicas() {
		if n.infoAt != 0 && n.info.LinkUp && n.info.History == m.history {
			n.linkedAt, n.unsynced = max(n.linkedAt, n.infoAt), false
		}
	}
	m.discoverReplicas()
	m.touch()
}

func (m *master) replacementUnderWay() bool {
	if f := m.failover; f != nil && f.kind != planned && f.kind != reaffirming {
		return true
	}
	return slices.ContainsFunc(m.peers, func(p *peer) bool { return p.backed && p.leading() })
}

// checkHistory reports whether the head has the data that it should have, or no replica has more.
func (m *master) checkHistory() bool {
	c := m.c
	// A process that has just started cannot tell a restart by the run ID.
	if !m.restarted && m.upAt != 0 {
		return true
	}
	for _, n := range m.replicas() {
		if !n.toldSince(m.checkSince) && !n.pulse.undialable && n.sdownSince == 0 && !c.due(m.checkSince+answerPatience) {
			return false
		}
	}
	behind := slices.ContainsFunc(m.replicas(), (*node).hasMoreThanHead)
	switch {
	case behind && m.behindSince == 0:
		m.behindSince, m.restarted = c.now, true
		c.report(m, Warning, "+lost-history", m.describe())
		m.touch()
	case behind && !c.due(m.behindSince+m.settings.FailoverTimeout):
	case m.behindSince != 0:
		// The replicas have copied the head by now, or nobody can promote them.
		m.behindSince = 0
		m.trustHeadInfo()
		m.touch()
		return false
	default:
		return true
	}
	return false
}

// headEndangersData reports whether a replica would lose data by copying the head, which has
// restarted with less, or in an earlier role in which it copies a former master.
func (m *master) headEndangersData() bool {
	if m.behindSince != 0 {
		return true
	}
	head := m.head
	if !m.restarted || !head.info.IsReplica || !head.reachable() || head.infoAskedAt <= m.switchedAt {
		return false
	}
	source := m.node(head.info.Master)
	return source != nil && source.servesOtherData() &&
		slices.ContainsFunc(m.replicas(), func(n *node) bool { return n.inHistory() && n.objection() == "" })
}

// servesOtherData reports whether the node was last seen as a master that does not continue the head.
// One last seen as a replica has nothing to copy, or is a successor of which no word has come yet.
func (n *node) servesOtherData() bool { return n.infoAt != 0 && !n.info.IsReplica && !n.forked() }

// hasMoreThanHead reports whether the replica has data that the head lost in a restart.
func (n *node) hasMoreThanHead() bool {
	m := n.m
	own, head := n.info, m.head.info
	if own.Keys == 0 || own.LinkUp || own.History == head.History || n.objection() != "" {
		return false
	}
	const rounding = 2 * time.Second
	if !m.restarted && head.Uptime > own.LinkDownFor+rounding {
		return false
	}
	if own.History == head.ParentHistory {
		return own.Offset > head.ForkOffset
	}
	// An append-only file brings back the keys but not the history, and perhaps not the last writes.
	// Those are sure to be on a replica only until one of them has copied the head.
	mayLackWrites := m.settings.WriteAcks > 0 && m.countNodes(func(n *node) bool { return n.info.History == head.History }) == 0
	return 2*head.Keys < own.Keys || mayLackWrites || m.head.servesStrangers()
}

// doubt fences the head on a sign that a stock Sentinel may be replacing it.
func (m *master) doubt(limit time.Duration) {
	if !m.settings.Brisk || m.hold != nil || m.repointingSince != 0 ||
		!slices.ContainsFunc(m.peers, func(p *peer) bool { return p.breed == stock }) {
		return
	}
	now := m.c.now
	m.doubtSince, m.doubtUntil = now, max(m.doubtUntil, now+limit)
	m.doubtIsLong = m.doubtIsLong || limit == longDoubt
	m.wantPolls(now)
	m.touch()
}

func (m *master) inDoubt() bool {
	if m.doubtUntil == 0 {
		return false
	}
	undenied := func(p *peer) bool {
		return p.breed == stock && p.askedAt < m.doubtSince && (m.doubtIsLong || !p.absent())
	}
	if m.c.due(m.doubtUntil) || !slices.ContainsFunc(m.peers, undenied) {
		m.doubtUntil, m.doubtIsLong = 0, false
	}
	return m.doubtUntil != 0
}

// fenced reports whether a failover is about to depose a head that still answers.
func (m *master) fenced() bool {
	if f := m.failover; f != nil && (f.kind == forced || f.kind == automatic) && f.stage > electing {
		return true
	}
	return m.inDoubt() || slices.ContainsFunc(m.peers, func(p *peer) bool {
		return p.work == WorkPromoting && p.working() && !m.c.due(p.workSince+maxFence)
	})
}

func (m *master) headState() topology.MasterState {
	switch {
	case m.joining() || !m.informed:
		return topology.MasterUnknown
	case m.head.pulse.undialable || (m.head.sdownSince != 0 && !m.head.reachable()):
		return topology.MasterDown
	case m.checkSince != 0 && m.upAt == 0 && m.behindSince == 0:
		return topology.MasterUnknown
	case m.checkSince != 0 || m.fenced():
		return topology.MasterFenced
	}
	return topology.MasterUp
}
