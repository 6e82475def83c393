package engine

import (
	"context"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// A reply is withheld until what it promises is so:
//
//   - Under write_acks, a write's reply waits until enough replicas have the write.
//   - In the linearizable mode, so does every reply that tells anything of the data.
//   - Where a demoted master would go on taking writes, a write's reply waits until the node has said
//     once more that it is master.

// withholds keeps a reply back if it must wait, and reports whether it did.
func (v *receiver) withholds(r *pipeline.Request, answer resp.Value) bool {
	if !v.mustWithhold(r, answer) {
		return false
	}
	v.client.queue.Withhold(r, answer)
	v.awaitConfirmation(r)
	return true
}

func (v *receiver) mustWithhold(r *pipeline.Request, answer resp.Value) bool {
	switch {
	case r.IsMember():
		return false
	case v.client.service.route.Linearizable():
		return r.RevealsData() && (r.Careless || !reply.RefusesOutright(answer))
	default:
		return r.Writes() && (!changedNothing(r, answer) || answer.HasCode("WRONGTYPE"))
	}
}

// changedNothing reports whether a write's reply shows that it had no effect.
func changedNothing(r *pipeline.Request, answer resp.Value) bool {
	// A script can write and then return any error that it likes.
	return answer.IsError() && !r.Careless || r.MayBlock() && answer.IsNull()
}

func (v *receiver) awaitConfirmation(r *pipeline.Request) {
	s := v.client.service
	takeNextTicket(r, s.route.Term)
	r.Replication.WithheldAfter = s.now().Sub(r.Arrived)
	s.lastWithheld = r.Replication.Ticket
	if !v.expectsReceipt(r) {
		s.route.Term.Await(r.Replication.Ticket)
	}
}

// expectsReceipt reports whether a beacon behind the write will soon show that replicas have it.
func (v *receiver) expectsReceipt(r *pipeline.Request) bool {
	s := v.client.service
	if !s.takesReceiptsFor(r) {
		return false
	}
	receipts := &s.route.Term.Receipts
	receipts.Want(s.now())
	// A private link may have had no room for the beacon.
	hasClosingBeacon := v.client.private.link == nil || r.Sending().Enclosed || !r.Careless && !r.RunsScript()
	return hasClosingBeacon && receipts.Acknowledging(s.now())
}

// takesReceiptsFor is false where the reply also waits for the master to say again that it is one.
func (s *service) takesReceiptsFor(r *pipeline.Request) bool {
	return r.Sending().Beacon != 0 && r.Writes() && s.route.Settings.WriteAcks > 0 && !s.route.Nodes.WritableReplicas
}

// reviewWithheld releases the reply, fails the request, or has the client wait on.
func (v *receiver) reviewWithheld(r *pipeline.Request) {
	c, s, state := v.client, v.client.service, &r.Replication
	if r.Op.ConsultsReplicas() {
		// It waits for consultReplicas, which wakes the client.
		return
	}
	sameMaster, waited := state.Term == s.route.Term, s.now().Sub(r.Arrived)-state.WithheldAfter
	switch {
	case s.confirms(r):
		c.queue.Release(r)
	case sameMaster && waited < s.route.HoldTimeout():
		if waited >= upstream.ReceiptPatience {
			state.Term.Await(state.Ticket)
		} else {
			s.worker.wakeAt(s.now().Add(upstream.ReceiptPatience - waited))
		}
		c.waitForProgress()
	case !sameMaster && s.passedOn(state):
		v.awaitConfirmation(r)
		c.waitForProgress()
	case sameMaster:
		v.failWithheld(r, false)
	case !c.queue.Failed():
		// The replayer finds out whether the new master has it, together with any later writes.
		c.queue.Halt()
		c.wake()
	}
}

// confirms reports whether what a withheld reply promises has come true.
func (s *service) confirms(r *pipeline.Request) bool {
	state := &r.Replication
	return state.Term.Pool.Acknowledged() >= state.Ticket || s.route.Settings.WriteAcks == 0 && s.ranOnMaster(state) ||
		s.takesReceiptsFor(r) && state.Term.Receipts.Acknowledges(r.Sending())
}

func (s *service) ranOnMaster(state *pipeline.Replication) bool {
	confirmed, _ := state.Term.Confirmed()
	return confirmed >= state.Ticket || !s.route.Nodes.WritableReplicas
}

// passedOn reports whether a new master is known to have all that a former one's reply tells of. Its
// replicas can then vouch for that.
func (s *service) passedOn(state *pipeline.Replication) bool {
	term := s.route.Term
	return s.ranOnMaster(state) && state.Term.Lineage == term.Lineage || term.Inherited(state.Term, state.Ticket)
}

// failWithheld ends a request whose reply will never be confirmed.
func (v *receiver) failWithheld(r *pipeline.Request, hasNewMaster bool) {
	c := v.client
	harmless := r.Repeatable() || changedNothing(r, r.Reply())
	switch {
	case harmless && hasNewMaster && r.Transaction() == nil:
		c.queue.Refuse(r, nil)
		c.wake()
	case harmless:
		c.replaceReply(r, reply.UnconfirmedRead)
	case c.service.route.Settings.WriteAcks > 0:
		c.replaceReply(r, reply.Unacknowledged)
	default:
		c.replaceReply(r, reply.Uncertain)
	}
}

// consultReplicas keeps the master's reply to an exclusive request back while ask runs, off the loop. What
// ask returns takes its place, unless that is nil.
func (v *receiver) consultReplicas(r *pipeline.Request, masters resp.Value, ask func(context.Context, resp.Value) resp.Value) {
	c, masters := v.client, slices.Clone(masters)
	c.queue.Suspend(r, masters)
	var verdict resp.Value
	c.service.links.InBackground(func(ctx context.Context) { verdict = ask(ctx, masters) }, func() {
		if c.closing {
			return
		}
		c.queue.Release(r)
		if verdict != nil {
			c.queue.Replace(r, verdict)
		}
		c.wake()
	})
}
