package core

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
)

// staleFactor, times down-after, is how long before the master's failure a replica may have lost it.
const staleFactor = 10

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

// forked reports whether the node left the master's history by a promotion, its own or its master's.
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
	case n.refusal != "" && !g.c.due(n.refusedAt+g.settings.FailoverTimeout):
		return n.refusal
	case n.unsynced || (n.linkedAt == 0 && !n.forked() && !n.isMaster()):
		return "it has not synced with the master since it started"
	case !n.forked() && (!info.IsReplica || !g.knows(info.History)):
		return "it has not replicated from the present master"
	case n.isStale():
		return "it lost its link to the master long before the master failed"
	}
	return ""
}

// isStale judges a replica by the start of the outage or, if that was not seen, by the others.
func (n *node) isStale() bool {
	g := n.group
	if n.isMaster() || n.linkedAt == 0 || (n.info.LinkUp && n.inHistory()) {
		return false
	}
	reference := g.upAt
	if reference == 0 {
		for _, other := range g.replicas() {
			reference = max(reference, other.linkedAt)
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
	fit := g.candidates()
	if len(fit) == 0 {
		if best := g.lastResort(); best != nil {
			return best, ""
		}
		return nil, g.objections()
	}
	best := slices.MinFunc(fit, func(a, b *node) int { return g.compare(a, b, fit) })
	if g.settings.WriteAcks > 0 && !insist {
		if reason := g.ackedWritesAtRisk(best); reason != "" {
			if fullest := g.withoutWitnesses(best); fullest != nil {
				return fullest, ""
			}
			return nil, reason
		}
	}
	return best, ""
}

// withoutWitnesses ends the wait for witnesses once every node answers, so that no more can come.
// It takes the node that is furthest ahead or, among those that no longer tell, has most keys.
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

// lastResort ends a state with no master at all, in which the master answers as a replica and no node
// is of a known history. Waiting would bring nothing better than the node with the most keys.
func (g *group) lastResort() *node {
	if !g.master.info.IsReplica || g.master.unavailability() != "" {
		return nil
	}
	return g.fullest(g.master, func(*node) bool { return true })
}

func (n *node) mayBeMaster() bool {
	return n.unavailability() == "" && (n.priority != 0 || n.isMaster()) && n.refusal == ""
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

func (g *group) objections() string {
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
	byPriority := cmp.Compare(a.priority, b.priority)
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
	// continuing is the work of an earlier leader that was cut short, and may have taken writes.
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

// witnessesNeeded is R - N + 1: so many replicas include one of any N that acknowledged a write,
// and without them the old master cannot have another acknowledged.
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
		// A replica that has lost its data vouches for nothing, unless the loss is older than what
		// best has, or the master is back and has nothing better to offer.
		kept := n.position() >= 0 && !n.unsynced
		emptied := 2*n.info.Keys < best.info.Keys || n.info.Keys == 0
		return kept || (masterAnswers && emptied) || (n.lostBelow > 0 && best.position() >= n.lostBelow)
	})
	if needed := g.witnessesNeeded(); witnesses < needed && !best.isMaster() {
		return "write_acks needs " + strconv.Itoa(needed) + " replicas that answer and are not ahead of " +
			best.addr.String() + ", and there are " + strconv.Itoa(witnesses)
	}
	return ""
}
