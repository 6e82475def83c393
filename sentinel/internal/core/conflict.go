package core

// maxCorrections bounds the lost elections after which a mistaken peer is left to the operator.
const maxCorrections = 3

// mistake is a peer's claim, in the current epoch, that one of the replicas is the master. A stock leader
// ends up so when a second failover overtakes its own. Only a later epoch can correct it.
type mistake struct {
	epoch uint64
	node  *node
	since instant
}

// settleConflict handles a peer that names another master in the same epoch. After two forced failovers
// both nodes are masters, and every voter picks the lower address. In epoch zero the configuration files
// disagree, which only an operator can settle.
func (g *group) settleConflict(theirs Addr, from *peer) {
	c := g.c
	if g.hint || c.ipOf(g.master.addr.Host) == "" || c.ipOf(theirs.Host) == "" {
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
	case g.isBelowMaster(theirs):
		g.follow(theirs, from)
	}
}

// settleAlias applies the same rule to another address of the master itself. The peer may not know that the two
// are one node, and would take this process's votes and hellos for another master's.
func (g *group) settleAlias(theirs Addr) {
	if g.configEpoch > 0 && isLiteral(theirs.Host) && isLiteral(g.master.addr.Host) && g.isBelowMaster(theirs) {
		g.master.preferAddr(theirs)
		g.touch()
	}
}

func (g *group) isBelowMaster(addr Addr) bool {
	own := g.master.addr
	return (Addr{g.c.ipOf(addr.Host), addr.Port}).String() < (Addr{g.c.ipOf(own.Host), own.Port}).String()
}

func (n *node) plainlyReplica() bool {
	master := n.group.master
	return n.reachable() && n.follows() && master.reachable() && !master.info.IsReplica
}

// peerIsMistaken reports whether a mistake has lasted, and both nodes have confirmed that it is one.
func (g *group) peerIsMistaken() bool {
	n, lasted := g.mistake.node, g.mistake.since+g.c.timers.PublishPeriod
	current := n != nil && g.mistake.epoch == g.configEpoch
	stillClaimed := g.record.conflictAt >= lasted && g.c.now-g.record.conflictAt < sightingMemory
	return current && stillClaimed && g.losses < maxCorrections &&
		n.infoSince(lasted) && g.master.infoSince(lasted) && n.plainlyReplica()
}
