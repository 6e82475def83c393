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

const notSynced = "it has not synced with the master since it started"

// objection says why the node must not be promoted, or nothing.
func (n *node) objection() string {
	g, info := n.group, n.info
	if reason := n.unavailability(); reason != "" {
		return reason
	}
	switch {
	case n.priority == 0 && !n.isMaster():
		return "its replica-priority is 0"
	case n.refusesOrders():
		return n.orderRefusal
	case n.refuses(cannotSave) && g.master.refusing() && !g.master.info.IsReplica && g.behindSince == 0:
		// It is no better than a master that answers, but better than none.
		return "it cannot save its data"
	case n.copiesLiveMaster():
		return "its data comes from " + g.master.info.Master.String() + ", which is a live master"
	case g.behindSince != 0 && n.forked() && info.History == g.master.info.History:
		return "it has copied the master since that lost data"
	case n.unsynced || (n.linkedAt == 0 && !n.forked() && !n.isMaster()):
		return notSynced
	case !n.forked() && (!info.IsReplica || !g.knows(info.History)):
		return "it has not replicated from the present master"
	case n.isStale():
		return "it lost its link to the master long before the master failed"
	}
	return ""
}

// isStale reports whether the node lost its link long before the master failed.
func (n *node) isStale() bool {
	g := n.group
	// Somebody has promoted a node that has forked, and so has accepted what it lacks.
	if n.isMaster() || n.fedAt() == 0 || n.linked() || (n.forked() && !n.unsynced) {
		return false
	}
	allowance := staleFactor * g.settings.DownAfter
	if n.info.History != g.history || n.info.LinkDownFor < 0 {
		// The node no longer tells when it lost the master, and the last look at it may be old.
		allowance += g.c.timers.InfoPeriod
	}
	return n.fedAt() < n.lastSignOfMaster()-allowance
}

// lastSignOfMaster stands for the moment of the master's failure. It is the last sight that any voter had of it.
// If this process had none, other replicas' links count too. At first so does its own start, because the master
// may have been well until then, and be about to return with far more than any replica has.
func (n *node) lastSignOfMaster() instant {
	g := n.group
	last := g.lastSight()
	for _, p := range g.peers {
		if s := &p.standing; s.Down && s.SeenAgo > 0 && p.agrees(g.switchedAt) {
			last = max(last, p.askedAt-s.SeenAgo)
		}
	}
	if g.seen {
		return last
	}
	for _, other := range g.replicas() {
		// A node of an earlier history may have been fed by a deposed master.
		if other.place().era >= n.place().era {
			last = max(last, other.linkedAt)
		}
	}
	if !g.master.reachable() && !g.c.due(g.startedAt+min(g.settings.FailoverTimeout, bootPatience)) {
		last = max(last, g.startedAt)
	}
	return last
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
	if best != nil && !insist && g.awaitsLeftMaster(best) {
		return nil, "the master's name has left it while it served, so DNS is given time to find it under another"
	}
	return best, reason
}

func (g *group) bestNode(insist bool) (*node, string) {
	if heir := g.heir(); heir != nil {
		return heir, ""
	}
	if n := g.misnamedMaster(); n != nil {
		return n, ""
	}
	fit := g.candidates()
	if len(fit) == 0 {
		if best := g.lastResort(insist); best != nil {
			return best, ""
		}
		return nil, g.objections()
	}
	best := slices.MinFunc(fit, func(a, b *node) int { return g.compare(a, b, fit) })
	for _, n := range g.nodes {
		if n.restartedWithMoreThan(best) {
			best = n
		}
	}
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

// restartedWithMoreThan reports whether the node's snapshot makes it a better choice than a candidate.
func (n *node) restartedWithMoreThan(best *node) bool {
	g := n.group
	if n.objection() != notSynced || n.deposed || (n.isMaster() && !n.info.IsReplica) {
		return false
	}
	// A node that has only restarted as a master has forked too, but nobody follows it. Once the nodes have been
	// detached, only a shared history shows that somebody did.
	shared := g.countNodes(func(other *node) bool { return other != best && other.info.History == best.info.History }) > 0
	if best.forked() && (best.tookOver || len(best.info.Replicas) > 0 || best.info.LinkUp || shared) {
		return false
	}
	return n.isAheadOf(best) && (n.priority <= best.priority || g.settings.WriteAcks > 0)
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
		if n.mayBeMaster() && !best.forked() && n.isAheadOf(best) {
			best = n
		}
	}
	for _, n := range g.nodes {
		if n.mayBeMaster() && !n.place().known() && n.info.Keys > best.info.Keys && !n.deposed && !n.isStale() {
			best = n
		}
	}
	if g.wouldWipeAnother(best) {
		return nil
	}
	return best
}

func (n *node) mayBeMaster() bool {
	return n.unavailability() == "" && (n.priority != 0 || n.isMaster()) && !n.refusesOrders()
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
		byOffset = b.place().compare(a.place())
	}
	// Under write_acks a demoted master needs one replica fewer as a witness than any other would.
	acked := g.settings.WriteAcks > 0
	byPriority := cmp.Or(trueFirst(!a.refuses(cannotSave), !b.refuses(cannotSave)),
		trueFirst(!a.followsItself(), !b.followsItself()), trueFirst(acked && a.isMaster(), acked && b.isMaster()),
		cmp.Compare(a.priority, b.priority))
	first, second := byPriority, byOffset
	if acked || g.master.info.IsReplica || a.tier(fit) == continuing {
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
	overtaken := slices.ContainsFunc(fit, func(other *node) bool { return other.isAheadOf(n) })
	// Under write_acks a promotion that no majority has confirmed has had no write acknowledged, and the master may have.
	if (followed && n.group.settings.WriteAcks == 0) || !overtaken {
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
		if n.unavailability() != "" || (n.isAheadOf(best) && !best.forked()) {
			return false
		}
		// A replica that has restarted may have acknowledged writes that it no longer has, so it is no
		// witness. It counts again if best is past the point of that restart, or if it is empty and the
		// master is back, so that no better evidence can turn up.
		kept := n.place().known() && !n.unsynced
		emptied := n.hasFarFewerKeysThan(best) || n.info.Keys == 0
		return kept || (masterAnswers && emptied) || (n.lostBelow > 0 && best.hasReached(n.lostBelow))
	})
	if best.isMaster() && !best.unsynced {
		// A demoted master has all that it took. But a successor that is out of sight may have taken more,
		// so it stands for one witness and no more.
		witnesses++
	}
	if needed := g.witnessesNeeded(); witnesses < needed {
		return "write_acks needs " + strconv.Itoa(needed) + " replicas that answer and are not ahead of " +
			best.addr.String() + ", and there are " + strconv.Itoa(witnesses)
	}
	return ""
}
