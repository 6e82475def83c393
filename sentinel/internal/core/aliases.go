package core

import (
	"slices"
	"strings"
	"time"
)

// A node is a process, known by its run ID. One process may answer at several addresses, and an
// address, or a name's cached address, may come to lead to another process.

const (
	maxAliases = 8
	// lookupPatience bounds how long a slow resolver may keep a restarted node from being examined.
	lookupPatience = time.Second
	// nameLag is how long DNS may take to learn that a node has restarted at another address.
	nameLag = 2 * time.Minute
)

// node returns the node that answers at an address, or nil.
func (g *group) node(addr Addr) *node {
	for _, n := range g.nodes {
		if n.isAt(addr) {
			return n
		}
	}
	return nil
}

func (n *node) isAt(addr Addr) bool {
	c := n.group.c
	return c.same(n.addr, addr) || slices.ContainsFunc(n.aliases, func(alias Addr) bool { return c.same(alias, addr) })
}

// source returns the node that a replica is set to follow, or nil. The replica may know it by an
// address that this process has never dialled, so a node that lists it and shares its history counts too.
func (n *node) source() *node {
	g := n.group
	if source := g.node(n.info.Master); source != nil {
		return source
	}
	for _, other := range g.nodes {
		if other.reachable() && other.info.History == n.info.History && slices.ContainsFunc(other.info.Replicas, n.isAt) {
			return other
		}
	}
	return nil
}

// followsItself reports whether the node has been made its own replica. A stock Sentinel that knows a
// master under two addresses does that, and does it again each time the same node is promoted.
func (n *node) followsItself() bool { return n.info.IsReplica && n.isAt(n.info.Master) }

// preferAddr makes one of the node's addresses the one that it is known and dialled by. A name is
// not given up for the IP that it stands for, because the name outlasts it.
func (n *node) preferAddr(addr Addr) {
	c := n.group.c
	spelled := func(other Addr) bool { return other.Port == addr.Port && strings.EqualFold(other.Host, addr.Host) }
	if spelled(n.addr) || (c.same(n.addr, addr) && (isLiteral(addr.Host) || isLiteral(n.addr.Host))) {
		return
	}
	n.setAliases([]Addr{n.addr}, slices.DeleteFunc(n.aliases, spelled))
	n.addr = canonical(addr)
	c.Flush()
}

func (n *node) setAliases(lists ...[]Addr) {
	n.aliases = slices.Concat(lists...)
	n.aliases = n.aliases[:min(len(n.aliases), maxAliases)]
}

// mergeWithTwin makes one node of n and any other whose link leads to the same process. Left as
// two, the process could be promoted under one address and made its own replica under the other.
// It reports whether n is the one that remains.
func (n *node) mergeWithTwin() bool {
	g := n.group
	for _, other := range g.nodes {
		if other != n && other.firstInfoAt != 0 && other.info.RunID == n.info.RunID && n.info.RunID != "" {
			return g.merge(n, other) == n
		}
	}
	return true
}

// merge keeps the master, or else the node that has been known for longer, and returns it.
func (g *group) merge(a, b *node) *node {
	kept, twin := a, b
	if slices.Index(g.nodes, b) < slices.Index(g.nodes, a) {
		kept, twin = b, a
	}
	if f := g.failover; f != nil && (f.target == twin || f.wanted == twin) {
		g.abort(abortNoGoodReplica, twin.addr.String()+" is a second address of "+kept.addr.String())
	}
	g.c.report(g, Notice, "+alias", kept.describe()+" #also at "+twin.addr.String())
	g.dropNode(twin)
	kept.mergedAt = g.c.now
	kept.setAliases([]Addr{twin.addr}, kept.aliases, twin.aliases)
	if !kept.isMaster() && slices.ContainsFunc(g.master.info.Replicas, func(listed Addr) bool { return g.c.same(listed, twin.addr) }) {
		// The address that a replica announces is the one that every Sentinel learns.
		kept.preferAddr(twin.addr)
	}
	return kept
}

// doubtAliases forgets the aliases that only a run ID vouched for, when the process has ended or is
// out of reach. If one of them still leads to a replica, the master lists it and it is found again.
func (n *node) doubtAliases() {
	n.aliases = slices.DeleteFunc(n.aliases, func(alias Addr) bool { return !n.group.c.same(alias, n.addr) })
}

