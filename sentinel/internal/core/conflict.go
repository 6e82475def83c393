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
func (m *master) settleConflict(theirs Addr, from *peer) {
	c := m.c
	ownIP, theirIP := c.ipOf(m.head.addr.Host), c.ipOf(theirs.Host)
	if m.hint || ownIP == "" || theirIP == "" {
		return
	}
	m.record.conflictAt = c.now
	switch n := m.node(theirs); {
	case m.configEpoch == 0:
	case n != nil && n.plainlyReplica():
		if m.mistake.epoch != m.configEpoch || m.mistake.node != n {
			m.mistake = mistake{m.configEpoch, n, c.now}
		}
		m.touch()
	case (Addr{theirIP, theirs.Port}).String() < (Addr{ownIP, m.head.addr.Port}).String():
		m.follow(theirs, from)
	}
}

func (n *node) plainlyReplica() bool {
	head := n.m.head
	return n.reachable() && n.follows() && head.reachable() && !head.info.IsReplica
}

// peerIsMistaken reports whether a mistake has lasted, and both nodes have confirmed that it is one.
func (m *master) peerIsMistaken() bool {
	n, lasted := m.mistake.node, m.mistake.since+m.c.timers.PublishPeriod
	return n != nil && m.mistake.epoch == m.configEpoch && m.record.conflictAt >= lasted && m.losses < maxCorrections &&
		m.c.now-m.record.conflictAt < sightingMemory && n.toldSince(lasted) && m.head.toldSince(lasted) && n.plainlyReplica()
}
