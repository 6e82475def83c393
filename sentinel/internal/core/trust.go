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
	// acceptedRunID is a process of the master's that is no longer compared with the replicas. reopenedRunID is one
	// that is compared all the same, because it is still empty and a copy has turned up.
	acceptedRunID, reopenedRunID string
	// awaySince is when the master was first found down since it last passed its check, or zero.
	awaySince instant
	// stillEmpty is true from a restart with no keys until the master has one.
	stillEmpty bool
	// owedHistory, unless empty, is the history that a new master must continue, or data is lost.
	owedHistory string
	// unannounced is true from a change of master, or its restart, until a majority has confirmed it.
	unannounced bool
	// doubtedIP is where the master's name led when it seemed to be out of date.
	doubtedIP string
	// leftRunID is a master that was serving when its name moved away at leftAt. It is empty once one has passed its check.
	leftRunID string
	leftAt    instant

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
	if !g.checkHistory() || !g.knowsConfig || g.masterNameMayLeadToPredecessor() || !g.nameLeadsToElected() {
		return
	}
	down := master.sdownSince != 0 && !g.c.tilted() && !master.refuses(cannotSave)
	if down || !g.peersAllowTraffic() {
		return
	}
	g.noteLosses()
	g.checkSince, g.awaySince, g.restarted, master.unsynced = 0, 0, false, false
	g.upAt, g.seen, g.unseenFor = g.c.now, true, 0
	g.record.troubleSince, g.doubtedIP, g.leftRunID = 0, "", ""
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

// confirmReplicas lets a new or restarted replica acknowledge writes once a majority has confirmed the
// configuration. The leader of a failover detaches the replicas from the old master, but a restart
// undoes that, and a proxy that is cut off with both would have writes acknowledged and then lost.
// A stock Sentinel undoes it too, so beside one the same goes for a replica that may have had another master.
func (g *group) confirmReplicas() {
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
		g.keepPolling(since)
	}
}

// confirmMaster lets the replicas acknowledge a new master's writes once a majority has heard of it. One that has not
// may keep the old master in a later epoch, and so may a leader that holds an open vote.
func (g *group) confirmMaster() {
	if !g.unannounced || !g.strict() {
		return
	}
	since := max(g.switchedAt, g.master.restartedAt)
	confirming := g.count(func(p *peer) bool { return p.agrees(since) && !p.standing.Unresolved })
	g.unannounced = g.voters() > 0 && (confirming < g.majority() || g.unresolved())
	if g.unannounced {
		g.keepPolling(since)
	}
}

func (g *group) keepPolling(since instant) {
	c := g.c
	g.wantPolls(since)
	if c.periodic(g.pollsWantedAfter, c.backoff(since, urgentPollPeriod, answerPatience)) {
		g.wantPolls(c.now)
	}
}

func (g *group) replacementUnderWay() bool {
	if f := g.failover; f != nil && f.kind != planned && f.kind != reaffirming {
		return true
	}
	return slices.ContainsFunc(g.peers, func(p *peer) bool { return p.backed && p.leading() })
}

// doubt fences the master on a sign that a stock Sentinel may be replacing it.
func (g *group) doubt(limit time.Duration) {
	if !g.settings.FastProbes || g.hold != nil || g.repointingSince != 0 || !g.hasStockPeer() {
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
