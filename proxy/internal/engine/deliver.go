package engine

import (
	"bytes"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

// receive takes a node's reply to one of the client's requests.
func (c *client) receive(r *request, l *link, reply resp.Value) {
	c.land(r, l)
	if c.closing {
		c.worker.recycle(r)
		return
	}
	if reply.IsError() && c.receiveError(r, l, reply) {
		return
	}
	if !l.toReplica() {
		c.heldSince = time.Time{}
	}
	if l.owner != nil {
		c.lastAnswered = r
	}
	c.adaptWindow(len(reply))
	if r.isMember() {
		reply = c.finishQueuing(r, reply)
	} else if r.op != command.Plain {
		if reply = c.finish(r, l, reply); c.closing {
			return
		}
	}
	if c.service.route.Settings.WriteAcks > 0 && c.gate(r, reply) {
		return
	}
	c.answer(r, reply)
}

// receiveError reports whether the error is not the client's to see, at least not yet.
func (c *client) receiveError(r *request, l *link, reply resp.Value) (handled bool) {
	s := c.service
	switch {
	case l.toReplica():
		return c.receiveReplicaError(r, l, reply)
	case bytes.HasPrefix(reply, []byte("-ERR Protocol error")) && !r.op.RunsScript() && r == c.head:
		// The command passed Redis's own limits, and Redis closes such a connection.
		c.write(reply)
		c.hangUp()
		return true
	case !c.refuses(r, reply):
		if refusedUnexecuted(reply) {
			s.upstream.Suspect(l.node)
		}
		return false
	}
	if l.state == ready {
		s.upstream.Suspect(l.node)
		s.backOff()
	}
	if r.txn != nil {
		r.txn.refused = true
	}
	c.setBack(r, refused, reply)
	return true
}

// refuses reports whether an error of the master's proves that the command can be sent again.
func (c *client) refuses(r *request, reply resp.Value) bool {
	switch {
	case r.isMember():
		return refusedUnexecuted(reply)
	case r.txn != nil:
		return r.txn.refusedAtEnd(reply)
	case r.op.RunsScript():
		// A script can write and then return any error that it likes.
		return false
	case reply.HasCode("UNBLOCKED"):
		return r.mayBlock() && bytes.Contains(reply, []byte("instance state changed"))
	default:
		return refusedUnexecuted(reply)
	}
}

// receiveReplicaError leaves the last word to the master, unless the error is about the data.
func (c *client) receiveReplicaError(r *request, l *link, reply resp.Value) (handled bool) {
	s := c.service
	unfit := refusedUnexecuted(reply) || reply.HasCode("BUSY")
	switch {
	case reply.HasCode("WRONGTYPE"), r.access == command.Inspect && reply.HasCode("ERR"):
		return false
	case unfit && !r.op.RunsScript() && l.state == ready:
		s.route.Term.Pool.Eject(l.node.Replica, s.now())
		r.replicaFailures++
	default:
		r.replicaFailures = maxReplicaFailures
		clear(l.scripts)
	}
	c.setBack(r, refused, reply)
	return true
}

// lose takes back a request whose link has died.
func (c *client) lose(r *request, l *link) {
	c.land(r, l)
	if c.closing {
		return
	}
	if l.toReplica() {
		r.replicaFailures++
	}
	if r.wireEnd > l.written {
		c.setBack(r, refused, nil)
	} else {
		c.setBack(r, lost, nil)
	}
}

func (c *client) adaptWindow(replySize int) {
	c.bulkyReplies = replySize >= bulkyReply
	if replySize*c.window > windowBytes {
		c.window = max(windowBytes/replySize, 2)
	} else if c.window < maxQueued {
		c.window++
	}
}

// complete answers a request that is on no link with a reply of the proxy's own.
func (c *client) complete(r *request, reply resp.Value) {
	c.service.countLocal(r, reply)
	c.answer(r, reply)
	c.wake()
}

func (s *service) countLocal(r *request, reply resp.Value) {
	r.route = traffic.Local
	if reply.HasCode("UNCERTAIN") {
		s.counters.Uncertain++
	} else if reply.HasCode("MASTERDOWN") {
		s.counters.MasterDown++
	}
}

// answer delivers a reply if it is the next one due, which saves copying it, or else keeps it.
func (c *client) answer(r *request, reply resp.Value) {
	r.state = answered
	if r == c.head && r.reply == nil && r.txn == nil && !r.warms {
		c.deliver(r, reply)
	} else {
		c.keep(r, reply)
	}
}

// keep adds to a request's stored reply.
func (c *client) keep(r *request, part resp.Value) {
	r.reply = c.worker.buffers.append(r.reply, part)
	c.storedBytes += len(part)
}

func (c *client) discardReply(r *request) {
	c.storedBytes -= len(r.reply)
	c.worker.buffers.give(r.reply)
	r.reply = nil
}

// store replaces a request's reply with one of the proxy's own, without delivering it.
func (c *client) store(r *request, reply resp.Value) {
	c.service.countLocal(r, reply)
	c.discardReply(r)
	c.keep(r, reply)
	r.state = answered
}

func (c *client) deliverReady() {
	for r := c.head; r != nil && c.deliverable(r); r = c.head {
		c.storedBytes -= len(r.reply)
		c.deliver(r, r.reply)
	}
}

func (c *client) deliverable(r *request) bool {
	if r.state == gated {
		c.reviewGate(r)
	}
	switch {
	case r.state != answered:
		return false
	case r.warms && c.warming():
		c.park()
		return false
	default:
		return !r.isMember() || r.txn.revealsMembers()
	}
}

// deliver writes the reply to the request at the head of the queue, and is done with it.
func (c *client) deliver(r *request, reply resp.Value) {
	if r.isMember() {
		c.recordMember(r, reply)
	}
	if !r.muting.hides(reply) {
		c.write(reply)
	} else if r.op == command.Exec {
		c.writeNotifications(reply)
	}
	if r.annex != nil {
		c.write(r.annex.pushes)
		c.storedBytes -= len(r.annex.pushes)
	}
	if !r.vets {
		c.service.counters.Latency[r.route].Observe(c.service.now().Sub(r.arrived))
	}
	if c.head = r.next; c.head == nil {
		c.tail, c.heldSince = nil, time.Time{}
	}
	if c.cursor == r {
		c.cursor = r.next
	}
	if c.lastAnswered == r {
		c.lastAnswered = nil
	}
	c.queued--
	c.queuedBytes -= len(r.raw)
	c.worker.recycle(r)
}

// push writes a frame that answers nothing. It must not overtake replies that came before it on
// the private link: an invalidation ahead of the value it is about would leave that cached.
func (c *client) push(frame []byte) {
	if r := c.lastAnswered; r != nil {
		kept := r.annexed()
		kept.pushes = append(kept.pushes, frame...)
		c.storedBytes += len(frame)
		c.wake()
	} else if !c.closing {
		c.write(frame)
	}
}
