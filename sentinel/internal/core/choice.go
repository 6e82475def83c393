package core

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A replica is too old to promote if it lost its link more than staleFactor times down_after before the
// master failed.
const staleFactor = 10

// bootPatience is how long after this process a master on the same machine may take to start.
const bootPatience = 30 * time.Second

func (g *group) countNodes(holds func(*node) bool) int {
	total := 0
	for _, n := range g.replicas() {
		if holds(n) {
			total++
		}
	}
	return total
}

// inHistory reports whether the node answers and holds a prefix of the master's data.
func (n *node) inHistory() bool {
	return n.reachable() && n.group.history != "" && n.info.History == n.group.history
}

// linked reports whether the node answers and is being fed the master's data.
func (n *node) linked() bool { return n.info.LinkUp && n.inHistory() }

// forked reports whether the node continues the master's history under a new replication ID, because it
// has been promoted or follows a node that has.
func (n *node) forked() bool { return n.group.history != "" && n.info.ParentHistory == n.group.history }

// position returns how much of the master's history the node has, or -1.
func (n *node) position() int64 {
	switch {
	case n.forked():
		return n.info.ForkOffset
	case n.group.forkOffset > 0 && n.info.History == n.group.parent:
		// What a deposed master took after the fork is no part of it.
		return min(n.info.Offset, n.group.forkOffset)
	case n.group.knows(n.info.History):
		return n.info.Offset
	}
	return -1
}

// unavailability says why the node cannot be promoted even on an operator's word.
func (n *node) unavailability() string {
	switch {
	case !n.reachable():
		return "it does not answer"
	case n.foreign:
		return "it belongs to another deployment"
	case n.info.Loading:
		return "it is loading its data"
	}
	return ""
}

// objection says why the node must not be promoted, or nothing.
func (n *node) objection() string {
	g, info := n.group, n.info
	if reason := n.unavailability(); reason != "" {
		return reason
	}
	switch {
	case n.priority == 0 && !n.isMaster():
		return "its replica-priority is 0"
	case n.orderRefusal != "" && !g.c.due(n.orderRefusedAt+g.settings.FailoverTimeout):
		return n.orderRefusal
	case n.refuses(cannotSave) && g.master.refusing() && !g.master.info.IsReplica && g.behindSince == 0:
		// It is no better than a master that answers, but better than none.
		return "it cannot save its data"
	case n.copiesLiveMaster():
		return "its data comes from " + g.master.info.Master.String() + ", which is a live master"
	case n.unsynced || (n.linkedAt == 0 && !n.forked() && !n.isMaster()):
		return "it has not synced with the master since it started"
	case !n.forked() && (!info.IsReplica || !g.knows(info.History)):
		return "it has not replicated from the present master"
	case n.isStale():
		return "it lost its link to the master long before the master failed"
	}
	return ""
}

// isStale reports whether the replica lost its link long before the master failed. If this process did not
// see the failure, the last sign of the master stands in for it: a saved sighting, or any replica's link.
// At first its own start does, because the master may have been well until then, and be about to return
// with far more than any replica has.
func (n *node) isStale() bool {
	g := n.group
	if n.isMaster() || n.linkedAt == 0 || n.linked() {
		return false
	}
	reference := g.upAt
	if reference == 0 {
		reference = g.sighting.at
		for _, other := range g.replicas() {
			reference = max(reference, other.linkedAt)
		}
		if !g.master.reachable() && !g.c.due(g.startedAt+min(g.settings.FailoverTimeout, bootPatience)) {
			reference = max(reference, g.startedAt)
		}
	}
	allowance := staleFactor * g.settings.DownAfter
	if n.info.History != g.history || n.info.LinkDownFor < 0 {
		// The node no longer tells when it lost the master, and the last look at it may be old.
		allowance += g.c.timers.InfoPeriod
	}
	return n.linkedAt < reference-allowance
}

// candidates returns the nodes that may be promoted. A master that was demoted is one of them.
func (g *group) candidates() []*node {
	var fit []*node
	for _, n := range g.nodes {
		if (!n.isMaster() || n.info.IsReplica) && n.objection() == "" {
			fit = append(fit, n)
		}
	}
	return fit
}

// choose returns the best node to promote, or else why there is none. When the operator insists,
// a promotion may lose acknowledged writes.
func (g *group) choose(insist bool) (*node, string) {
	best, reason := g.bestNode(insist)
	if best != nil && !insist && g.isPremature(best) {
		return nil, best.addr.String() + " is behind, so the master is given down_after to come back"
	}
	return best, reason
}

func (g *group) bestNode(insist bool) (*node, string) {
	fit := g.candidates()
	if len(fit) == 0 {
		if best := g.lastResort(insist); best != nil {
			return best, ""
		}
		return nil, g.objections()
	}
	best := slices.MinFunc(fit, func(a, b *node) int { return g.compare(a, b, fit) })
	if g.mustWaitForWitnesses(best, insist) {
		if reason := g.ackedWritesAtRisk(best); reason != "" {
			if fullest := g.withoutWitnesses(best); fullest != nil {
				return fullest, ""
			}
			return nil, reason
		}
	}
	return best, ""
}

