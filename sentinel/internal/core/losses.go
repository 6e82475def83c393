package core

import "slices"

// This file judges what a master has come back with. A stock Sentinel keeps any master that answers, so one is
// replaced only if that is sure to lose less than keeping it would.

// emptyLogSize is a little more than the size of a new append-only file.
const emptyLogSize = 100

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
	behind := !g.masterIsAccepted() && slices.ContainsFunc(g.replicas(), (*node).hasMoreThanMaster)
	if behind && g.behindSince != 0 && c.due(g.behindSince+g.settings.FailoverTimeout) {
		// Nobody can promote the replica.
		g.acceptMaster()
		behind = false
	}
	switch {
	case behind && g.behindSince == 0:
		if !g.seen && !g.peersAnsweredSince(g.checkSince) {
			// One of them may know that the master was promoted as it is.
			return false
		}
		g.behindSince, g.restarted = c.now, true
		c.report(g, Warning, "+lost-history", g.describe())
		g.touch()
	case behind:
	case g.behindSince != 0:
		g.behindSince = 0
		g.touch()
	default:
		return true
	}
	return false
}

// acceptMaster ends the comparison of the master's present process with the replicas.
func (g *group) acceptMaster() { g.acceptedRunID, g.reopenedRunID = g.master.info.RunID, "" }

// masterIsAccepted reports whether one of our processes has settled on the master's present process, whatever it
// lacks, and so sends it writes. A leader has compared it with the others, or had an operator's word. A stock one
// may have overlooked a loss, and accepts nothing.
func (g *group) masterIsAccepted() bool {
	runID := g.master.info.RunID
	if runID == g.reopenedRunID {
		return false
	}
	if slices.ContainsFunc(g.peers, func(p *peer) bool { return p.agrees(g.switchedAt) && p.standing.Accepted == runID }) {
		g.acceptMaster()
	}
	return runID == g.acceptedRunID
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
	own, master, fit := n.info, g.master.info, n.objection() == ""
	if !n.holdsCopy() || own.LinkUp || own.History == master.History || !n.sawMasterRestart(fit) {
		return false
	}
	history, offset := own.History, own.Offset
	if n.tookOver {
		// A leader has just promoted it, and has yet to say so.
		history, offset = own.ParentHistory, own.ForkOffset
	}
	fedByMaster := history == g.history && (own.IsReplica || n.tookOver)
	switch {
	case master.AppendOnly:
	case g.masterHasOvertaken(offset):
		return false
	case history == master.ParentHistory:
		// What a deposed master took after its successor's promotion is not data that was lost.
		return offset > master.ForkOffset && (fit || fedByMaster)
	case fedByMaster && g.knows(master.ParentHistory):
		// The master's snapshot is from before the history that the replica has.
		return true
	case master.LoadedKeys > 0 && n.shownOffset() > 1 && g.master.isAheadOf(n):
		// The master's snapshot is the later one, whatever the numbers of keys suggest.
		return false
	}
	return (fit && n.isSaferThanMaster()) || (g.master.hasFarFewerKeysThan(n) && g.masterLostKeysOf(n))
}

// masterHasOvertaken reports whether a master that has restarted from a snapshot has since taken more than it lost,
// which was all up to an offset. Hellos and pings move its offset too, so it must have taken a write. Acknowledged
// writes are not weighed by their size.
func (g *group) masterHasOvertaken(offset int64) bool {
	master := g.master.info
	lostSome := master.ParentHistory != "" && master.ForkOffset < offset
	return lostSome && master.Unsaved && master.Offset > offset && g.settings.WriteAcks == 0
}

// holdsCopy reports whether the node has some of the group's data, however old. An append-only file keeps no
// replication ID, so a node that has loaded one is known only by its past, or by whom it follows.
func (n *node) holdsCopy() bool {
	ours := n.place().known() || n.follows() || n.detached() || n.fedAt() != 0
	return !n.isMaster() && n.mayBeMaster() && n.info.Keys > 0 && ours
}

// sawMasterRestart reports whether the master has restarted since the node last copied it. A process that has
// just started must infer that from their ages.
func (n *node) sawMasterRestart(fit bool) bool {
	g, master := n.group, n.group.master.info
	switch {
	case master.Keys > 0 && g.lostSightOfMaster() && !g.masterHasNoAckedWrite():
		// The others may have let the master serve all the while.
		return false
	case g.restarted:
		return true
	case master.History == g.savedHistory:
		// A restart begins a new history, so an earlier process has already let this one serve.
		return false
	case master.Keys > 0 && master.Uptime > g.settings.FailoverTimeout:
		// What the master has taken since counts for more.
		return false
	case fit:
		return master.Uptime <= n.info.LinkDownFor+uptimeRounding
	}
	return g.history != "" && master.History != g.history && master.Uptime <= n.info.Uptime+uptimeRounding
}

