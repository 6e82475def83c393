package core

import "slices"

// An address may pass to a node of another deployment, which an order would wipe and a hello would merge with
// this one.

// origin is what is known of whose node this is.
type origin struct {
	// strange is true while seemsForeign holds. No hello is sent to or taken from such a node.
	strange bool
	// foreign is true while a strange node is also left alone.
	foreign bool
	// unwatchedSince is nonzero from subscribing to a strange node until a hello is heard there. A count of the
	// subscribers would not do: an ACL may hide it, and applications may be among them.
	unwatchedSince instant
}

// seemsForeign reports whether the node has data of no known history and replicates only with
// unknown nodes.
func (n *node) seemsForeign() bool {
	g, info := n.group, n.info
	if g.history == "" || g.knows(info.History) || g.knows(info.ParentHistory) {
		return false
	}
	if info.IsReplica {
		return info.LinkUp && n.source() == nil
	}
	return len(info.Replicas) > 0 && !slices.ContainsFunc(info.Replicas, func(a Addr) bool { return g.node(a) != nil })
}

// judgeOrigin goes with each INFO of a node that is not the elected master. A deposed master also seems foreign
// if it returns from an append-only file and a new replica finds it. The difference is that another
// deployment's master has Sentinels of its own.
func (n *node) judgeOrigin() {
	g := n.group
	n.setStrange(n.seemsForeign())
	unwatched := !n.info.IsReplica && n.unwatchedSince != 0 && g.c.due(n.unwatchedSince+g.correctionDelay(n))
	n.foreign = n.strange && !unwatched
}

// setStrange has the pub/sub links opened afresh, because a strange node is only listened to.
func (n *node) setStrange(strange bool) {
	if strange != n.strange {
		n.closePubSub()
		n.origin = origin{strange: strange}
	}
}