// mustWaitForWitnesses reports whether write_acks governs the choice. It does not when the master has
// come back without its data: the replicas are about to copy it, so waiting would lose everything.
func (g *group) mustWaitForWitnesses(best *node, insist bool) bool {
	wipeIsNear := g.behindSince != 0 && g.master.hasFarFewerKeysThan(best)
	return g.settings.WriteAcks > 0 && !insist && !wipeIsNear
}

// hasFarFewerKeysThan is how a loss of data shows between nodes whose offsets cannot be compared.
func (n *node) hasFarFewerKeysThan(other *node) bool { return 2*n.info.Keys < other.info.Keys }

// withoutWitnesses chooses when write_acks has too few witnesses although every node answers, so that
// waiting cannot bring more. It takes the highest offset or, where a restart has made offsets useless, the
// most keys.
func (g *group) withoutWitnesses(best *node) *node {
	if slices.ContainsFunc(g.nodes, func(n *node) bool { return !n.foreign && n.unavailability() != "" }) {
		return nil
	}
	for _, n := range g.nodes {
		if n.mayBeMaster() && !best.forked() && n.position() > best.position() {
			best = n
		}
	}
	return g.fullest(best, func(n *node) bool { return n.position() < 0 })
}

func (n *node) mayBeMaster() bool {
	return n.unavailability() == "" && (n.priority != 0 || n.isMaster()) && n.orderRefusal == ""
}

func (g *group) objections() string {
	if source, live := g.liveSource(); live && source == nil {
		return "the master replicates from " + g.master.info.Master.String() + ", which is not known here: monitor that one"
	}
	if len(g.replicas()) == 0 {
		return "no replica is known"
	}
	var reasons []string
	for _, n := range g.replicas() {
		reasons = append(reasons, n.addr.String()+": "+n.objection())
	}
	return strings.Join(reasons, "; ")
}

// compare puts the better candidate first.
func (g *group) compare(a, b *node, fit []*node) int {
	byOffset := cmp.Compare(b.info.Offset, a.info.Offset)
	if a.tier(fit) != continuing {
		byOffset = cmp.Compare(b.position(), a.position())
	}
	byPriority := cmp.Or(trueFirst(!a.refuses(cannotSave), !b.refuses(cannotSave)),
		trueFirst(!a.followsItself(), !b.followsItself()), cmp.Compare(a.priority, b.priority))
	first, second := byPriority, byOffset
	if g.settings.WriteAcks > 0 || g.master.info.IsReplica || a.tier(fit) == continuing {
		first, second = byOffset, byPriority
	}
	return cmp.Or(cmp.Compare(a.tier(fit), b.tier(fit)), first, second,
		cmp.Compare(strings.ToLower(a.info.RunID), strings.ToLower(b.info.RunID)))
}

// tier ranks histories. Offsets compare only within one.
type tier uint8

const (
	// continuing is a node that an earlier leader promoted before it died. It may have taken writes.
	continuing tier = iota
	current
	outdated
)

func (n *node) tier(fit []*node) tier {
	if !n.forked() {
		if n.info.History == n.group.history {
			return current
		}
		return outdated
	}
	followed := slices.ContainsFunc(fit, func(other *node) bool { return other != n && other.info.History == n.info.History })
	overtaken := slices.ContainsFunc(fit, func(other *node) bool { return other.position() > n.position() })
	if followed || !overtaken {
		return continuing
	}
	return outdated
}

// witnessesNeeded is how many of R replicas a leader must detach and compare under write_acks = N. Any R -
// N + 1 include one that has every acknowledged write, and leave the old master too few to have another
// acknowledged.
func (g *group) witnessesNeeded() int {
	return max(1, g.countNodes(func(n *node) bool { return !n.foreign })-g.settings.WriteAcks+1)
}

// ackedWritesAtRisk says why best may lack a write that write_acks replicas acknowledged.
func (g *group) ackedWritesAtRisk(best *node) string {
	masterAnswers := g.master.reachable()
	witnesses := g.countNodes(func(n *node) bool {
		if n.unavailability() != "" || (n.position() > best.position() && !best.forked()) {
			return false
		}
		// A replica that has restarted may have acknowledged writes that it no longer has, so it is no
		// witness. It counts again if best is past the point of that restart, or if it is empty and the
		// master is back, so that no better evidence can turn up.
		kept := n.position() >= 0 && !n.unsynced
		emptied := n.hasFarFewerKeysThan(best) || n.info.Keys == 0
		return kept || (masterAnswers && emptied) || (n.lostBelow > 0 && best.position() >= n.lostBelow)
	})
	if needed := g.witnessesNeeded(); witnesses < needed && !best.isMaster() {
		return "write_acks needs " + strconv.Itoa(needed) + " replicas that answer and are not ahead of " +
			best.addr.String() + ", and there are " + strconv.Itoa(witnesses)
	}
	return ""
}
