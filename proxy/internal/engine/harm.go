package engine

import (
	"context"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// A read that was lost is sent again, but it may have been the cause: it can be slow enough to get a
// master failed over, or have a reply for which the node closes the link. The proxy cannot tell such a
// read from those that were lost beside it. So each gets only a few tries, in places where it does the
// least harm to others.

const (
	maxStalls = 2
	// A read gets maxDrops tries on links that break. A script gets fewer, because some crash the node.
	maxDrops, maxScriptDrops = 3, 2
	// standbyWait is how long a read that may have stalled a master waits for a replica of the next.
	standbyWait = 2 * time.Second
	// suspicionLasts bounds the time for which a client that may have put a link out of step has each
	// of its commands fenced.
	suspicionLasts = 10 * time.Minute
)

// suspicion is what a client's lost requests suggest about its next ones.
type suspicion struct {
	// droppedBy is the master that last closed a link under one of the client's reads.
	droppedBy *upstream.Node
	// misalignedAt is when the client last had a part in a span that was out of step, or zero.
	misalignedAt time.Time
}

// carelessCommands are those that a loop has caught answering with other than one frame.
type carelessCommands struct {
	names   map[string]bool
	foundAt time.Time
}

func (cc *carelessCommands) add(spec *command.Spec, now time.Time) {
	if cc.names == nil {
		cc.names = map[string]bool{}
	}
	cc.names[spec.Name], cc.foundAt = true, now
}

// noteLoss counts a lost try against a request.
func (d *dispatcher) noteLoss(r *pipeline.Request, l *backend.Link, loss backend.Loss) {
	failures := r.Failures()
	if l.ToReplica() {
		failures.OnReplicas++
	}
	if loss == backend.Misaligned {
		d.suspicion.misalignedAt = d.client.service.now()
	}
	switch {
	case r.IsMember():
	case r.MayBlock():
		if loss == backend.Dropped && r.Op == command.Blocking {
			d.client.blocked.noteDrop(l.Node(), d.client.service)
		}
	case loss == backend.Dropped || loss == backend.Misaligned:
		failures.Drops++
		if loss == backend.Dropped && !l.ToReplica() {
			d.suspicion.droppedBy = l.Node()
		}
	case loss == backend.Stalled && r.RunsScript() && l.Node().Busy.Load():
		// It may never end, and would take the next node with it.
		failures.Stalls = maxStalls
	case loss == backend.Stalled && r.RevealsData() && !r.Spec.Has(command.Fast):
		failures.Stalls++
		failures.StalledMaster = !l.ToReplica()
		r.Replication.Term = nil
	}
}

func dropLimit(r *pipeline.Request) uint8 {
	if r.RunsScript() {
		return maxScriptDrops
	}
	return maxDrops
}

// giveUpHarmful ends a request that has had all its tries. It reports false for any other.
func (d *dispatcher) giveUpHarmful(r *pipeline.Request) bool {
	switch c, failures := d.client, r.Failures(); {
	case failures.Stalls >= maxStalls:
		c.giveUpWithCause(r, reply.Stalling)
	case failures.Drops >= dropLimit(r):
		// Connected to Redis itself, the client would have been closed.
		c.service.counters.Closed[traffic.Node]++
		c.worker.engine.log.Warn("closing a client", "client", c.peer.addr,
			"cause", "Redis closed the link each time that it was sent the client's "+strings.ToUpper(r.Spec.Name))
		c.hangUp()
	default:
		return false
	}
	return true
}

// mayBreakLink reports whether the master might close a link for the request's reply. Other clients'
// writes on that link would be lost with it.
func (d *dispatcher) mayBreakLink(r *pipeline.Request) bool {
	route, failures := d.client.service.route, r.Failures()
	if route.Nodes.LimitsReplies && r.MayReplyAtLength() {
		return true
	}
	return failures.Drops > 0 && failures.Replays == 0 && (failures.Drops+1 >= dropLimit(r) || d.suspicion.droppedBy == route.Term.Master)
}

// hasSuspects reports whether even a routine request may have to be fenced.
func (d *dispatcher) hasSuspects() bool {
	return d.client.service.careless.names != nil || !d.suspicion.misalignedAt.IsZero()
}

// isCareless reports whether the request, or the transaction that it begins, needs a span of its own.
func (d *dispatcher) isCareless(r *pipeline.Request) bool {
	known := &d.client.service.careless
	if txn := r.Transaction(); txn != nil && txn.Whole() && (txn.Careless() || known.names != nil) {
		return true
	}
	if r.Careless || known.names != nil && known.names[r.Spec.Name] {
		return true
	}
	// Once the cause has been found, the other clients of that span are cleared.
	since := d.suspicion.misalignedAt
	return !since.IsZero() && since.After(known.foundAt) && d.client.service.now().Sub(since) < suspicionLasts
}

// keepOffNewMaster sends a read that may have stalled the last master to a replica which has all that
// the new one has. It reports decided as false if the read must go the usual way after all.
func (d *dispatcher) keepOffNewMaster(r *pipeline.Request) (dealtWith, decided bool) {
	c, s := d.client, d.client.service
	deadline := later(s.termBegan, c.hold.since).Add(standbyWait)
	lacksScript := r.Op == command.EvalSHA && scriptOf(c, r) == nil
	if !s.masterTakes(r) || s.route.Standbys == 0 || !s.now().Before(deadline) || lacksScript || d.boundBySession(r) {
		return false, false
	}
	if c.queue.OnMaster() > 0 {
		r.Replication.Term = nil
		return false, true
	}
	term := s.route.Term
	if r.Replication.Term != term {
		takeNextTicket(r, term)
	}
	if replica := term.Pool.PickReplica(r.Replication.Ticket, s.now(), s.reads.turn(), c.login.group.Allows()); replica != nil {
		return d.sendToReplica(r, replica, r.Replication.Ticket), true
	}
	term.Await(r.Replication.Ticket)
	c.waitForProgress()
	return false, true
}

// killOnReplicas is for a SCRIPT KILL or FUNCTION KILL that found nothing running on the master. The
// script may be a read-only one that the proxy sent to a replica.
func (v *receiver) killOnReplicas(r *pipeline.Request, notBusy resp.Value) {
	c, s := v.client, v.client.service
	call, credentials := strings.Split(r.Spec.Name, "|"), c.login.identity.Credentials()
	c.queue.NotePrivateReply(r)
	v.consultReplicas(r, notBusy, func(ctx context.Context, _ resp.Value) resp.Value {
		return s.upstream.KillOnReplicas(ctx, credentials, call)
	})
}
