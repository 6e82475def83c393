package core

// maxCorrections bounds the lost elections after which a mistaken peer is left to the operator.
const maxCorrections = 3

// mistake is a peer's belief, in this process's own epoch, that one of the replicas is the master.
// A stock leader comes to it when the next failover promotes the master that it is still replacing.
// Stock Sentinels give way only to a later epoch.
type mistake struct {
	epoch uint64
	node  *node
	since instant
}

// settleConflict handles two masters in one epoch. If both may be real, as after two forced
// failovers, everyone takes the lower address. In epoch zero it is a matter of configuration,
// and only reported.
func (g *group) settleConflict(theirs Addr, from *peer) {
	c := g.c
	ownIP, theirIP := c.ipOf(g.master.addr.Host), c.ipOf(theirs.Host)
	if g.hint || ownIP == "" || theirIP == "" {
		return
	}
	g.record.conflictAt = c.now
	switch n := g.node(theirs); {
	case g.configEpoch == 0:
	case n != nil && n.plainlyReplica():
		if g.mistake.epoch != g.configEpoch || g.mistake.node != n {
			g.mistake = mistake{g.configEpoch, n, c.now}
		}
		g.touch()
	case (Addr{theirIP, theirs.Port}).String() < (Addr{ownIP, g.master.addr.Port}).String():
		g.follow(theirs, from)
	}
}

func (n *node) plainlyReplica() bool {
	master := n.group.master
	return n.reachable() && n.follows() && master.reachable() && !master.info.IsReplica
}

// peerIsMistaken reports whether a mistake has lasted, and both nodes have confirmed that it is one.
func (g *group) peerIsMistaken() bool {
	n, lasted := g.mistake.node, g.mistake.since+g.c.timers.PublishPeriod
	return n != nil && g.mistake.epoch == g.configEpoch && g.record.conflictAt >= lasted && g.losses < maxCorrections &&
		g.c.now-g.record.conflictAt < sightingMemory && n.infoSince(lasted) && g.master.infoSince(lasted) && n.plainlyReplica()
}
