package core

import (
	"slices"
	"time"
)

// maxNodes bounds what a misbehaving master can make this process connect to.
const maxNodes = 1024

// lineage is what is known of the head's data.
type lineage struct {
	// history is the head's replication ID as of historyAt, and parent the one before it.
	history, parent string
	historyAt       instant
	// forkOffset is where history left parent, or zero if that is unknown.
	forkOffset int64
	// upAt is when the head was last seen serving.
	upAt instant
}

// fork begins the unknown history of a new head.
func (l *lineage) fork(now instant) {
	if l.history != "" {
		l.parent = l.history
	}
	l.history, l.forkOffset, l.historyAt, l.upAt = "", 0, now, now
}

func (l *lineage) knows(history string) bool {
	return history != "" && (history == l.history || history == l.parent)
}

func (m *master) setHistory(history, parent string, at instant) {
	m.historyAt = at
	if parent != "" {
		m.parent = parent
	} else if history != m.history && m.history != "" {
		m.parent = m.history
	}
	if history != m.history {
		m.history, m.forkOffset = history, 0
		// It is only evidence, which does not deserve a wait for the disk in mid-failover.
		m.record.historyUnsaved = true
	}
}

// follows reports whether the node is set to replicate from the head.
func (n *node) follows() bool {
	return n.info.IsReplica && n.m.c.same(n.info.Master, n.m.head.addr)
}

// detached reports whether a leader has cut the node off. See detach.
func (n *node) detached() bool { return n.info.IsReplica && n.info.Master.Port == 0 }

func (n *node) takeInfo(info *Info, askedAt instant) {
	m, c := n.m, n.m.c
	previous, first := n.info, n.infoAt == 0
	n.info, n.infoAt, n.infoAskedAt = info, c.now, askedAt
	if n.greetedAt == 0 {
		n.greetedAt = c.now
		if n.isHead() && m.checkSince != 0 && m.checkPeers {
			m.recheck()
		}
	}
	if info.IsReplica {
		n.priority = info.Priority
		if c.globals.ResolveHostnames && !n.follows() {
			c.lookUp(info.Master.Host)
		}
	}
	restarted := !first && info.RunID != previous.RunID
	if restarted {
		n.noteRestart()
	}
	wasReplica := previous.IsReplica || (first && !n.isHead())
	if info.IsReplica != wasReplica {
		n.noteRoleChange(!first && !restarted)
	}
	if info.Master != previous.Master {
		n.astraySince = 0
	}
	if n.isHead() {
		m.takeHeadInfo(previous)
	} else {
		n.takeReplicaInfo()
	}
}

func (n *node) noteRestart() {
	m := n.m
	n.emit(Notice, "+reboot")
	n.linkedAt, n.unsynced, n.lostBelow, n.refusal, n.roleSince = 0, true, 0, "", m.c.now
	if n.isHead() {
		n.rebootedAt = m.c.now
		m.restarted, m.handedOverFrom = true, ""
		m.recheck()
	}
}

func (n *node) noteRoleChange(whileRunning bool) {
	m := n.m
	n.roleSince, n.astraySince = m.c.now, 0
	name, role := "-role-change", "master"
	if n.info.IsReplica != n.isHead() {
		name = "+role-change"
	}
	if n.info.IsReplica {
		role = "slave"
	}
	m.c.emit(m, Verbose, name, n.describe()+" new reported role is "+role)
	if whileRunning && !n.isHead() && !n.info.IsReplica && m.failover == nil && m.hold == nil {
		m.doubt(longDoubt)
	}
}

func (m *master) takeHeadInfo(previous *Info) {
	info := m.head.info
	if info.IsReplica {
		if m.checkSince == 0 && m.hold == nil {
			m.recheck()
		}
		return
	}
	m.hint = false
	if m.checkSince == 0 {
		m.trustHeadInfo()
	} else if m.checkPeers && (previous.Loading && !info.Loading || previous.IsReplica) {
		m.recheck()
	}
	m.discoverReplicas()
}

// trustHeadInfo takes the word of a head that has been checked.
func (m *master) trustHeadInfo() {
	info := m.head.info
	m.setHistory(info.History, info.ParentHistory, m.c.now)
	if info.ParentHistory != "" {
		m.forkOffset = info.ForkOffset
	}
	for _, n := range m.replicas() {
		if n.lostBelow == 0 && n.infoAt != 0 && n.infoAt < m.head.infoAskedAt {
			n.lostBelow = max(info.Offset, 1)
		}
	}
}

func (m *master) discoverReplicas() {
	head := m.head
	if head.info.IsReplica || (m.restarted && head.servesStrangers()) {
		return
	}
	for _, addr := range head.info.Replicas {
		if m.node(addr) == nil && len(m.nodes) < maxNodes && m.admit(addr) == admitted {
			n := m.newNode(addr)
			m.nodes = append(m.nodes, n)
			n.emit(Notice, "+slave")
			m.c.Flush()
		}
	}
}

func (n *node) takeReplicaInfo() {
	m, info := n.m, n.info
	if n.foreign = n.servesStrangers(); n.foreign {
		n.closeGossip()
	}
	if !info.IsReplica {
		return
	}
	if n.follows() {
		n.deposed = false
	}
	if !info.LinkUp && info.LinkDownFor < 0 {
		return
	}
	linkedAt := m.c.now
	if !info.LinkUp {
		linkedAt -= info.LinkDownFor
	}
	// A replica that was with the head more recently than this process knows its history better.
	// The margin covers INFO's whole seconds.
	const margin = 2 * time.Second
	newer := linkedAt > m.historyAt+margin || (m.history == "" && info.LinkUp)
	if n.follows() && newer && info.History != m.parent && !m.restarted {
		m.setHistory(info.History, info.ParentHistory, linkedAt)
	}
	if info.History == m.history {
		n.linkedAt, n.unsynced, n.lostBelow = max(n.linkedAt, linkedAt), false, -1
	}
}

// servesStrangers reports whether the node has data of no known history and replicates only with
// unknown nodes. An address that another deployment has taken over looks like that.
func (n *node) servesStrangers() bool {
	m, info := n.m, n.info
	if m.history == "" || m.knows(info.History) || m.knows(info.ParentHistory) {
		return false
	}
	if info.IsReplica {
		return info.LinkUp && m.node(info.Master) == nil
	}
	return len(info.Replicas) > 0 && !slices.ContainsFunc(info.Replicas, func(a Addr) bool { return m.node(a) != nil })
}
