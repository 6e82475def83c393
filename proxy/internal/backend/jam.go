package backend

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// A node answers one connection's commands in order. So on a shared link, a command that blocks or a reply
// that is huge holds up other clients, whom the node itself would have served. Such a link is left to those
// who cannot move: new commands take another, and the reads that wait are recalled and sent again.

const (
	// lookInterval is how often a link is looked at while clients wait behind each other on it.
	lookInterval = 10 * time.Millisecond
	// LargeReply is the size from which a reply should not travel on a shared link.
	LargeReply = 256 << 10
	// hugeReply is the size from which even one is not worth waiting for.
	hugeReply = 8 << 20
	// A link is clogged once so many bytes of large replies have passed while one call waited. A group gives
	// up a link for that at most once in clogPause, because the node executes recalled reads twice.
	clogBytes = 8 << 20
	clogPause = time.Second
)

// jam finds out whether some clients of a shared link are holding up the others.
type jam struct {
	link    *Link
	watched bool
	// largeBytes counts the bytes of large replies since the call that ends at markedEnd was queued.
	largeBytes int
	markedEnd  int64
	// askedAt is when the node was last asked on another link whether it is there, and answeredAt when it said so.
	askedAt, answeredAt time.Time
	// clearedUpTo is how much had been queued when reads were last recalled.
	clearedUpTo int64
}

// watch is called when a client has to wait behind another.
func (j *jam) watch() {
	if loop := j.link.pool.loop; !j.watched && !j.link.Alone() && j.link.group != nil {
		j.watched = true
		loop.crowded = append(loop.crowded, j)
	}
}

// LookForJams must be called by NextLook.
func (lp *Loop) LookForJams() {
	if now := lp.Events.Now; len(lp.crowded) > 0 && !now.Before(lp.nextLook) {
		lp.nextLook = now.Add(lookInterval)
		for _, j := range lp.crowded {
			j.watched = j.link.state == ready && !j.link.Idle() && !j.link.reader.streaming
			if j.watched {
				j.look()
			}
		}
		lp.crowded = slices.DeleteFunc(lp.crowded, func(j *jam) bool { return !j.watched })
	}
}

// NextLook returns when LookForJams has work, or zero.
func (lp *Loop) NextLook() time.Time {
	if len(lp.crowded) == 0 {
		return time.Time{}
	}
	return lp.nextLook
}

func (j *jam) look() {
	l := j.link
	g, now := l.group, l.pool.now()
	switch {
	case j.blocked():
		j.leaveBlocked()
	case j.largeBytes > clogBytes && now.Sub(g.cloggedAt) > clogPause && l.calls.at(0).wireEnd <= j.markedEnd:
		g.cloggedAt = now
		j.leaveClogged()
	case now.Sub(l.active) >= lookInterval && !j.askedAt.After(l.active):
		j.askNode()
	case l.calls.at(0).wireEnd > j.markedEnd:
		j.markedEnd, j.largeBytes = l.socket.queued, 0
	}
}

// askNode tells a link that is blocked from a master that is busy, where no other link would do better.
func (j *jam) askNode() {
	l := j.link
	id := l.group.identity
	if witness := id.probes; !l.ToReplica() && witness != nil && witness != l && witness.state == ready && witness.Idle() {
		j.askedAt = l.pool.now()
		witness.Ask(l.pool.encodeFence(fence{kind: id.fenceKind}), func(resp.Value) { j.answeredAt = l.pool.now() })
	}
}

// blocked reports whether the link has stayed silent for a while after the node answered a later question.
func (j *jam) blocked() bool {
	l := j.link
	overtaken := j.askedAt.After(l.active) && j.answeredAt.After(j.askedAt)
	return overtaken && l.state == ready && !l.Idle() && !l.reader.paused && l.pool.now().Sub(j.answeredAt) >= lookInterval/2
}

// leaveBlocked replaces one link at a time. While writes are paused, each new one would block too.
func (j *jam) leaveBlocked() {
	l := j.link
	if g := l.group; l.IsAside() {
		l.withdraw()
	} else if !g.Blocked() {
		g.blocked = l
		l.withdraw()
		l.pool.host.LinkDrained()
	}
	j.recall(Blocked, l.calls.at(min(len(l.reader.check.frames), l.calls.len()-1)).caller)
}

func (j *jam) leaveClogged() {
	l := j.link
	l.withdraw()
	if l.pool.loop.hasLinksToSpare() {
		j.recall(Clogged, nil)
	}
}

// recall takes back the reads of the clients who have nothing else on the link, other than the spared one.
func (j *jam) recall(loss Loss, spared Caller) {
	l := j.link
	if j.clearedUpTo == l.socket.queued {
		return
	}
	j.clearedUpTo = l.socket.queued
	staying := map[Caller]bool{nil: true, spared: true}
	for i := range l.calls.len() {
		if c := l.calls.at(i); c.caller != nil && !c.request.Recallable() {
			staying[c.caller] = true
		}
	}
	for i := range l.calls.len() {
		if c := l.calls.at(i); !staying[c.caller] {
			l.recall(c, loss)
		}
	}
	// One that only a beacon blocks stays open too: it shows for how long another beacon would block the next.
	if l.Withdrawn() && !l.calls.hasRequests() && l != l.group.blocked {
		l.Close()
	}
}

// recall reports a call's request as lost. Its reply is then thrown away.
func (l *Link) recall(c *call, loss Loss) {
	caller, request := c.caller, c.request
	c.caller, c.request, c.recalled = nil, nil, true
	caller.Lost(l, request, loss)
}
