package backend

import (
	"context"
	"time"
)

const (
	// retireGrace bounds the wait for a former master's last replies after a switchover.
	retireGrace = 500 * time.Millisecond
	// quietTime without input makes a link that awaits a fence look whether it has missed it.
	quietTime = 10 * time.Millisecond
)

// heartbeat is an empty command. It restarts the node's idle timer, gets no reply and needs no
// permission, so it suits a link in any state.
var heartbeat = []byte("*0\r\n")

// watchdog enforces a link's time limits.
type watchdog struct {
	link *Link
	// askingIfBusy is true while the replica is being asked whether it runs a script.
	askingIfBusy bool
}

func (w *watchdog) silence() time.Duration { return w.link.pool.now().Sub(w.link.active) }

// tick ends a link that is overdue or no longer needed, and keeps an idle one alive.
func (w *watchdog) tick() {
	l := w.link
	l.reader.tick(w.silence() >= quietTime)
	l.calls.shrink()
	switch {
	case l.state == closed:
	case l.reader.paused:
		w.keepAlive()
	case l.cancel == nil:
		refuseUndialled(l)
	case l.state == retiring:
		if w.silence() > retireGrace {
			l.Close()
		}
	case l.Idle():
		w.tickIdle()
	case w.awaitsBlockedCall() || w.silence() <= w.patience():
	case l.ToReplica() && l.state == ready && !l.reader.streaming:
		w.recallOverdue(w.silence() - w.patience())
	default:
		l.fail(Stalled)
	}
}

func (w *watchdog) tickIdle() {
	l := w.link
	// Redis exempts subscribers from its idle timeout.
	mayTimeOut := l.state == ready && !l.tunnelled && (l.owner == nil || !l.owner.Subscribed())
	switch {
	case l.tainted && l.owner == nil:
		l.Close()
	case l.lane != nil && l.pool.now().Sub(l.lane.usedAt) > laneLife:
		l.Close()
	case l.awaitsOwner() && l.pool.now().Sub(l.idleSince) > l.pool.loop.idleLife():
		l.Close()
	case l.awaitsOwner() && !isClean(l) && w.silence() >= quietTime:
		l.Clean()
	case mayTimeOut:
		w.keepAlive()
	}
}

func (w *watchdog) keepAlive() {
	if l, interval := w.link, w.link.pool.route.Nodes.Heartbeat; interval > 0 && w.silence() > interval {
		l.Write(heartbeat)
		l.active = l.pool.now()
	}
}

func (w *watchdog) awaitsBlockedCall() bool {
	r := w.link.Oldest()
	return r != nil && (r.MayBlock() || r.MayStall() && w.link.pool.route.Up)
}

// patience is how long a node may owe a reply.
func (w *watchdog) patience() time.Duration {
	l := w.link
	route, now := l.pool.route, l.pool.now()
	switch {
	case l.ToReplica() && route.Term.Pool.Serving(l.node.Replica, now):
		return route.Settings.MaxLag + route.DownAfter
	case l.ToReplica():
		return route.Settings.MaxLag
	case route.Open(now):
		return max(route.HoldTimeout(), route.FailoverTime())
	default:
		return route.HoldTimeout()
	}
}

// recallOverdue takes reads back from a silent replica, so that they can go elsewhere. From outside,
// a replica that is frozen looks like one that is working on a slow read. A read that could be the
// cause therefore stays for its grace, or it would go on to silence the next node too.
func (w *watchdog) recallOverdue(overdue time.Duration) {
	l := w.link
	l.withdraw()
	scriptsOverdue := false
	remaining := w.recall(func(r Request) bool {
		if overdue < min(r.Grace(), l.pool.route.FailoverTime()) {
			return false
		}
		scriptsOverdue = scriptsOverdue || r.RunsScript()
		return !r.RunsScript()
	})
	switch {
	case remaining == 0:
		l.fail(Stalled)
	case scriptsOverdue && !w.askingIfBusy:
		w.recallScriptsUnlessBusy()
	}
}

// recall reports the chosen requests as lost, and returns how many others are left on the link.
func (w *watchdog) recall(chosen func(Request) bool) (remaining int) {
	l := w.link
	if l.reader.streaming {
		// Part of the reply has gone out, so it can come from nowhere else.
		return 1
	}
	for i := range l.calls.len() {
		switch c := l.calls.at(i); {
		case c.caller == nil:
		case chosen(c.request):
			l.recall(c, Stalled)
		default:
			remaining++
		}
	}
	return remaining
}

// recallScriptsUnlessBusy waits on for as long as the replica says that it runs a script, as a
// client of that node would.
func (w *watchdog) recallScriptsUnlessBusy() {
	l, busy := w.link, false
	w.askingIfBusy = true
	l.pool.InBackground(func(ctx context.Context) { busy = l.node.SaysBusy(ctx) }, func() {
		w.askingIfBusy = false
		if busy {
			l.active = l.pool.now()
		} else if w.silence() > w.patience() {
			w.recall(Request.RunsScript)
		}
	})
}
