package core

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

const (
	// A stock Sentinel forces a failover without stopping the old master. At a sign of that, the master
	// gets no traffic until the stock peers deny it, but for no longer than briefDoubt after a replica has
	// closed its links, or longDoubt after one has turned master.
	briefDoubt = 100 * time.Millisecond
	longDoubt  = 2 * time.Second
	// maxFence bounds the fence for a peer that says it is promoting and never finishes.
	maxFence = 5 * time.Second
	// uptimeRounding allows for the whole seconds in which INFO gives times.
	uptimeRounding = 2 * time.Second
)

// trust holds the check that a master must pass before it gets traffic: after a promotion, an outage, a
// restart, or a stall of this process. The check covers its role, its data, and the peers' view.
type trust struct {
	// checkSince is nonzero while the master must be checked, by answers no older than that.
	checkSince instant
	// checkPeers is false when the configuration has only just come from its leader.
	checkPeers bool
	// restarted is true if the master is another process than the one that was last trusted.
	restarted bool
	// behindSince is nonzero while a replica has data that the master has come back without.
	behindSince instant
	// stillEmpty is true from a restart with no keys until the master has one.
	stillEmpty bool
	// owedHistory, unless empty, is the history that a new master must continue, or data is lost.
	owedHistory string
	// doubtedIP is where the master's name led when it seemed to be out of date.
	doubtedIP string

	doubtSince, doubtUntil instant
	doubtIsLong            bool
}

// recheck withholds traffic until the master and the peers have been asked again.
func (g *group) recheck() {
	g.checkSince, g.checkPeers, g.urgentSince = g.c.now, true, g.c.now
	g.touch()
}

// distrustView drops what was concluded before a stall of this process.
func (g *group) distrustView() {
	if g.joining() {
		return
	}
	switch f := g.failover; {
	case f == nil || f.kind == forced || f.stage >= demoting:
	case f.stage <= electing || f.kind == automatic:
		// Nobody has been promoted, so the epoch is still good if a majority shows its votes again.
		// A new one would cost every voter a save, which may be just what stalls them.
		f.stage, f.stageAt, f.refusedAt, f.detached = min(f.stage, electing), g.c.now, 0, nil
		g.wantPolls(g.c.now)
	default:
		g.abort(abortNotElected, "this process stalled")
	}
	// An answer that waited out the stall may show a vote that has since gone to a later leader.
	g.generation++
	for _, p := range g.peers {
		p.standing.Ballot = Ballot{Down: p.standing.Down && g.failover != nil, Leader: NoLeader}
	}
	g.recheck()
}

func (g *group) stepTrust() {
	master := g.master
	if g.checkSince == 0 {
		return
	}
	if g.checkPeers {
		g.wantPolls(g.checkSince)
	}
	if !master.reachable() || !master.infoSince(g.checkSince) || master.info.IsReplica || master.info.Loading {
		return
	}
	if !g.checkHistory() || !g.knowsConfig || g.masterNameMayLeadToPredecessor() {
		return
	}
	down := master.sdownSince != 0 && !g.c.tilted() && !master.refuses(cannotSave)
	if down || !g.peersAllowTraffic() {
		return
	}
	g.noteLosses()
	g.checkSince, g.restarted, master.unsynced, g.upAt = 0, false, false, g.c.now
	g.record.troubleSince, g.doubtedIP = 0, ""
	g.trustMasterInfo()
	for _, n := range g.replicas() {
		if n.infoAt != 0 && n.info.LinkUp && n.info.History == g.history {
			n.linkedAt, n.unsynced = max(n.linkedAt, n.infoAt), false
		}
	}
	g.discoverReplicas()
	g.touch()
}

// peersAllowTraffic is the part of a check that asks whether the master has been, or is being, replaced.
func (g *group) peersAllowTraffic() bool {
	return !g.checkPeers || (g.peersAnsweredSince(g.checkSince) && !g.replacementUnderWay())
}

// historyAtRisk returns the history of a master that is being replaced because it has restarted.
// Its replicas may have copied it before one of them could be promoted.
func (g *group) historyAtRisk() string {
	demoted := g.master.info.IsReplica && !g.master.detached()
	if g.odownSince != 0 && (g.restarted || demoted) {
		return g.history
	}
	return ""
}

