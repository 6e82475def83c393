package core

import (
	"cmp"
	"slices"
)

// This file chooses a master when no replica is fit in the usual sense. A stock Sentinel promotes any node that
// has restarted, whatever it has come back with. So does this one, but it takes the best of them, and first
// gives the master time to return if that would bring back much more.

// lastResort returns the node to promote when there is no candidate, or nil.
func (g *group) lastResort(insist bool) *node {
	master := g.master
	if master.info.IsReplica && master.unavailability() == "" {
		// If it replicates from a live master, promoting any other would make two.
		if source, live := g.liveSource(); live {
			return source
		}
		return g.safeCopy(g.nodes, insist)
	}
	if master.sdownSince == 0 || (master.refusing() && g.behindSince == 0) {
		return nil
	}
	if g.behindSince == 0 && g.countNodes((*node).isWorthPromoting) == 0 {
		return nil
	}
	return g.safeCopy(g.replicas(), insist)
}

// safeCopy is bestCopy, unless write_acks must wait for a node that is away.
func (g *group) safeCopy(nodes []*node, insist bool) *node {
	best := g.bestCopy(nodes)
	if best != nil && g.mustWaitForWitnesses(best, insist) {
		return g.withoutWitnesses(best)
	}
	return best
}

// isWorthPromoting reports whether the node is a reason to stop waiting for the master, which may yet return
// with all its data, or return empty and wipe every copy.
func (n *node) isWorthPromoting() bool {
	g, info := n.group, n.info
	switch {
	case !n.mayBeMaster():
		return false
	case n.tookOver:
		return true
	case n.deposed || (info.LinkUp && !n.follows()):
		// A former master lacks all that its successor took. A copy of another node is worth what that one is.
		return false
	case n.isLongCutOff():
		return false
	}
	stillBeingFilled := n.infoAt-info.Uptime < g.upAt
	// A master that dies each time that it loads its data has not come back.
	awaySince := cmp.Or(g.awaySince, g.master.sdownSince)
	return (!stillBeingFilled && !n.emptied()) || g.c.due(awaySince+g.settings.FailoverTimeout)
}

// isLongCutOff reports whether the node is stale and has not restarted since. Stock Sentinel passes it over too.
func (n *node) isLongCutOff() bool { return n.isStale() && n.fedAt() > n.infoAt-n.info.Uptime }

// emptied reports whether the node has no keys and no log of their removal, although the master may have had some.
func (n *node) emptied() bool {
	g, before := n.group, n.group.trusted
	if n.info.Keys > 0 || (n.info.LogSize > emptyLogSize && !n.flushed()) {
		return false
	}
	return before == nil || (before.Keys > 0 && (!g.seen || !n.hasReached(before.Offset)))
}

// flushed reports whether a replica has dropped its data for a full sync that then failed. It keeps its replication
// ID, and loses its offset.
func (n *node) flushed() bool { return n.info.LinkDownFor >= 0 && n.hasOnlyAnID() }

// hasOnlyAnID reports whether a replica has neither keys nor an offset to go with its replication ID.
func (n *node) hasOnlyAnID() bool {
	info, before := n.info, n.group.trusted
	return info.IsReplica && !info.LinkUp && info.Offset <= 1 && info.Keys == 0 && (before == nil || before.Keys > 0)
}

// heir returns the master that an operator has made the elected one follow. It may have taken writes since
// its promotion, which the offsets of the others say nothing about.
func (g *group) heir() *node {
	master := g.master
	if !master.reachable() || !master.info.IsReplica || g.restarted || g.settings.WriteAcks > 0 {
		return nil
	}
	n := master.source()
	if n == nil || n.unavailability() != "" || n.info.IsReplica || n.deposed {
		return nil
	}
	if n.promoted() {
		return n
	}
	return nil
}

