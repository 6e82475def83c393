package core

import "time"

// maxNodes bounds what a misbehaving master can make this process connect to.
const maxNodes = 1024

// follows reports whether the node is set to replicate from the master.
func (n *node) follows() bool {
	return n.info.IsReplica && n.group.master.isAt(n.info.Master)
}

// detached reports whether a leader has cut the node off. See detach.
func (n *node) detached() bool { return n.info.IsReplica && n.info.Master.Port == 0 }

// takeInfo reports false if the answer was put aside, or showed the node to be another's alias.
func (n *node) takeInfo(info *Info, askedAt instant) bool {
	g, c := n.group, n.group.c
	if n.mayBeAnotherNode(info) {
		return false
	}
	previous, first := n.info, n.infoAt == 0
	n.info, n.infoFrom, n.infoAt, n.infoAskedAt = info, n.cmd.remote, c.now, askedAt
	restarted := !first && info.RunID != previous.RunID
	mayHaveLeft := n.firstInfoAt == 0 || info.Master != previous.Master
	if first || restarted || (mayHaveLeft && g.mayHaveStockPeer()) {
		n.unconfirmedSince = c.now
	}
	if restarted {
		n.noteRestart()
	}
	if n.firstInfoAt == 0 && !n.noteNewLink() {
		return false
	}
	if info.IsReplica {
		n.priority = info.Priority
		if c.globals.ResolveHostnames && !n.follows() {
			c.lookUp(info.Master.Host)
		}
	}
	wasReplica := previous.IsReplica || (first && !n.isMaster())
	if info.IsReplica != wasReplica {
		n.tookOver = !first && !restarted && !info.IsReplica && !n.isMaster()
		n.noteRoleChange(!first && !restarted)
	}
	if info.FailingOver != previous.FailingOver {
		n.failingOverSince, n.orderRefusal = c.now, ""
	}
	if info.Master != previous.Master {
		n.misplacedSince = 0
	}
	if n.isMaster() {
		g.takeMasterInfo(previous)
	} else {
		n.takeReplicaInfo()
	}
	return true
}

// noteNewLink goes with the first INFO on a command link. It reports false if n has become an alias.
func (n *node) noteNewLink() bool {
	g := n.group
	n.firstInfoAt = g.c.now
	n.refusals.ofNewcomers, n.refusals.trialAt = "", g.c.now+trialPeriod
	if n.isMaster() && g.checkSince != 0 && g.checkPeers {
		g.recheck()
	}
	return n.mergeWithTwin()
}

func (n *node) noteRestart() {
	g := n.group
	n.emit(Notice, "+reboot")
	n.restartedAt, n.tookOver = g.c.now, false
	n.doubtAliases()
	n.formerlyLinkedAt = max(n.formerlyLinkedAt, n.linkedAt)
	n.linkedAt, n.unsynced, n.lostBelow, n.orderRefusal, n.roleSince = 0, true, 0, "", g.c.now
	if n.isMaster() {
		n.rebootedAt = g.c.now
		g.restarted, g.handedOverFrom = true, ""
		// A switchover relies on the master's demotion, which a restart undoes.
		g.unannounced = true
		g.dropLeases()
		g.noteEnd(g.c.now)
		g.recheck()
	}
}

func (n *node) noteRoleChange(whileRunning bool) {
	g := n.group
	n.roleSince, n.misplacedSince = g.c.now, 0
	name, role := "-role-change", "master"
	if n.info.IsReplica != n.isMaster() {
		name = "+role-change"
	}
	if n.info.IsReplica {
		role = "slave"
	}
	g.c.emit(g, Verbose, name, n.describe()+" new reported role is "+role)
	if whileRunning && n.info.IsReplica && g.c.cfg.Voter {
		n.sweepBy(g.c.now + sweepDelay)
	}
	if whileRunning && !n.isMaster() && !n.info.IsReplica && g.failover == nil && g.hold == nil {
		g.doubt(longDoubt)
	}
}

