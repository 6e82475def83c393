package engine

import (
	"bytes"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// receiver takes a client's requests back from the links, and tells its queue what became of them.
// It is the client's backend.Caller.
type receiver struct{ client *client }

// asRequest returns nil for a command of the proxy's own.
func asRequest(sent backend.Request) *pipeline.Request {
	r, _ := sent.(*pipeline.Request)
	return r
}

// Replied implements backend.Caller.
func (v *receiver) Replied(l *backend.Link, sent backend.Request, answer resp.Value) {
	c, r := v.client, asRequest(sent)
	c.dispatcher.returned(r)
	if c.closing {
		c.worker.requests.Recycle(r)
		return
	}
	if answer.IsError() && v.interceptError(r, l, answer) {
		return
	}
	if !l.ToReplica() {
		c.hold.end()
	}
	if l.Private() {
		c.queue.NotePrivateReply(r)
	}
	c.dispatcher.bulkyReplies = len(answer) >= bulkyReply
	c.queue.AdaptWindow(len(answer))
	if r.IsMember() {
		answer = c.finishQueuing(r, answer)
	} else if r.Op != command.Plain {
		answer = finish(c, r, l, answer)
	}
	switch {
	case c.closing:
	case c.service.route.Settings.WriteAcks > 0 && v.mustWithhold(r, answer):
		v.withhold(r, answer)
	case c.queue.Answer(r, answer):
		c.deliver(r, answer)
	}
}

// Lost implements backend.Caller.
func (v *receiver) Lost(l *backend.Link, sent backend.Request, written bool) {
	c, r := v.client, asRequest(sent)
	c.dispatcher.returned(r)
	if c.closing {
		return
	}
	if l.ToReplica() {
		r.Failures.OnReplicas++
	}
	if written {
		c.queue.Lose(r)
	} else {
		c.queue.Refuse(r, nil)
	}
}

// Gone implements backend.Caller.
func (v *receiver) Gone() bool { return v.client.closed }

// interceptError reports whether the error is not the client's to see, at least not yet.
func (v *receiver) interceptError(r *pipeline.Request, l *backend.Link, answer resp.Value) bool {
	c, s := v.client, v.client.service
	switch {
	case l.ToReplica():
		return v.interceptReplicaError(r, l, answer)
	case bytes.HasPrefix(answer, []byte("-ERR Protocol error")) && !r.Op.RunsScript() && r == c.queue.Head():
		// The command passed Redis's own limits, and Redis closes such a connection.
		c.write(answer)
		c.hangUp()
		return true
	case !provesUnexecuted(r, answer):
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
func provesUnexecuted(r *pipeline.Request, answer resp.Value) bool {
	switch {
	case r.IsMember():
		return reply.SaysNotMaster(answer)
	case r.Transaction() != nil:
		return r.Transaction().AbortedByRefusal(answer, reply.SaysNotMaster)
	case r.Op.RunsScript():
		// A script can write and then return any error that it likes.
		return false
	case answer.HasCode("UNBLOCKED"):
		return r.MayBlock() && bytes.Contains(answer, []byte("instance state changed"))
	default:
		return reply.SaysNotMaster(answer)
	}
}

// interceptReplicaError leaves the last word to the master, unless the error is about the data.
func (v *receiver) interceptReplicaError(r *pipeline.Request, l *backend.Link, answer resp.Value) bool {
	s := v.client.service
	unfit := reply.SaysNotMaster(answer) || answer.HasCode("BUSY")
	switch {
	case answer.HasCode("WRONGTYPE"), r.Access == command.Inspect && answer.HasCode("ERR"):
		return false
	case unfit && !r.Op.RunsScript() && l.Ready():
		s.route.Term.Pool.Eject(l.Node().Replica, s.now())
		r.Failures.OnReplicas++
	default:
		r.Failures.OnReplicas = maxReplicaFailures
		l.ForgetScripts()
	}
	v.client.queue.Refuse(r, answer)
	return true
}
