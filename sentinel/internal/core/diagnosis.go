package core

import (
	"cmp"
	"time"
)

// A node that does not answer may be dead, out of reach, or only busy. Its kernel tells which, because
// it goes on acknowledging bytes and accepting connections while Redis is busy. Under QuickDetection only
// a busy node is given all of down_after.

const (
	// closedPortLimit is the silence after which a node whose port refuses connections is down.
	closedPortLimit = 100 * time.Millisecond
	// lostHostLimit is how long a node's kernel may acknowledge nothing. It outlasts brief packet loss,
	// and the 200 ms by which a kernel may delay an acknowledgement.
	lostHostLimit = time.Second
	// examinationPeriod is the gap between two looks at a link whose reply is overdue.
	examinationPeriod = 100 * time.Millisecond
)

// finding is what a node's kernel has shown of its silence.
type finding uint8

const (
	mayBeBusy finding = iota
	portClosed
	hostLost
)

// diagnosis is the examination of a node whose reply is overdue.
type diagnosis struct {
	finding finding
	// hostSeenAt is the last sign of the node's kernel. It is zero while no reply is overdue.
	hostSeenAt instant
	// lookedAt is when the link's Delivery was last asked for. looking is true until it comes.
	lookedAt instant
	looking  bool
	// knock is a connection that is only opened. TCP sends a lost packet again at doubling intervals, so
	// the link alone would make a short loss look like a long one.
	knock link
}

// foundGone reports whether the node is down before down_after has passed.
func (n *node) foundGone() bool {
	g := n.group
	// A node that this process has never seen may be starting beside it.
	if !g.settings.QuickDetection || n.infoAt == 0 {
		return false
	}
	if n.diagnosis.finding == portClosed {
		return g.c.silentFor(&n.liveness, cmp.Or(g.settings.DownAfterRefused, closedPortLimit))
	}
	return n.diagnosis.finding == hostLost
}

// examine looks at the command link for as long as a reply on it is overdue.
func (n *node) examine() {
	c, d := n.group.c, &n.diagnosis
	if !n.replyIsOverdue() {
		n.endExamination()
		return
	}
	d.hostSeenAt = max(d.hostSeenAt, n.cmd.pending[0].sentAt, n.cmd.heardAt, n.sub.heardAt, n.pub.heardAt)
	next := d.lookedAt + examinationPeriod
	if limit := d.hostSeenAt + lostHostLimit; limit > d.lookedAt {
		next = min(next, limit)
	}
	if !d.looking && c.due(next) {
		d.lookedAt, d.looking = c.now, true
		c.out.Actions = append(c.out.Actions, Action{Link: n.cmd.id, Inspect: true})
	}
}

func (n *node) replyIsOverdue() bool {
	g, pending := n.group, n.cmd.pending
	return g.settings.QuickDetection && len(pending) > 0 &&
		g.c.due(pending[0].sentAt+examinationPeriod+2*n.liveness.roundTrip) &&
		!g.c.silentFor(&n.liveness, g.settings.DownAfter)
}

func (n *node) endExamination() {
	n.group.c.hangUp(&n.diagnosis.knock)
	n.diagnosis.hostSeenAt, n.diagnosis.looking = 0, false
}

// Inspected answers an Action's Inspect.
func (c *Core) Inspected(id LinkID, delivery Delivery) {
	if l := c.links[id]; l != nil {
		if n, ok := l.owner.(*node); ok && n.diagnosis.looking {
			n.takeDelivery(delivery)
		}
	}
}

// takeDelivery is the only place where a host is found lost. The verdict thus rests on what the kernel
// says now, and never on replies that this process has been too slow to read.
func (n *node) takeDelivery(delivery Delivery) {
	g, c, d := n.group, n.group.c, &n.diagnosis
	d.looking = false
	g.touch()
	if delivery.Outstanding {
		d.hostSeenAt = max(d.hostSeenAt, c.now-delivery.LastAckAge)
	} else {
		d.hostSeenAt = c.now
		// The host may yet be lost, which shows only in bytes that it has still to acknowledge.
		if len(n.cmd.pending) < maxPending {
			c.send(&n.cmd, Request{Op: OpNudge})
		}
	}
	switch lost := d.lookedAt-d.hostSeenAt >= lostHostLimit; {
	case lost && d.finding == mayBeBusy:
		d.finding = hostLost
		c.report(g, Warning, "+host-lost", n.describe())
	case !lost && d.finding == hostLost:
		d.finding = mayBeBusy
	}
	if n.knockIsDue(delivery) {
		c.hangUp(&d.knock)
		n.dial(&d.knock, "trial")
	}
}

// knockIsDue has a node that acknowledges knocked on too, because it may be dead: a child that is saving
// keeps its connections open, but not its port. Those knocks grow rare, so as not to fill the accept
// queue of a busy node.
func (n *node) knockIsDue(delivery Delivery) bool {
	if len(n.cmd.pending) == 0 {
		return false
	}
	now, last := n.group.c.now, n.diagnosis.knock.dialedAt
	if delivery.Outstanding {
		return now-last >= max(examinationPeriod/2, 2*n.liveness.roundTrip)
	}
	return now-last >= last-n.cmd.pending[0].sentAt
}

func (n *node) knockAccepted() {
	d := &n.diagnosis
	n.group.c.hangUp(&d.knock)
	d.hostSeenAt = n.group.c.now
	if d.finding == portClosed {
		// Another process has the port now, and the link leads to what is left of the old one.
		n.disconnect()
	}
	d.finding = mayBeBusy
}

// dialFailed takes the failure of a knock or of the command link. A closed port stays so until something
// connects, because a container's address often vanishes just after its process. A dial that gets no
// answer proves nothing: a busy node's accept queue may be full.
func (n *node) dialFailed(failure Failure) {
	d := &n.diagnosis
	switch {
	case failure == Refused:
		d.finding = portClosed
	case failure == HungUp:
		d.finding = mayBeBusy
	case failure == Exhausted && d.hostSeenAt != 0:
		d.hostSeenAt = n.group.c.now
	}
}

// forgive also covers an examination that the stall has kept from beginning. Nothing was sent meanwhile, so the
// last acknowledgement is old even if the host is well.
func (d *diagnosis) forgive(late time.Duration, now instant) {
	if d.finding != hostLost {
		d.hostSeenAt = min(cmp.Or(d.hostSeenAt, now)+late, now)
	}
}
