package core

import (
	"slices"
	"time"
)

// nodeTimeout bounds the wait for a replica's state, and for its detachment.
const nodeTimeout = time.Second

type failoverKind uint8

const (
	// automatic replaces a master that a quorum finds down.
	automatic failoverKind = iota
	// forced is an operator's failover of a master that does not answer.
	forced
	// planned is an operator's failover of a master that does: a switchover.
	planned
	// reaffirming is an election that keeps the master. See needsReaffirming.
	reaffirming
)

// stage is a failover's progress. The order matters: from demoting on, it cannot just be dropped.
type stage uint8

const (
	aligning stage = iota // planned only
	electing
	selecting
	detaching  // with write_acks only
	draining   // planned only
	pausing    // planned only
	catchingUp // planned only
	demoting   // planned only
	promoting
)

// failover is the attempt that this process leads, up to the promotion.
type failover struct {
	kind    failoverKind
	epoch   uint64
	stage   stage
	stageAt instant
	// wanted is the operator's choice, if any, and target the node to promote.
	wanted, target *node
	targetRunID    string
	// refusedAt is when a vote was first refused. contested is true if one went to a rival.
	contested bool
	refusedAt instant
	// detached holds the replicas that have been told to leave the master.
	detached []*node
	// offset is what the target of a switchover must reach, or -1 while that is unknown.
	offset int64
}

func (f *failover) gentle() bool { return f.kind == planned || f.kind == reaffirming }

// The events of a failover that ends early.
const (
	abortNotElected     = "-failover-abort-not-elected"
	abortNoGoodReplica  = "-failover-abort-no-good-slave"
	abortReplicaTimeout = "-failover-abort-slave-timeout"
)

func (g *group) begin(kind failoverKind, wanted *node) {
	c := g.c
	c.raiseEpoch(g, c.epoch+1)
	f := &failover{kind: kind, epoch: c.epoch, wanted: wanted, offset: -1}
	g.failover = f
	if kind != reaffirming {
		g.repointingSince = 0
		g.emit(eventTryFailover)
		g.sweepReplicas()
	}
	if kind == planned {
		g.enter(aligning)
	} else {
		g.stand()
	}
}

func (g *group) enter(next stage) {
	g.failover.stage, g.failover.stageAt = next, g.c.now
	g.touch()
}

func (g *group) stand() {
	f := g.failover
	if g.vote.epoch >= f.epoch {
		g.abort(abortNotElected, "another election has begun")
		return
	}
	g.enter(electing)
	g.castVote(g.c.id, f.epoch, f.gentle())
	g.wantPolls(g.c.now)
}

func (g *group) stepFailover() {
	f := g.failover
	if f.epoch <= g.configEpoch && f.stage < promoting {
		g.abort(abortNotElected, "a newer configuration has arrived")
		return
	}
	if f.kind == automatic && f.stage <= selecting && (g.master.sdownSince == 0 || g.c.tilted()) {
		g.abort(abortNotElected, "the master is no longer known to be down")
		return
	}
	switch f.stage {
	case electing:
		g.stepElection(f)
	case selecting:
		g.stepSelection(f)
	case detaching:
		g.stepDetach(f)
	case promoting:
		g.stepPromotion(f)
	default:
		g.stepSwitchover(f)
	}
}

func (g *group) stepElection(f *failover) {
	result := g.tally(f)
	switch {
	case f.kind == forced && (result != undecided || !g.leased()):
		// An operator's word stands in for the votes. They are asked for only to end the leases.
	case result == undecided:
		return
	case result == lost && (f.kind != planned || f.contested || g.strict() || g.c.saveErr != nil):
		g.losses++
		g.abort(abortNotElected, "")
		return
	}
	if f.kind == reaffirming {
		g.failover, g.losses = nil, 0
		g.reaffirm(f.epoch)
		return
	}
	g.emit(eventElectedLeader)
	if g.c.crashesAt(CrashAfterElection) {
		return
	}
	g.emit("+failover-state-select-slave")
	if f.kind == planned {
		g.beginHold(f)
	} else {
		g.enter(selecting)
	}
}

// reaffirm closes an epoch with the master unchanged.
func (g *group) reaffirm(epoch uint64) {
	if epoch > g.configEpoch {
		g.configEpoch = epoch
		g.c.Flush()
		g.c.report(g, Notice, "+config-reaffirmed", g.describe()+" epoch "+formatEpoch(epoch))
		g.announceSoon()
	}
}

// nodesAnswered reports whether every node that answers has told its state since the stage began.
// One that is slow is waited for briefly if another would do.
func (g *group) nodesAnswered(f *failover) bool {
	complete := true
	for _, n := range g.nodes {
		if n.cmd.up && !n.silent() && !n.infoSince(f.stageAt) {
			complete = false
		}
	}
	if complete || g.c.due(f.stageAt+nodeTimeout) {
		return true
	}
	best, _ := g.pick(f)
	return best != nil && best.infoAskedAt >= f.stageAt && g.c.due(f.stageAt+answerPatience/2)
}

