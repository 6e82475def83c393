package core

import "slices"

// An election settles on a process, and the configuration holds only its name. While DNS is late, that name may lead
// to another process: here and not at the leader, or at first at the leader alone. The run ID decides.

// peerServes reports whether a peer has said, during the check, that it serves a process which a leader accepted.
func (g *group) peerServes(is func(runID string) bool) bool {
	return g.checkSince != 0 && slices.ContainsFunc(g.peers, func(p *peer) bool {
		return p.agrees(g.checkSince) && p.answered() && p.standing.ServesAccepted && is(p.standing.Accepted)
	})
}

func (g *group) peerServesAnother() bool {
	return g.peerServes(func(runID string) bool { return runID != g.master.info.RunID })
}

// nameLeadsToElected is the part of a check that keeps traffic from a deposed master which has its successor's former IP.
func (g *group) nameLeadsToElected() bool {
	own := g.master.info.RunID
	switch {
	case isLiteral(g.master.addr.Host) || g.configEpoch == 0 || own == g.acceptedRunID:
		return true
	case g.electedRunsElsewhere():
		return false
	case g.peerServes(func(runID string) bool { return runID == own }):
		g.acceptMaster()
		return true
	case g.peerServesAnother():
		g.keepPolling(g.checkSince)
		return false
	}
	return g.peersAnsweredSince(g.checkSince)
}

// renameMaster takes a new epoch's address, which seems to be the present master's. Another name may only seem so.
func (g *group) renameMaster(addr Addr) {
	before := g.master.addr
	g.master.preferAddr(addr)
	if g.master.addr != before && !isLiteral(addr.Host) {
		g.acceptedRunID = ""
		g.recheck()
	}
}

// leaveMaster remembers a master that loses its name while it serves. It may have been promoted under a name that
// was out of date, and then has writes that no other node has.
func (g *group) leaveMaster() {
	if master := g.master; master.reachable() && g.trusted != nil && g.trusted.RunID == master.info.RunID && !g.peerServesAnother() {
		g.leftRunID, g.leftAt = master.info.RunID, g.c.now
	}
	g.recheck()
}

// leftMaster returns the node at which that master has turned up again, or nil.
func (g *group) leftMaster() *node {
	for _, n := range g.nodes {
		if g.leftRunID != "" && n.reachable() && n.info.RunID == g.leftRunID {
			return n
		}
	}
	return nil
}

// misnamedMaster returns the node under whose name the master still runs, or nil. A process that never saw the
// master has its run ID from the peers. Under write_acks the witnesses decide, as ever.
func (g *group) misnamedMaster() *node {
	if isLiteral(g.master.addr.Host) || g.settings.WriteAcks > 0 {
		return nil
	}
	for _, n := range g.replicas() {
		if !n.mayBeMaster() || n.info.IsReplica || n.info.RunID == "" {
			continue
		}
		accepted := func(p *peer) bool { return p.agrees(g.switchedAt) && p.standing.Accepted == n.info.RunID }
		if n.info.RunID == g.leftRunID || (!g.seen && slices.ContainsFunc(g.peers, accepted)) {
			return n
		}
	}
	return nil
}

// awaitsLeftMaster reports whether to wait for DNS to find that master, rather than promote a node that it never fed.
func (g *group) awaitsLeftMaster(best *node) bool {
	return g.leftRunID != "" && g.leftMaster() == nil && !best.inHistory() && g.behindSince == 0 &&
		!g.c.due(g.leftAt+g.namePatience())
}

// electedRunsElsewhere reports whether the name has moved from the elected process to one that ran beside it.
func (g *group) electedRunsElsewhere() bool {
	master := g.master
	if n := g.leftMaster(); n != nil && n.follows() {
		// Another voter has demoted it, so there is nothing left to wait for.
		return false
	}
	return g.leftRunID != "" && g.leftRunID == g.acceptedRunID && master.info.RunID != g.leftRunID &&
		master.infoAt-master.info.Uptime < g.trustedAt && !g.c.due(g.leftAt+g.namePatience())
}