// isSaferThanMaster decides between a fit replica and a master whose offset is unknown. If the replica was fed
// until the restart, promoting it costs no more than any failover, so a suspicion is reason enough.
func (n *node) isSaferThanMaster() bool {
	g, master := n.group, n.group.master
	// Acknowledged writes are sure to be on a replica only until one of them has copied the master.
	if g.masterHasNoAckedWrite() {
		return true
	}
	endedAt := master.infoAt - master.info.Uptime
	if g.seen {
		endedAt = g.upAt
	}
	fed := n.linkedAt+uptimeRounding >= endedAt && n.hasReached(g.progress.settled)
	cameBackBare := master.hasFarFewerKeysThan(n) && !g.masterHasItsFiles()
	return fed && (cameBackBare || g.logHasShrunk() || master.seemsForeign())
}

// masterHasNoAckedWrite reports whether write_acks has let no write be acknowledged since the master's restart.
func (g *group) masterHasNoAckedWrite() bool {
	return g.settings.WriteAcks > 0 && g.countNodes(func(n *node) bool { return n.info.History == g.master.info.History }) == 0
}

func (g *group) logHasShrunk() bool {
	return g.master.info.AppendOnly && g.master.info.LogSize < g.logSize
}

// logMayHaveBeenRewritten reports whether a rewrite that this process was not there to see may explain a short log.
func (g *group) logMayHaveBeenRewritten() bool {
	// A node shows no size for the empty base that it has made itself.
	before, now := max(g.trusted.LogBaseSize, emptyLogSize), max(g.master.info.LogBaseSize, emptyLogSize)
	return g.lostSightOfMaster() && now != before
}

// lostSightOfMaster reports whether this process was cut off or stalled while the master may have served.
func (g *group) lostSightOfMaster() bool { return g.unseenFor > 2*g.settings.DownAfter+uptimeRounding }

// masterHasItsFiles reports whether a master that has restarted has loaded a log or a snapshot which, for all that
// is known, is its latest.
func (g *group) masterHasItsFiles() bool {
	before, now := g.trusted, g.master.info
	switch {
	case now.AppendOnly:
		return now.LogSize > max(emptyLogSize, g.logSize/2)
	case before == nil:
		return now.ParentHistory != "" || now.LoadedKeys > 0
	case 2*now.LoadedKeys > before.Keys:
		return true
	case now.ParentHistory == "" && len(before.Replicas) == 0:
		// A master without replicas may drop its backlog, and then saves no history.
		return now.LoadedKeys > 0
	}
	return now.ParentHistory == before.History && now.ForkOffset >= before.Offset
}

// masterLostKeysOf reports whether a master with few keys has lost the others. They may as well have expired or
// been deleted, and a node that was cut off must not bring them back.
func (g *group) masterLostKeysOf(n *node) bool {
	before, now := g.trusted, g.master.info
	loadedSome := now.LoadedKeys > 0 || (now.AppendOnly && now.Keys > 0)
	switch {
	case g.masterHasItsFiles():
		return false
	case loadedSome && (n.fedAt() == 0 || n.isStale()):
		// The files may be old, but nothing shows the node's data to be newer.
		return false
	case before == nil:
		return now.Keys == 0
	case before.Keys > 0:
		return 2*now.Keys < before.Keys
	}
	// The node's keys may all be newer than the last look at the master.
	older := n.info.History == before.History && n.info.Offset <= before.Offset
	fed := slices.ContainsFunc(before.Replicas, n.isAt) || n.fedAt()+uptimeRounding >= g.trustedAt
	return now.Keys == 0 && fed && !older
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
	loaded, unsaved := g.placeOf(info.ParentHistory, info.ForkOffset), g.placeOf(g.unsavedHistory, g.unsavedOffset)
	switch {
	case g.restarted && info.Keys == 0 && !g.masterHasItsFiles():
		g.record.lostData(now, lossEmpty)
		g.c.report(g, Warning, "+restarted-empty", g.describe())
		g.stillEmpty = g.countNodes((*node).holdsCopy) == 0
	case g.restarted && g.logHasShrunk() && !g.logMayHaveBeenRewritten():
		g.record.lostData(now, lossShortLog)
	case g.restarted && !info.AppendOnly && info.ParentHistory != "" && loaded.compare(unsaved) < 0:
		g.record.lostData(now, lossOldSnapshot)
	case g.owedHistory != "" && info.History != g.owedHistory && info.ParentHistory != g.owedHistory:
		g.record.lostData(now, lossOtherHistory)
	}
	g.owedHistory = ""
	if g.restarted {
		g.unsavedHistory = ""
	}
}
