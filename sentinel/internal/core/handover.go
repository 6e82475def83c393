package core

import "time"

const (
	// alignTimeout bounds the wait, with traffic flowing, for the target to come close to the head.
	alignTimeout = 5 * time.Second
	// drainTimeout bounds the wait for the proxies before the move. One that is late loses no write,
	// but its scripts may be refused and its subscribers miss messages.
	drainTimeout = time.Second
	// arrivalTimeout bounds the wait after the move, for proxies that have just shown to be alive.
	arrivalTimeout = 3 * time.Second
	// catchUpTimeout bounds each wait for the target while writes stand still.
	catchUpTimeout = 500 * time.Millisecond
	// pauseLength is what a leader that dies costs the master's direct clients.
	pauseLength    = 2*catchUpTimeout + 200*time.Millisecond
	offsetPollTime = 2 * time.Millisecond
)

// stepHandover runs the stages that only a switchover has. It demotes before it promotes, so a
// leader that dies leaves no master, which any voter repairs, and never two.
func (m *master) stepHandover(f *failover) {
	c, head := m.c, m.head
	switch f.stage {
	case aligning:
		m.stepAlign(f)
	case draining:
		if m.everyoneDrained() || c.due(f.stageAt+drainTimeout) {
			f.offset, head.paused = -1, true
			c.send(&head.cmd, Request{Op: OpPause, Duration: pauseLength})
			m.enter(pausing)
		}
	case pausing:
		if f.offset >= 0 {
			m.enter(catchingUp)
		} else if c.due(f.stageAt + catchUpTimeout) {
			m.abort(abortReplicaTimeout, "the master does not answer")
		}
	case catchingUp:
		if m.targetCaughtUp(f, catchUpTimeout) {
			f.offset = -1
			head.detach()
			m.enter(demoting)
		}
	default:
		m.stepDemotion(f)
	}
}

// stepAlign keeps a switchover that cannot succeed from pausing anyone.
func (m *master) stepAlign(f *failover) {
	c, head := m.c, m.head
	if f.offset < 0 && !head.toldSince(f.stageAt) {
		if !head.reachable() || c.due(f.stageAt+surveyTimeout) {
			f.kind = forced
			m.stand()
		}
		return
	}
	if f.target == nil {
		if !m.surveyed(f) {
			return
		}
		best, reason := m.pickLinked(f)
		if best == nil {
			m.abort(abortNoGoodReplica, reason)
			return
		}
		f.target, f.offset = best, head.info.Offset
	}
	if m.targetCaughtUp(f, min(alignTimeout, m.settings.FailoverTimeout)) {
		m.stand()
	}
}

// pickLinked is pick among the replicas that are receiving the head's writes.
func (m *master) pickLinked(f *failover) (*node, string) {
	if f.wanted != nil {
		return m.pick(f)
	}
	var best *node
	fit := m.candidates()
	for _, n := range fit {
		if n.inHistory() && (best == nil || (n.info.LinkUp && !best.info.LinkUp) ||
			(n.info.LinkUp == best.info.LinkUp && m.compare(n, best, fit) < 0)) {
			best = n
		}
	}
	if best == nil {
		return nil, m.objections()
	}
	return best, ""
}

// targetCaughtUp reports whether the target has reached the offset, and aborts if it is too late.
func (m *master) targetCaughtUp(f *failover, timeout time.Duration) bool {
	c, target := m.c, f.target
	if target.reachable() && target.info.History == m.head.info.History && target.info.Offset >= f.offset {
		return true
	}
	if c.due(f.stageAt + timeout) {
		m.abort(abortReplicaTimeout, target.addr.String()+" did not catch up in time")
	} else if !target.cmd.awaits(OpInfo) && c.due(target.infoSentAt+c.backoff(f.stageAt, offsetPollTime, answerPatience)) {
		target.askInfo()
	}
	return false
}

// pauseAnswered goes on even if the pause is forbidden: the demotion stops writes too.
func (m *master) pauseAnswered(n *node, reply *Reply) {
	if reply.Err != "" {
		n.paused = false
	}
	if f := m.failover; f != nil && f.stage == pausing && n.isHead() && reply.Info != nil {
		f.offset = reply.Info.Offset
	}
}

// stepDemotion waits for the offset at which the head stopped for good.
func (m *master) stepDemotion(f *failover) {
	head := m.head
	switch {
	case head.info.RunID != m.hold.formerRunID:
		m.abort(abortReplicaTimeout, "the master has restarted")
	case head.order == orderDone && head.detached():
		if f.offset < 0 {
			f.offset = head.info.Offset
		}
		if m.targetCaughtUp(f, catchUpTimeout) {
			m.promote(f)
		}
	case !head.busy() || m.c.due(f.stageAt+catchUpTimeout):
		m.abort(abortReplicaTimeout, "the master did not step down")
	}
}

// undoHandover gives the head its traffic back. If the target may have been promoted it has had no
// write, for nobody was told, and is made a replica again like any stray.
func (m *master) undoHandover(f *failover) {
	if f.stage <= electing {
		return
	}
	head := m.head
	superseded := m.vote.epoch != f.epoch
	if f.stage >= demoting {
		if !superseded {
			head.sendOrder(Addr{}, true)
		}
		f.target.deposed = f.stage == promoting
		m.recheck()
	}
	head.unpause()
	if !superseded {
		m.reaffirm(f.epoch)
	}
	m.release()
}
