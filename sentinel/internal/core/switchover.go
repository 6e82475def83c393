package core

import "time"

const (
	// alignTimeout bounds the wait, with traffic flowing, for the target to come close to the master.
	alignTimeout = 5 * time.Second
	// drainTimeout bounds the wait for the proxies before the move. One that is late loses no acknowledged write,
	// but one that is still on its way may be left in doubt, its scripts may be refused and its subscribers miss messages.
	drainTimeout = time.Second
	// arrivalTimeout bounds the wait after the move, for proxies that have just shown to be alive.
	arrivalTimeout = 3 * time.Second
	// catchUpTimeout bounds each wait for the target while writes stand still.
	catchUpTimeout = 500 * time.Millisecond
	// pauseLength is what a leader that dies costs the master's direct clients.
	pauseLength = 2*catchUpTimeout + 200*time.Millisecond
	// demotedLimit is the longest that a live leader leaves a group without a master.
	demotedLimit   = 2*catchUpTimeout + nodeTimeout
	offsetPollTime = 2 * time.Millisecond
)

// stepSwitchover runs the stages that only a switchover has. It demotes before it promotes, so a
// leader that dies leaves no master, which any voter repairs, and never two.
func (g *group) stepSwitchover(f *failover) {
	c, master := g.c, g.master
	switch f.stage {
	case aligning:
		g.stepAlign(f)
	case draining:
		if drained := g.everyoneDrained(); drained || c.due(f.stageAt+drainTimeout) {
			if !drained {
				// The late proxy may replay a write as soon as the hold ends.
				master.sweepBy(c.now)
			}
			f.offset, master.paused = -1, true
			c.send(&master.cmd, Request{Op: OpPause, Duration: pauseLength})
			g.enter(pausing)
		}
	case pausing:
		if f.offset >= 0 {
			g.enter(catchingUp)
		} else if c.due(f.stageAt + catchUpTimeout) {
			g.abort(abortReplicaTimeout, "the master does not answer")
		}
	case catchingUp:
		if g.targetCaughtUp(f, catchUpTimeout) {
			f.offset = -1
			master.detach()
			g.enter(demoting)
		}
	default:
		g.stepDemotion(f)
	}
}

// stepAlign lets the target catch up while traffic still flows, so that a switchover that cannot succeed
// pauses nobody. If the master does not answer, the failover is forced instead.
func (g *group) stepAlign(f *failover) {
	c, master := g.c, g.master
	if f.offset < 0 && !master.infoSince(f.stageAt) {
		if !master.reachable() || c.due(f.stageAt+nodeTimeout) {
			f.kind = forced
			g.stand()
		}
		return
	}
	if f.target == nil {
		if !g.nodesAnswered(f) {
			return
		}
		best, reason := g.pickLinked(f)
		if best == nil {
			g.abort(abortNoGoodReplica, reason)
			return
		}
		f.target, f.offset = best, master.info.Offset
	}
	if g.targetCaughtUp(f, min(alignTimeout, g.settings.FailoverTimeout)) {
		g.stand()
	}
}

// pickLinked is pick among the replicas that are receiving the master's writes.
func (g *group) pickLinked(f *failover) (*node, string) {
	if f.wanted != nil {
		return g.pick(f)
	}
	var best *node
	fit := g.candidates()
	for _, n := range fit {
		if n.inHistory() && (best == nil || (n.info.LinkUp && !best.info.LinkUp) ||
			(n.info.LinkUp == best.info.LinkUp && g.compare(n, best, fit) < 0)) {
			best = n
		}
	}
	if best == nil {
		return nil, g.objections()
	}
	return best, ""
}

// targetCaughtUp reports whether the target has reached the offset, and aborts if it is too late.
func (g *group) targetCaughtUp(f *failover, timeout time.Duration) bool {
	c, target := g.c, f.target
	if target.reachable() && target.info.History == g.master.info.History && target.info.Offset >= f.offset {
		return true
	}
	if c.due(f.stageAt + timeout) {
		g.abort(abortReplicaTimeout, target.addr.String()+" did not catch up in time")
	} else if !target.cmd.awaits(OpInfo) && c.due(target.infoSentAt+c.backoff(f.stageAt, offsetPollTime, answerPatience)) {
		target.askInfo()
	}
	return false
}

// pauseAnswered goes on even if the pause is forbidden: the demotion stops writes too.
func (g *group) pauseAnswered(n *node, reply *Reply) {
	if reply.Err != "" {
		n.paused = false
	}
	if f := g.failover; f != nil && f.stage == pausing && n.isMaster() && reply.Info != nil {
		f.offset = reply.Info.Offset
	}
}

// stepDemotion waits for the offset at which the master stopped for good.
func (g *group) stepDemotion(f *failover) {
	master := g.master
	switch {
	case master.info.RunID != g.hold.formerRunID:
		g.abort(abortReplicaTimeout, "the master has restarted")
	case master.order == orderDone && master.detached():
		if f.offset < 0 {
			f.offset = master.info.Offset
		}
		if g.targetCaughtUp(f, catchUpTimeout) {
			g.promote(f)
		}
	case !master.busy() || g.c.due(f.stageAt+catchUpTimeout):
		g.abort(abortReplicaTimeout, "the master did not step down")
	}
}

// undoSwitchover gives the master its traffic back. The target may have been promoted already, but no
// proxy was told, so it has taken no write and stepRepair can make it a replica again.
func (g *group) undoSwitchover(f *failover) {
	if f.stage <= electing {
		return
	}
	master := g.master
	superseded := g.vote.epoch != f.epoch
	if f.stage >= demoting {
		if !superseded {
			master.sendOrder(Addr{}, true)
		}
		f.target.deposed = f.stage == promoting
		g.recheck()
	}
	master.unpause()
	if !superseded {
		g.reaffirm(f.epoch)
	}
	g.release()
}