// liveSource reports whether the elected master is a replica whose links lead to a live master.
// source is that master, or nil if it is no node of this group.
func (g *group) liveSource() (source *node, live bool) {
	n := g.master
	if !n.reachable() || !n.info.IsReplica || !n.info.LinkUp {
		return nil, false
	}
	for _, other := range g.replicas() {
		if other.unavailability() == "" && !other.info.IsReplica && other.info.History == n.info.History {
			return other, true
		}
	}
	// Replicas can keep their links up in a circle, with no master among them.
	for range g.nodes {
		next := n.source()
		if next == nil || next.foreign {
			return nil, !slices.Contains(n.info.Replicas, n.info.Master)
		}
		n = next
		if !n.reachable() || !n.info.IsReplica || !n.info.LinkUp {
			break
		}
	}
	return nil, false
}

// copiesLiveMaster reports whether the node is a replica of the master that liveSource finds.
func (n *node) copiesLiveMaster() bool {
	g := n.group
	if !n.info.IsReplica || n.info.History != g.master.info.History {
		return false
	}
	_, live := g.liveSource()
	return live
}

// bestCopy returns the best of those nodes that may be promoted, or nil.
func (g *group) bestCopy(nodes []*node) *node {
	var best *node
	for _, n := range nodes {
		if n.mayBeMaster() && (best == nil || compareCopies(n, best) > 0) {
			best = n
		}
	}
	if best == nil || g.wouldWipeAnother(best) {
		return nil
	}
	return best
}

// wouldWipeAnother reports whether best has lost all its data while a node that may not be promoted has some.
func (g *group) wouldWipeAnother(best *node) bool {
	holder := func(n *node) bool {
		return n.reachable() && !n.foreign && !n.mayBeMaster() && (n.info.Keys > 0 || n.info.Loading)
	}
	return best.emptied() && !best.tookOver && slices.ContainsFunc(g.nodes, holder)
}

// compareCopies is positive if a is the better one. Offsets are proof, times are evidence, and the number of
// keys is a guess, because later writes may have deleted some.
func compareCopies(a, b *node) int {
	return cmp.Or(
		compareOffsets(a, b),
		trueFirst(a.emptied(), b.emptied()),
		trueFirst(b.tookOver, a.tookOver),
		trueFirst(a.deposed || a.isStale(), b.deposed || b.isStale()),
		trueFirst(b.isUpToDate(), a.isUpToDate()),
		trueFirst(b.outlasted(a), a.outlasted(b)),
		trueFirst(a.isLongCutOff(), b.isLongCutOff()),
		cmp.Compare(a.shownOffset(), b.shownOffset()),
		cmp.Compare(a.info.Keys, b.info.Keys),
		trueFirst(a.info.IsReplica, b.info.IsReplica),
		cmp.Compare(b.priority, a.priority))
}

// compareOffsets is zero if they prove nothing. They do not show what a node has taken since it was promoted.
func compareOffsets(a, b *node) int {
	switch {
	case a.tookOver != b.tookOver:
		return 0
	case a.place().known() && b.place().known():
		return a.place().compare(b.place())
	case a.info.History == b.info.History:
		return cmp.Compare(a.info.Offset, b.info.Offset)
	}
	return 0
}

// shownOffset is what stock Sentinel ranks by. It mostly grows from one history to the next, so it says something
// even of one that this process has forgotten. It is 1 for a node that has loaded no snapshot.
func (n *node) shownOffset() int64 {
	if n.info.IsReplica {
		return max(1, n.info.Offset)
	}
	return max(1, n.info.ForkOffset)
}

// isUpToDate reports whether the node has what the master had in its last seconds. An append-only file has, if
// its node was being fed until then.
func (n *node) isUpToDate() bool {
	g := n.group
	if n.place().known() {
		return g.seen && n.hasReached(g.progress.settled)
	}
	listed := n.isMaster() || (g.trusted != nil && slices.ContainsFunc(g.trusted.Replicas, n.isAt))
	return g.seen && n.info.AppendOnly && listed && !g.master.outlasted(n) && n.fedAt() != 0
}

// outlasted reports whether the node was being fed long after the other had ceased to be.
func (n *node) outlasted(other *node) bool {
	return other.fedAt() != 0 && n.fedAt() > other.fedAt()+n.group.slowestInfoPeriod()+uptimeRounding
}

// trueFirst orders true before false.
func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}