// noteLosses raises the alarm if a master that is about to get traffic lacks data that the group had.
func (g *group) noteLosses() {
	info, now := g.master.info, g.c.now
	switch {
	case g.restarted && info.Keys == 0:
		g.record.lostData(now, lossEmpty)
		g.c.report(g, Warning, "+restarted-empty", g.describe())
		g.stillEmpty = g.countNodes((*node).holdsCopy) == 0
	case g.restarted && info.ParentHistory == g.unsavedHistory && info.ForkOffset < g.unsavedOffset:
		g.record.lostData(now, lossOldSnapshot)
	case g.owedHistory != "" && info.History != g.owedHistory && info.ParentHistory != g.owedHistory:
		g.record.lostData(now, lossOtherHistory)
	}
	g.owedHistory, g.unsavedOffset = "", 0
}

// confirmReplicas lets a new or restarted replica acknowledge writes once a majority has confirmed the
// configuration. The leader of a failover detaches the replicas from the old master, but a restart
// undoes that, and a proxy that is cut off with both would have writes acknowledged and then lost.
func (g *group) confirmReplicas() {
	c := g.c
	if g.settings.WriteAcks == 0 || !g.knowsConfig {
		return
	}
	for _, n := range g.nodes {
		since := n.unconfirmedSince
		if since == 0 {
			continue
		}
		confirming := g.count(func(p *peer) bool { return p.agrees(since) && !p.standing.Unresolved && !p.leading() })
		if g.voters() == 0 || (confirming >= g.majority() && !g.unresolved()) {
			n.unconfirmedSince = 0
			continue
		}
		g.wantPolls(since)
		if c.periodic(g.pollsWantedAfter, c.backoff(since, urgentPollPeriod, answerPatience)) {
			g.wantPolls(c.now)
		}
	}
}

func (g *group) replacementUnderWay() bool {
	if f := g.failover; f != nil && f.kind != planned && f.kind != reaffirming {
		return true
	}
	return slices.ContainsFunc(g.peers, func(p *peer) bool { return p.backed && p.leading() })
}

// checkHistory reports whether the master has the data that it should have, or no replica has more.
func (g *group) checkHistory() bool {
	c := g.c
	// A process that has just started cannot tell a restart by the run ID.
	if !g.restarted && g.upAt != 0 {
		return true
	}
	for _, n := range g.replicas() {
		if !n.infoSince(g.checkSince) && !n.liveness.undialable && n.sdownSince == 0 && !c.due(g.checkSince+answerPatience) {
			return false
		}
		// A replica that is still reading its own disk may turn out to have the only copy.
		loading, emptied := n.info.Loading && n.reachable(), g.restarted && g.master.info.Keys == 0
		if loading && emptied && !c.due(n.infoAt-n.info.Uptime+g.settings.FailoverTimeout) {
			return false
		}
	}
	behind := slices.ContainsFunc(g.replicas(), (*node).hasMoreThanMaster)
	switch {
	case behind && g.behindSince == 0:
		g.behindSince, g.restarted = c.now, true
		c.report(g, Warning, "+lost-history", g.describe())
		g.touch()
	case behind && !c.due(g.behindSince+g.settings.FailoverTimeout):
	case g.behindSince != 0:
		// The replicas have copied the master by now, or nobody can promote them.
		g.behindSince = 0
		g.trustMasterInfo()
		g.touch()
		return false
	default:
		return true
	}
	return false
}

// masterEndangersData reports whether the replicas would lose data by copying the master, which must then
// be replaced at once. Either it has restarted with less than they have. Or it was promoted in place of A
// and has restarted as a replica of A, so it is about to copy A's older data and pass that on.
func (g *group) masterEndangersData() bool {
	if g.behindSince != 0 {
		return true
	}
	master := g.master
	if !g.restarted || !master.info.IsReplica || !master.reachable() || master.infoAskedAt <= g.switchedAt {
		return false
	}
	source := master.source()
	return source != nil && source.servesOtherData() &&
		slices.ContainsFunc(g.replicas(), func(n *node) bool { return n.inHistory() && n.objection() == "" })
}

// servesOtherData reports whether the node was last seen as a master with another history. One that was
// last seen as a replica is no danger: it has nothing to hand out, or has been promoted since.
func (n *node) servesOtherData() bool { return n.infoAt != 0 && !n.info.IsReplica && !n.forked() }

