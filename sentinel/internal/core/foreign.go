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
	// unwatchedSince is nonzero while a strange master has no Sentinel on its hello channel.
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
	c := n.group.c
	if !n.seemsForeign() {
		n.origin = origin{}
		return
	}
	n.closePubSub()
	if n.info.IsReplica {
		n.unwatchedSince = 0
	} else if !n.cmd.awaits(OpCountSubscribers) && !n.cmd.awaits(OpSoundSubscribers) {
		c.send(&n.cmd, Request{Op: OpCountSubscribers})
	}
	n.strange, n.foreign = true, n.unwatchedSince == 0 || !c.due(n.unwatchedSince+n.group.correctionDelay(n))
}

// takeWatchers takes the number of a strange node's Sentinels. If an ACL hides that, a former master counts
// as unwatched. Any other is sounded with PUBLISH, which every Sentinel is granted.
func (n *node) takeWatchers(op Op, reply *Reply) {
	switch {
	case op == OpCountSubscribers && reply.Err != "" && n.strange && !n.deposed:
		n.group.c.send(&n.cmd, Request{Op: OpSoundSubscribers})
	case reply.Count > 0 || (reply.Err != "" && !n.deposed) || !n.strange:
		n.unwatchedSince = 0
	case n.unwatchedSince == 0:
		n.unwatchedSince = n.group.c.now
	}
}
