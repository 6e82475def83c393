package backend

import "time"

// retireGrace bounds the wait for a former master's last replies after a switchover.
const retireGrace = 500 * time.Millisecond

// tick ends a link that is overdue or no longer needed, and keeps an idle one alive.
func (l *Link) tick() {
	l.reader.in.Compact(l.pool.loop.Buffers)
	l.calls.shrink()
	heartbeat, silence := l.pool.route.Heartbeat, l.pool.now().Sub(l.active)
	switch {
	case l.cancel == nil:
		l.refuseForBudget()
	case l.state == retiring:
		if silence > retireGrace {
			l.Close()
		}
	case !l.Idle():
		if !l.awaitsBlockedCall() && silence > l.patience() {
			l.fail()
		}
	case l.group == nil && l.tainted:
		l.Close()
	case l.awaitsOwner() && l.pool.now().Sub(l.idleSince) > l.pool.loop.idleLife():
		l.Close()
	case l.state == ready && l.owner == nil && heartbeat > 0 && silence > heartbeat:
		// Unlike PING, this needs no permission.
		l.Ask(l.Encode("HELLO"), nil)
	}
}

func (l *Link) awaitsBlockedCall() bool {
	r := l.Oldest()
	return r != nil && (r.MayBlock() || r.MayStall() && l.pool.route.Up)
}

// patience is how long a node may owe a reply.
func (l *Link) patience() time.Duration {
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
