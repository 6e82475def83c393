package engine

import (
	"bytes"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// receiver takes a client's requests back from the links, and tells its queue what became of them.
// It is the client's backend.Caller.
type receiver struct {
	client *client
	// streaming is the link whose reply is being passed on in parts, or nil.
	streaming *backend.Link
	// streamed is how many bytes of it have been.
	streamed int
	// early is a link whose large reply has come before its turn, and is not read until then.
	early *backend.Link
}

// asRequest returns nil for a command of the proxy's own.
func asRequest(sent backend.Request) *pipeline.Request {
	r, _ := sent.(*pipeline.Request)
	return r
}

// Replied implements backend.Caller.
func (v *receiver) Replied(l *backend.Link, sent backend.Request, answer resp.Value) {
	c, r := v.client, asRequest(sent)
	if !c.dispatcher.takeBack(r) || answer.IsError() && v.interceptError(r, l, answer) {
		return
	}
	v.noteReply(r, l, len(answer), !answer.IsNull())
	if r.Hot && c.service.cache != nil && !answer.IsError() {
		c.service.cache.noteReply(c, r, len(answer))
	}
	if l.Private() {
		c.queue.NotePrivateReply(r)
	}
	if r.Op != command.Plain {
		answer = c.replayer.noteReply(r, answer)
	}
	if r.IsMember() {
		answer = c.finishQueuing(r, answer)
	} else if r.Op != command.Plain {
		answer = finish(c, r, l, answer)
	}
	switch {
	case c.closing:
	case r.Op == command.Slowlog && r.Transaction() == nil && !answer.IsError() && len(c.service.route.Replicas) > 0:
		addReplicasSlowlogs(c, r, answer)
	case c.service.route.Withholds() && v.withholds(r, answer):
	case c.queue.Answer(r, answer):
		c.deliver(r, answer)
	}
}

// noteReply draws what conclusions a reply's size allows. found is false if it is null.
func (v *receiver) noteReply(r *pipeline.Request, l *backend.Link, size int, found bool) {
	c := v.client
	if !l.ToReplica() {
		c.hold.end()
	} else if c.service.route.Nodes.Evicts && found {
		c.service.toucher.note(c, r)
	}
	c.dispatcher.bulkyReplies = size >= backend.LargeReply
	c.queue.AdaptWindow(size)
}

// Garbled implements backend.Caller. The client gets the bytes as it would from Redis, but the proxy
// draws no conclusion from them: they could say READONLY of a write that has run.
func (v *receiver) Garbled(l *backend.Link, sent backend.Request, bytes []byte, alone bool) {
	c, r, answer := v.client, asRequest(sent), resp.Value(bytes)
	if alone && !r.Careless {
		c.service.careless.add(r.Spec, c.service.now())
	}
	passesAsIs := r.Op == command.Plain || r.Op.RunsScript() || r.Transaction() != nil || answer.IsError()
	switch {
	case l.ToReplica():
		if c.dispatcher.takeBack(r) {
			r.Failures().OnReplicas = maxReplicaFailures
			c.queue.Refuse(r, nil)
		}
	case !passesAsIs:
		v.Lost(l, sent, backend.Misaligned)
	case c.dispatcher.takeBack(r):
		r.Careless = true
		if answer.IsError() && r.Transaction() == nil {
			applyFailed(c, r.Op, r.Raw(), l, answer)
		}
		if withheld := c.service.route.Withholds() && v.withholds(r, answer); !withheld && c.queue.Answer(r, answer) {
			c.deliver(r, answer)
		}
	}
}

// Lost implements backend.Caller.
func (v *receiver) Lost(l *backend.Link, sent backend.Request, loss backend.Loss) {
	c, r := v.client, asRequest(sent)
	if !c.dispatcher.takeBack(r) {
		return
	}
	if v.streaming == l && r == c.queue.Head() {
		v.streaming = nil
		c.hangUp()
		return
	}
	if loss == backend.Blocked || loss == backend.Clogged {
		r.Failures().Recalled, r.Failures().Bulky = true, loss == backend.Clogged
		c.queue.Refuse(r, nil)
		return
	}
	c.dispatcher.noteLoss(r, l, loss)
	if loss == backend.Unwritten {
		c.queue.Refuse(r, nil)
		return
	}
	if loss == backend.Misaligned {
		// It has run, and its link may live on with other clients' commands.
		*r.Sending() = upstream.Sending{}
	}
	if r.Op == command.ACLChange {
		carry(c, r.Op, r.Spec, c.worker.arguments(r.Raw()))
	}
	c.queue.Lose(r)
}

// Gone implements backend.Caller.
func (v *receiver) Gone() bool { return v.client.closed }

// interceptError reports whether the error is not the client's to see, at least not yet.
func (v *receiver) interceptError(r *pipeline.Request, l *backend.Link, answer resp.Value) bool {
	c, s := v.client, v.client.service
	switch {
	case l.ToReplica():
		return v.interceptReplicaError(r, l, answer)
	case bytes.HasPrefix(answer, []byte("-ERR Protocol error")) && !r.Careless && r == c.queue.Head():
		// The command passed Redis's own limits, and Redis closes such a connection.
		c.write(answer)
		c.hangUp()
		return true
	case c.unblockedByDrain(r, answer):
		c.hangUp()
		return true
	case r.Op == command.Interrupt && r.Transaction() == nil && answer.HasCode("NOTBUSY"):
		v.killOnReplicas(r, answer)
		return true
	case !s.provesUnexecuted(r, answer), c.session.InSubscribedMode() && !r.Repeatable():
		// In subscribed mode no fence vouches for a refusal, and Redis runs no write anyway.
		if reply.SaysNotMaster(answer) {
			s.upstream.Suspect(l.Node())
		}
		return false
	}
	if l.Ready() {
		s.upstream.Suspect(l.Node())
		s.links.BackOff()
	}
	if txn := r.Transaction(); txn != nil {
		txn.NoteRefusal()
	}
	c.queue.Refuse(r, answer)
	return true
}

// provesUnexecuted reports whether an error of the master's shows that the command can be sent again.
func (s *service) provesUnexecuted(r *pipeline.Request, answer resp.Value) bool {
	switch {
	case r.IsMember():
		return s.waitsOut(answer)
	case r.Transaction() != nil:
		return r.Transaction().AbortedByRefusal(answer, s.waitsOut)
	case r.Op.RunsScript():
		// A script can write and then return any error that it likes.
		return false
	case answer.HasCode("UNBLOCKED"):
		return r.MayBlock() && bytes.Contains(answer, []byte("instance state changed"))
	case r.Op == command.Wait:
		return s.waitsOut(answer) || bytes.Contains(answer, []byte("cannot be used with replica"))
	default:
		return s.waitsOut(answer)
	}
}

// waitsOut reports whether a refusal is one that passes within moments of a change of master.
func (s *service) waitsOut(refusal resp.Value) bool {
	return reply.SaysNotMaster(refusal) || refusal.HasCode("NOREPLICAS") && s.route.ExpectsReplicas(s.now())
}

// interceptReplicaError leaves the last word to the master, unless the error is about the data.
func (v *receiver) interceptReplicaError(r *pipeline.Request, l *backend.Link, answer resp.Value) bool {
	s := v.client.service
	unfit := reply.SaysNotMaster(answer) || answer.HasCode("BUSY")
	switch {
	case answer.HasCode("WRONGTYPE"), r.Access == command.Inspect && answer.HasCode("ERR"):
		return false
	case r.Op.RunsScript() && bytes.Contains(answer, []byte("killed by user")):
		// On the master it would only have to be killed again.
		return false
	case unfit && !r.Op.RunsScript() && l.Ready():
		s.route.Term.Pool.Eject(l.Node().Replica, s.now())
		r.Failures().OnReplicas++
	default:
		r.Failures().OnReplicas = maxReplicaFailures
		l.ForgetScripts()
	}
	v.client.queue.Refuse(r, answer)
	return true
}