// pick returns the node to promote, or else why there is none.
func (g *group) pick(f *failover) (*node, string) {
	if f.wanted == nil {
		return g.choose(f.kind == forced)
	}
	if reason := f.wanted.unavailability(); reason != "" {
		return nil, f.wanted.addr.String() + ": " + reason
	}
	return f.wanted, ""
}

func (g *group) stepSelection(f *failover) {
	if !g.nodesAnswered(f) {
		return
	}
	best, reason := g.pick(f)
	switch {
	case best == nil:
		g.notBefore = g.c.now + 2*g.settings.FailoverTimeout
		g.abort(abortNoGoodReplica, reason)
	case best.infoAskedAt < f.stageAt:
		g.losses++
		g.abort(abortReplicaTimeout, best.addr.String()+" does not answer")
	case g.settings.WriteAcks > 0:
		for _, n := range g.replicas() {
			if n.unavailability() == "" {
				n.detach()
				f.detached = append(f.detached, n)
			}
		}
		g.enter(detaching)
	default:
		g.selectTarget(f, best)
		g.promote(f)
	}
}

// stepDetach compares offsets only when they can no longer grow. A replica that has not confirmed
// is disconnected, so that it counts for nothing.
func (g *group) stepDetach(f *failover) {
	if slices.ContainsFunc(f.detached, (*node).busy) && !g.c.due(f.stageAt+nodeTimeout) {
		return
	}
	for _, n := range g.replicas() {
		if n.firstInfoAt != 0 && (!n.detached() || n.infoAskedAt < f.stageAt) {
			n.disconnect()
		}
	}
	best, reason := g.pick(f)
	if best == nil {
		g.losses++
		g.abort(abortNoGoodReplica, reason)
		return
	}
	g.selectTarget(f, best)
	g.promote(f)
}

func (g *group) selectTarget(f *failover, target *node) {
	f.target, f.targetRunID = target, target.info.RunID
	target.emit(Warning, "+selected-slave")
	target.emit(Notice, "+failover-state-send-slaveof-noone")
}

func (g *group) promote(f *failover) {
	f.target.promote()
	f.target.emit(Notice, "+failover-state-wait-promotion")
	g.enter(promoting)
}

func (g *group) stepPromotion(f *failover) {
	target := f.target
	promoted := target.infoAskedAt >= f.stageAt && !target.info.IsReplica && !target.busy()
	switch {
	case target.info.RunID != f.targetRunID:
		g.abort(abortReplicaTimeout, target.addr.String()+" has restarted")
	case promoted && target.order != orderRefused:
		g.commit(f)
	case target.order == orderRefused:
		g.losses++
		g.abort(abortNoGoodReplica, target.addr.String()+" refuses to be promoted")
	case target.silent() || g.c.due(f.stageAt+g.promotionTimeout(f)):
		g.losses++
		g.abort(abortReplicaTimeout, target.addr.String()+" does not answer")
	case target.order == orderNone && target.reachable():
		target.promote()
	}
}

func (g *group) promotionTimeout(f *failover) time.Duration {
	if f.kind == planned {
		return nodeTimeout
	}
	return g.settings.FailoverTimeout
}

// commit makes the promotion the configuration. The replicas are moved afterwards.
func (g *group) commit(f *failover) {
	former, target := g.master, f.target
	if f.epoch <= g.configEpoch {
		g.abort(abortNotElected, "a newer configuration has arrived")
		return
	}
	g.failover, g.configEpoch = nil, f.epoch
	target.emit(Warning, "+promoted-slave")
	crashes := g.c.crashesAt(CrashAfterPromotion)
	if !crashes {
		g.emit("+failover-state-reconf-slaves")
	}
	if target == former {
		g.setMaster(target.addr)
		g.fork(g.c.now)
	} else {
		g.runReconfigScript("leader", former.addr, target.addr)
		g.switchTo(target.addr)
	}
	// The reply to the promotion is all the check that the new master needs.
	target.unsynced, g.restarted = false, false
	g.acceptMaster()
	g.checkSince, g.repointingSince = target.infoAskedAt, g.c.now
	g.stepTrust()
}

func (g *group) abort(event, reason string) {
	f := g.failover
	if f.kind != reaffirming {
		g.emit(event)
		if reason != "" {
			g.c.report(g, Warning, "-failover-reason", g.describe()+" #"+reason)
		}
	}
	g.failover = nil
	if f.kind == planned {
		g.undoSwitchover(f)
	}
	g.touch()
}

// dropFailover ends an attempt whose master has been replaced by another leader.
func (g *group) dropFailover() {
	if f := g.failover; f != nil {
		g.failover = nil
		if f.kind == planned && f.stage > electing {
			g.master.unpause()
			g.release()
		}
	}
}