// doubtfulNames returns the aliases that may only be names which DNS has yet to move. They are saved as replicas,
// or a restart would forget their nodes for good.
func (n *node) doubtfulNames() []Addr {
	if !n.group.c.globals.ResolveHostnames || isLiteral(n.addr.Host) || n.group.c.now-n.mergedAt > nameLag {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(n.aliases), func(alias Addr) bool { return isLiteral(alias.Host) })
}

// mergeByAddress merges the nodes whose names have turned out to stand for one address.
func (g *group) mergeByAddress() {
	for _, n := range slices.Clone(g.nodes) {
		if first := g.node(n.addr); first != n && g.failover == nil {
			g.merge(first, n)
		}
	}
}

// nameMoved leaves the old address of a name. Two names that led to one process may have done so
// only because one of them was out of date, so each becomes a node again until it is shown otherwise.
func (g *group) nameMoved(name string) {
	named := func(addr Addr) bool { return strings.EqualFold(addr.Host, name) }
	for _, n := range slices.Clone(g.nodes) {
		if !named(n.addr) && !slices.ContainsFunc(n.aliases, named) {
			continue
		}
		for _, alias := range n.aliases {
			if !isLiteral(alias.Host) {
				g.nodes = append(g.nodes, g.newNode(alias))
				g.c.Flush()
			}
		}
		n.aliases = nil
		if named(n.addr) && n.isMaster() {
			g.leaveMaster()
		}
		if named(n.addr) {
			n.disconnect()
		}
	}
}

// mayBeAnotherNode reports whether an INFO must be put aside, because the process is younger than
// the cached address of its name. When nodes restart together, each may get the IP that another had.
func (n *node) mayBeAnotherNode(info *Info) bool {
	c := n.group.c
	startedBy := min(n.cmd.upAt, c.now-info.Uptime)
	return n.awaitsLookup() && !c.lookedUpSince(n.addr.Host, startedBy)
}

func (n *node) awaitsLookup() bool {
	return n.firstInfoAt == 0 && n.group.c.now < n.cmd.upAt+lookupPatience
}

// watchNames looks a node's names up often while they are likely to be out of date.
func (n *node) watchNames() {
	c := n.group.c
	if len(c.hosts.byName) > 0 && c.now-n.restartedAt < nameLag && c.periodic(n.namesAskedAt, time.Second) {
		n.lookUpNames()
	}
}

func (n *node) lookUpNames() {
	c := n.group.c
	n.namesAskedAt = c.now
	c.lookUp(n.addr.Host)
	for _, alias := range n.aliases {
		c.lookUp(alias.Host)
	}
}

// masterNameIsStale reports whether the master's name seems to lead to one of its own replicas: the
// process there has only just started, and is set to replicate from that very name.
func (g *group) masterNameIsStale() bool {
	master := g.master
	return !isLiteral(master.addr.Host) && master.follows() && master.info.Uptime < nameLag
}

// leaveStrayName finds the master again when its name has come to lead to a replica, as one with a record for each
// node may. A promotion or a restart begins a new history, so whoever feeds that replica is still the same master.
func (g *group) leaveStrayName() {
	master := g.master
	if isLiteral(master.addr.Host) || (g.seen && !g.restarted) || !master.linked() || master.source() != nil || g.failover != nil {
		return
	}
	if _, live := g.liveSource(); live && g.checkAddr(master.info.Master) == accepted {
		g.c.report(g, Notice, "+follow-replica", g.describe()+" "+g.c.spell(master.info.Master))
		g.setMaster(master.info.Master)
		g.recheck()
	}
}

// masterNameMayLeadToPredecessor reports whether to wait for DNS before trusting a master that has
// restarted. A deposed master also comes back in that role, and may have the IP that its successor had. The
// sign of it is that one of the replicas' names leads to a fresh master with more keys.
func (g *group) masterNameMayLeadToPredecessor() bool {
	master := g.master
	if !g.restarted || isLiteral(master.addr.Host) || master.forked() {
		return false
	}
	rival := func(n *node) bool {
		return n.reachable() && n.unsynced && !n.deposed && !n.info.IsReplica && n.info.Keys > master.info.Keys
	}
	ip := g.c.ipOf(master.addr.Host)
	if g.doubtedIP == "" && g.countNodes(rival) > 0 {
		g.doubtedIP = ip
	}
	return ip == g.doubtedIP && !g.c.due(master.restartedAt+g.settings.DownAfter+g.namePatience())
}

// namePatience is how long a decision waits for a name that seems to be out of date.
func (g *group) namePatience() time.Duration { return min(g.settings.FailoverTimeout, nameLag) }
