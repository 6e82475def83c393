package engine

import (
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// Under write_acks, a reply is withheld until enough replicas have what it reports.

func (v *receiver) mustWithhold(r *pipeline.Request, answer resp.Value) bool {
	switch {
	case r.IsMember(), r.MayBlock() && answer.IsNull():
		return false
	case answer.IsError() && !r.Op.RunsScript() && !answer.HasCode("WRONGTYPE"):
		return false
	default:
		readsKeys := r.Access == command.Read || r.Op == command.Scan || r.Keys.Digest() != 0 && r.Access == command.Inspect
		return r.Writes() || v.client.service.route.Linearizable() && readsKeys
	}
}

func (v *receiver) withhold(r *pipeline.Request, answer resp.Value) {
	v.client.queue.Withhold(r, answer)
	v.awaitReplicas(r)
}

func (v *receiver) awaitReplicas(r *pipeline.Request) {
	s := v.client.service
	term := s.route.Term
	takeNextTicket(r, term)
	r.Replication.Lineage, r.Replication.WithheldAfter = term.Lineage, s.now().Sub(r.Arrived)
	term.Await(r.Replication.Ticket)
}

// reviewWithheld releases the reply, fails the request, or has the client wait on.
func (v *receiver) reviewWithheld(r *pipeline.Request) {
	c, s, state := v.client, v.client.service, &r.Replication
	masterChanged := state.Pool != s.route.Term.Pool
	switch {
	case state.Pool.Acknowledged() >= state.Ticket || s.route.Settings.WriteAcks == 0:
		c.queue.Release(r)
	case masterChanged && state.Lineage == s.route.Term.Lineage:
		// After a switchover the new master has the write, and its replicas can vouch for it.
		v.awaitReplicas(r)
		c.waitForProgress()
	case masterChanged && r.Repeatable() && r.Transaction() == nil && !r.Exclusive:
		c.queue.Lose(r)
		c.wake()
	case !masterChanged && s.now().Sub(r.Arrived)-state.WithheldAfter < s.route.HoldTimeout():
		c.waitForProgress()
	case r.Repeatable():
		c.replaceReply(r, reply.UnconfirmedRead)
	default:
		c.replaceReply(r, reply.Unacknowledged)
	}
}