// hasMoreThanMaster reports whether the replica has data that the master lost in a restart.
func (n *node) hasMoreThanMaster() bool {
	g := n.group
	own, master := n.info, g.master.info
	if own.Keys == 0 || own.LinkUp || own.History == master.History {
		return false
	}
	if n.objection() != "" {
		return n.hasBetterCopyThanMaster()
	}
	if !g.restarted && master.Uptime > own.LinkDownFor+uptimeRounding {
		return false
	}
	if !g.restarted && master.Keys > 0 && master.Uptime > g.settings.FailoverTimeout {
		// The restart was long before this process started. What the master has taken since counts for more.
		return false
	}
	if own.History == master.ParentHistory {
		return own.Offset > master.ForkOffset
	}
	// An append-only file brings back the keys but not the history, and perhaps not the last writes.
	// Those are sure to be on a replica only until one of them has copied the master.
	mayLackWrites := g.settings.WriteAcks > 0 && g.countNodes(func(n *node) bool { return n.info.History == master.History }) == 0
	return n.hasKeysThatMasterLost() || mayLackWrites || g.master.seemsForeign()
}

// hasBetterCopyThanMaster is hasMoreThanMaster for a node that has restarted itself, or is out of date.
func (n *node) hasBetterCopyThanMaster() bool {
	g := n.group
	own, master := n.info, g.master.info
	// A process that did not see the restart knows of it by the history that it has saved.
	restartedUnseen := g.history != "" && master.History != g.history && master.Uptime <= own.Uptime+uptimeRounding
	if !n.holdsCopy() || (!g.restarted && !restartedUnseen) {
		return false
	}
	if own.History == master.ParentHistory {
		// What a deposed master took after its successor's promotion is not data that was lost.
		return own.IsReplica && own.History == g.history && own.Offset > master.ForkOffset
	}
	// With no earlier sight of the master, nothing says that this old copy is better than what it has.
	return n.hasKeysThatMasterLost() && (g.trusted != nil || master.Keys == 0)
}

// hasKeysThatMasterLost compares by the number of keys, where offsets cannot be compared. A node that
// was cut off also has more keys if the master has deleted them since, and must not bring them back.
func (n *node) hasKeysThatMasterLost() bool {
	g := n.group
	before, keys := g.trusted, g.master.info.Keys
	if !g.master.hasFarFewerKeysThan(n) {
		return false
	}
	if before == nil || 2*keys < before.Keys {
		return true
	}
	// The keys may all be newer than the last look at the master.
	return keys == 0 && (slices.ContainsFunc(before.Replicas, n.isAt) || n.linkedAt+uptimeRounding >= g.trustedAt)
}

// doubt fences the master on a sign that a stock Sentinel may be replacing it.
func (g *group) doubt(limit time.Duration) {
	if !g.settings.FastProbes || g.hold != nil || g.repointingSince != 0 ||
		!slices.ContainsFunc(g.peers, func(p *peer) bool { return p.kind == stockPeer }) {
		return
	}
	now := g.c.now
	g.doubtSince, g.doubtUntil = now, max(g.doubtUntil, now+limit)
	g.doubtIsLong = g.doubtIsLong || limit == longDoubt
	g.wantPolls(now)
	g.touch()
}

func (g *group) inDoubt() bool {
	if g.doubtUntil == 0 {
		return false
	}
	undenied := func(p *peer) bool {
		return p.kind == stockPeer && p.askedAt < g.doubtSince && (g.doubtIsLong || !p.absent())
	}
	if g.c.due(g.doubtUntil) || !slices.ContainsFunc(g.peers, undenied) {
		g.doubtUntil, g.doubtIsLong = 0, false
	}
	return g.doubtUntil != 0
}

// fenced reports whether a failover is about to depose a master that still answers.
func (g *group) fenced() bool {
	if f := g.failover; f != nil && (f.kind == forced || f.kind == automatic) && f.stage > electing {
		return true
	}
	return g.inDoubt() || slices.ContainsFunc(g.peers, func(p *peer) bool {
		return p.work == WorkPromoting && p.working() && !g.c.due(p.workSince+maxFence)
	})
}

func (g *group) masterState() topology.MasterState {
	switch {
	case g.joining() || !g.knowsConfig:
		return topology.MasterUnknown
	case g.masterServesUnchecked() && !g.fenced():
		return topology.MasterUp
	case g.master.liveness.undialable || (g.master.sdownSince != 0 && !g.master.reachable()):
		return topology.MasterDown
	case g.checkSince != 0 && g.upAt == 0 && g.behindSince == 0:
		return topology.MasterUnknown
	case g.checkSince != 0 || g.fenced():
		return topology.MasterFenced
	}
	return topology.MasterUp
}
