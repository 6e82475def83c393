package core

import (
	"slices"
	"time"
)

// surveyTimeout bounds the wait for a replica's state, and for its detachment.
const surveyTimeout = time.Second

type failoverKind uint8

const (
	// automatic replaces a head that a quorum finds down.
	automatic failoverKind = iota
	// forced is an operator's failover of a head that does not answer.
	forced
	// planned is an operator's failover of a head that does: a switchover.
	planned
	// reaffirming is an election that keeps the head. See needsReaffirming.
	reaffirming
)

// stage is a failover's progress. The order matters: from demoting on, it cannot just be dropped.
type stage uint8

const (
	aligning stage = iota // planned only
	electing
	surveying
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
	// detached holds the replicas that have been told to leave the head.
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

func (m *master) begin(kind failoverKind, wanted *node) {
	c := m.c
	c.raiseEpoch(m, c.epoch+1)
	f := &failover{kind: kind, epoch: c.epoch, wanted: wanted, offset: -1}
	m.failover = f
	if kind != reaffirming {
		m.repointingSince = 0
		m.emit(eventTryFailover)
	}
	if kind == planned {
		m.enter(aligning)
	} else {
		m.stand()
	}
}

func (m *master) enter(next stage) {
	m.failover.stage, m.failover.stageAt = next, m.c.now
	m.touch()
}

func (m *master) stand() {
	f := m.failover
	if m.vote.epoch >= f.epoch {
		m.abort(abortNotElected, "another election has begun")
		return
	}
	m.enter(electing)
	m.castVote(m.c.id, f.epoch, f.gentle())
	m.wantPolls(m.c.now)
}

func (m *master) stepFailover() {
	f := m.failover
	if f.epoch <= m.configEpoch && f.stage < promoting {
		m.abort(abortNotElected, "a newer configuration has arrived")
		return
	}
	if f.kind == automatic && f.stage <= surveying && (m.head.sdownSince == 0 || m.c.tilted()) {
		m.abort(abortNotElected, "the master is no longer known to be down")
		return
	}
	switch f.stage {
	case electing:
		m.stepElection(f)
	case surveying:
		m.stepSurvey(f)
	case detaching:
		m.stepDetach(f)
	case promoting:
		m.stepPromotion(f)
	default:
		m.stepHandover(f)
	}
}

func (m *master) stepElection(f *failover) {
	result := m.tally(f)
	switch {
	case f.kind == forced && (result != undecided || !m.leased()):
		// An operator's word stands in for the votes. They are asked for only to end the leases.
	case result == undecided:
		return
	case result == lost && (f.kind != planned || f.contested || m.leased() || m.c.saveErr != nil):
		m.losses++
		m.abort(abortNotElected, "")
		return
	}
	if f.kind == reaffirming {
		m.failover, m.losses = nil, 0
		m.reaffirm(f.epoch)
		return
	}
	m.emit(eventElectedLeader)
	if m.c.crashesAt(CrashAfterElection) {
		return
	}
	m.emit("+failover-state-select-slave")
	if f.kind == planned {
		m.beginHold(f)
	} else {
		m.enter(surveying)
	}
}

// reaffirm closes an epoch with the head unchanged.
func (m *master) reaffirm(epoch uint64) {
	if epoch > m.configEpoch {
		m.configEpoch = epoch
		m.c.Flush()
		m.c.report(m, Notice, "+config-reaffirmed", m.describe()+" epoch "+formatEpoch(epoch))
		m.announceSoon()
	}
}

// surveyed reports whether every node that answers has told its state since the stage began.
// One that is slow is waited for briefly if another would do.
func (m *master) surveyed(f *failover) bool {
	complete := true
	for _, n := range m.nodes {
		if n.cmd.up && !n.silent() && !n.toldSince(f.stageAt) {
			complete = false
		}
	}
	if complete || m.c.due(f.stageAt+surveyTimeout) {
		return true
	}
	best, _ := m.pick(f)
	return best != nil && best.infoAskedAt >= f.stageAt && m.c.due(f.stageAt+answerPatience/2)
}

// pick returns the node to promote, or else why there is none.
func (m *master) pick(f *failover) (*node, string) {
	if f.wanted == nil {
		return m.choose(f.kind == forced)
	}
	if reason := f.wanted.unavailability(); reason != "" {
		return nil, f.wanted.addr.String() + ": " + reason
	}
	return f.wanted, ""
}

func (m *master) stepSurvey(f *failover) {
	if !m.surveyed(f) {
		return
	}
	best, reason := m.pick(f)
	switch {
	case best == nil:
		m.notBefore = m.c.now + 2*m.settings.FailoverTimeout
		m.abort(abortNoGoodReplica, reason)
	case best.infoAskedAt < f.stageAt:
		m.losses++
		m.abort(abortReplicaTimeout, best.addr.String()+" does not answer")
	case m.settings.WriteAcks > 0:
		for _, n := range m.replicas() {
			if n.unavailability() == "" {
				n.detach()
				f.detached = append(f.detached, n)
			}
		}
		m.enter(detaching)
	default:
		m.selectTarget(f, best)
		m.promote(f)
	}
}

// stepDetach compares offsets only when they can no longer grow. A replica that has not confirmed
// is disconnected, so that it counts for nothing.
func (m *master) stepDetach(f *failover) {
	if slices.ContainsFunc(f.detached, (*node).busy) && !m.c.due(f.stageAt+surveyTimeout) {
		return
	}
	for _, n := range m.replicas() {
		if n.greetedAt != 0 && (!n.detached() || n.infoAskedAt < f.stageAt) {
			n.disconnect()
		}
	}
	best, reason := m.pick(f)
	if best == nil {
		m.losses++
		m.abort(abortNoGoodReplica, reason)
		return
	}
	m.selectTarget(f, best)
	m.promote(f)
}

func (m *master) selectTarget(f *failover, target *node) {
	f.target, f.targetRunID = target, target.info.RunID
	target.emit(Warning, "+selected-slave")
	target.emit(Notice, "+failover-state-send-slaveof-noone")
}

func (m *master) promote(f *failover) {
	f.target.replicaOf(Addr{})
	f.target.emit(Notice, "+failover-state-wait-promotion")
	m.enter(promoting)
}

func (m *master) stepPromotion(f *failover) {
	target := f.target
	promoted := target.infoAskedAt >= f.stageAt && !target.info.IsReplica && !target.busy()
	switch {
	case target.info.RunID != f.targetRunID:
		m.abort(abortReplicaTimeout, target.addr.String()+" has restarted")
	case promoted && target.order != orderRefused:
		m.commit(f)
	case target.order == orderRefused:
		m.losses++
		m.abort(abortNoGoodReplica, target.addr.String()+" refuses to be promoted")
	case target.silent() || m.c.due(f.stageAt+m.promotionTimeout(f)):
		m.losses++
		m.abort(abortReplicaTimeout, target.addr.String()+" does not answer")
	case target.order == orderNone && target.reachable():
		target.replicaOf(Addr{})
	}
}

func (m *master) promotionTimeout(f *failover) time.Duration {
	if f.kind == planned {
		return surveyTimeout
	}
	return m.settings.FailoverTimeout
}

// commit makes the promotion the configuration. The replicas are moved afterwards.
func (m *master) commit(f *failover) {
	former, target := m.head, f.target
	if f.epoch <= m.configEpoch {
		m.abort(abortNotElected, "a newer configuration has arrived")
		return
	}
	m.failover, m.configEpoch = nil, f.epoch
	target.emit(Warning, "+promoted-slave")
	crashes := m.c.crashesAt(CrashAfterPromotion)
	if !crashes {
		m.emit("+failover-state-reconf-slaves")
	}
	target.unsynced = false
	if target == former {
		m.setHead(target.addr)
		m.fork(m.c.now)
	} else {
		m.runReconfigScript("leader", former.addr, target.addr)
		m.switchTo(target.addr)
	}
	// The reply to the promotion is all the check that the new head needs.
	m.checkSince, m.repointingSince = target.infoAskedAt, m.c.now
	m.stepTrust()
}

func (m *master) abort(event, reason string) {
	f := m.failover
	if f.kind != reaffirming {
		m.emit(event)
		if reason != "" {
			m.c.report(m, Warning, "-failover-reason", m.describe()+" #"+reason)
		}
	}
	m.failover = nil
	if f.kind == planned {
		m.undoHandover(f)
	}
	m.touch()
}

// dropFailover ends an attempt whose head has been replaced by another leader.
func (m *master) dropFailover() {
	if f := m.failover; f != nil {
		m.failover = nil
		if f.kind == planned && f.stage > electing {
			m.head.unpause()
			m.release()
		}
	}
}
