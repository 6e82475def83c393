package core

import (
	"cmp"
	"slices"
)

// This file chooses a master when no replica is fit in the usual sense, and waiting would be worse.

// lastResort returns the node to promote when there is no candidate, or nil.
func (g *group) lastResort(insist bool) *node {
	if g.master.info.IsReplica && g.master.unavailability() == "" {
		return g.masterAfterDemotion()
	}
	best := g.bestCopy()
	if best != nil && g.mustWaitForWitnesses(best, insist) {
		return g.withoutWitnesses(best)
	}
	return best
}

// masterAfterDemotion ends a state in which the elected master answers as a replica and no node is
// of a known history. If it replicates from a live master, promoting any other would make two.
func (g *group) masterAfterDemotion() *node {
	if source, live := g.liveSource(); live {
		return source
	}
	best := g.master
	for _, n := range g.replicas() {
		if n.mayBeMaster() && !n.info.IsReplica && n.info.Keys >= best.info.Keys {
			best = n
		}
	}
	return g.fullest(best, func(*node) bool { return true })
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

// holdsCopy reports whether the node has some of the group's data, however old. An append-only
// file keeps no replication ID, so a replica that has loaded one is known only by whom it follows.
func (n *node) holdsCopy() bool {
	ours := n.position() >= 0 || n.follows() || n.detached()
	return !n.isMaster() && n.mayBeMaster() && n.info.Keys > 0 && ours
}

// bestCopy returns the node with the most data, if the master has come back with less, or is gone
// while a replica has come back from its own disk. The master may return empty and wipe that copy.
func (g *group) bestCopy() *node {
	if g.master.sdownSince == 0 || (g.master.refusing() && g.behindSince == 0) {
		return nil
	}
	var best *node
	called := g.behindSince != 0
	for _, n := range g.replicas() {
		if !n.holdsCopy() || (g.behindSince == 0 && !n.info.IsReplica && !n.forked()) {
			continue
		}
		called = called || n.cameBackAlone()
		if best == nil || compareCopies(n, best) > 0 {
			best = n
		}
	}
	if !called {
		return nil
	}
	return best
}

// cameBackAlone reports whether the node has restarted and found no master. One that the master
// outlived was still being filled, so the master is given failover_timeout to come back.
func (n *node) cameBackAlone() bool {
	g := n.group
	linkedSinceStart := n.info.IsReplica && n.info.LinkDownFor >= 0 && n.info.LinkDownFor < n.info.Uptime
	if n.linkedAt != 0 || n.deposed || linkedSinceStart {
		return false
	}
	startedAt := n.infoAt - n.info.Uptime
	return startedAt >= g.upAt || g.c.due(g.master.sdownSince+g.settings.FailoverTimeout)
}

// compareCopies is positive if a is the better one. Of two equals, one that is a master already is.
func compareCopies(a, b *node) int {
	byData := cmp.Compare(a.info.Keys, b.info.Keys)
	if a.position() >= 0 && b.position() >= 0 {
		byData = cmp.Or(cmp.Compare(a.position(), b.position()), byData)
	}
	return cmp.Or(trueFirst(b.outlasted(a), a.outlasted(b)), byData,
		trueFirst(a.info.IsReplica, b.info.IsReplica), cmp.Compare(b.priority, a.priority))
}

// outlasted reports whether a node that has restarted without an offset, as from an append-only file, was
// being fed long after the other had ceased to be. The number of keys cannot tell which is the later then.
func (n *node) outlasted(other *node) bool {
	g := n.group
	whole := g.trusted != nil && 2*n.info.Keys >= g.trusted.Keys
	otherLinkedAt := max(other.linkedAt, other.formerlyLinkedAt)
	return whole && n.position() < 0 && n.formerlyLinkedAt > otherLinkedAt+g.c.timers.InfoPeriod+uptimeRounding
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

// fullest returns best or a rival with more keys, but no empty node that would wipe another.
func (g *group) fullest(best *node, isRival func(*node) bool) *node {
	for _, n := range g.nodes {
		if n.mayBeMaster() && isRival(n) && n.info.Keys > best.info.Keys {
			best = n
		}
	}
	if best.info.Keys == 0 && g.countNodes(func(n *node) bool { return n.info.Keys > 0 && !n.foreign }) > 0 {
		return nil
	}
	return best
}