func (g *group) takeMasterInfo(previous *Info) {
	info := g.master.info
	if info.IsReplica {
		if g.checkSince == 0 && g.hold == nil {
			g.recheck()
		}
		return
	}
	g.hint = false
	if g.checkSince == 0 {
		g.trustMasterInfo()
	} else if g.checkPeers && (previous.Loading && !info.Loading || previous.IsReplica) {
		g.recheck()
	}
	g.discoverReplicas()
}

// trustMasterInfo takes the word of a master that has been checked.
func (g *group) trustMasterInfo() {
	info := g.master.info
	g.setHistory(info.History, info.ParentHistory, g.c.now)
	if info.ParentHistory != "" {
		g.forkOffset = info.ForkOffset
	}
	g.progress.note(info.Offset, g.c.now)
	if info.Unsaved {
		g.unsavedHistory, g.unsavedOffset = info.History, info.Offset
	}
	g.stillEmpty = g.stillEmpty && info.Keys == 0
	if !g.stillEmpty {
		g.trusted, g.trustedAt, g.logSize = info, g.c.now, info.LogSize
	}
	for _, n := range g.replicas() {
		if n.lostBelow == 0 && n.infoAt != 0 && n.infoAt < g.master.infoAskedAt {
			n.lostBelow = max(info.Offset, 1)
		}
	}
}

func (g *group) discoverReplicas() {
	master := g.master
	if master.info.IsReplica || (g.restarted && master.seemsForeign()) {
		return
	}
	for _, addr := range master.info.Replicas {
		known := g.node(addr)
		if known != nil && g.c.globals.ResolveHostnames && known.addr != addr {
			// The name may match that node only by an address that is out of date.
			g.c.lookedUpSince(addr.Host, g.c.now-hostRefreshPeriod)
		}
		if known == nil && len(g.nodes) < maxNodes && g.checkAddr(addr) == accepted {
			n := g.newNode(addr)
			g.nodes = append(g.nodes, n)
			n.emit(Notice, "+slave")
			g.c.Flush()
		}
	}
}

func (n *node) takeReplicaInfo() {
	g, info := n.group, n.info
	n.judgeOrigin()
	if g.stillEmpty && !info.LinkUp && n.holdsCopy() {
		// The master came back empty before this node did, and no client has written to it since.
		g.stillEmpty, g.restarted, g.reopenedRunID = false, true, g.master.info.RunID
		g.recheck()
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
	linkedAt := g.c.now
	if !info.LinkUp {
		linkedAt -= info.LinkDownFor
	}
	if n.follows() && !info.LinkUp && info.LinkDownFor < info.Uptime {
		n.formerlyLinkedAt = max(n.formerlyLinkedAt, linkedAt)
	}
	if n.flushed() {
		n.linkedAt, n.unsynced = 0, true
		return
	}
	// If this process has been cut off from the master, the master may have changed its history unseen. A
	// replica that was linked to it more recently knows better. The margin covers INFO's whole seconds.
	const margin = 2 * time.Second
	newer := linkedAt > g.historyAt+margin
	if g.history == "" {
		// A master of which this process has heard late may be dead already. A history that is new to it is that
		// master's, unless it may be from before this process began.
		newer = newer || linkedAt > g.startedAt || g.knows(info.ParentHistory)
	}
	// Until this process has seen a master, which history is the parent is a guess from the order of answers.
	superseded := g.knows(info.History) && info.History != g.history && g.upAt != 0
	if n.follows() && newer && !superseded && (!g.restarted || g.history == "") {
		if g.historyAt == 0 && info.History != g.history {
			// The saved history has no date, so it may be the later of the two.
			g.history = ""
		}
		g.setHistory(info.History, info.ParentHistory, linkedAt)
	}
	if info.History == g.history {
		n.linkedAt, n.unsynced, n.lostBelow = max(n.linkedAt, linkedAt), false, -1
	}
}
