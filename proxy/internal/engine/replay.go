package engine

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/proof"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

const (
	// leastInquiry is how long a proof is waited for even when hold_timeout is used up.
	leastInquiry = time.Second
	// clearanceLife is how old the master's last reading may be when a write is replayed. A proxy that
	// was frozen for longer may have missed a failover and its reversal.
	clearanceLife = time.Second
)

// replayer finds out what became of a client's writes whose replies were lost, or were withheld when
// their master went. A write that the master provably lacks is sent again.
type replayer struct {
	client *client
	// since is when it began to wait for proofs, or zero.
	since time.Time
	// lookups is nil until the proofs have been acted on.
	lookups *lookups
}

// mayBeacon reports whether the link's state lets a beacon go ahead of the request.
func (p *replayer) mayBeacon(r *pipeline.Request, l *backend.Link) bool {
	if r.RunsScript() && r.Replayable() && p.promisesNoWrites(r) {
		// While writes are paused it would run, and a beacon would not.
		return false
	}
	if !l.Private() {
		return true
	}
	state := &p.client.session
	if txn := r.Transaction(); txn != nil && !txn.Whole() {
		// The beacon's result must be the last in EXEC's array, and nothing may shift it.
		record := state.Transaction()
		return record.Opened() && !record.Dirty() && len(record.Special()) == 0 && !state.Listens() && !l.MaybeOutOfStep()
	}
	// CLIENT CACHING would apply to the beacon, and a surplus frame could pass for its reply.
	return !state.InSubscribedMode() && !state.Monitoring() && r.Caching() == nil && (l.Idle() || !l.MaybeOutOfStep())
}

// promisesNoWrites takes a command, or the MULTI of a whole transaction.
func (p *replayer) promisesNoWrites(r *pipeline.Request) bool {
	switch r.Op {
	case command.Multi:
		for r = r.Next(); r.Op != command.Exec; r = r.Next() {
			if !r.Access.Repeatable() && !p.promisesNoWrites(r) {
				return false
			}
		}
		return true
	case command.Eval:
		return command.FlagsNoWrites(p.client.worker.arguments(r.Raw())[1])
	default:
		return r.Op.RunsScript() && codeOf(p.client, r).NoWrites
	}
}

// send puts a request on the link, and if it is a write, notes what a proof will need.
func (p *replayer) send(r *pipeline.Request, l *backend.Link, wire []byte, mayBeacon bool) {
	p.enqueue(r, l, wire, mayBeacon)
	if l.Private() && mayBeacon && leavesRoomForBeacon(r) {
		l.Beacons().AllowClosingBeacon()
	}
}

func (p *replayer) enqueue(r *pipeline.Request, l *backend.Link, wire []byte, mayBeacon bool) {
	caller, txn := &p.client.receiver, r.Transaction()
	switch {
	case r.MayBlock() && !p.client.service.route.Withholds():
		*r.Sending() = upstream.Sending{}
	case !r.Replayable() && !popsBlocking(r) || l.Group() == nil:
	case !mayBeacon:
		*r.Sending() = l.Beacons().BehindLastBeacon()
	case txn != nil && !txn.Whole():
		*r.Sending() = l.Beacons().QueueBeacon(txn.NoteRefusal)
	default:
		*r.Sending() = l.Beacons().SendWrite(caller, r, wire)
		return
	}
	l.Send(caller, r, wire)
}

// popsBlocking reports whether the request is a blocking call that takes something. Its withheld reply
// can be the only copy of that, so it goes between two beacons, of which the second runs as it is served.
func popsBlocking(r *pipeline.Request) bool { return r.MayBlock() && r.Writes() }

// leavesRoomForBeacon reports whether the request leaves a private link in the state that mayBeacon found.
func leavesRoomForBeacon(r *pipeline.Request) bool {
	if txn := r.Transaction(); txn != nil {
		return txn.Whole() && r.Op == command.Exec
	}
	return r.Op == command.Plain || popsBlocking(r)
}

// noteReply takes the reply to a command that is not plain, and returns it without any beacon's result.
func (p *replayer) noteReply(r *pipeline.Request, answer resp.Value) resp.Value {
	txn := r.Transaction()
	if r.RunsScript() && !r.IsMember() && !answer.IsError() {
		noteFinishedScripts(p.client, r, answer)
	}
	if r.Op != command.Exec || txn == nil || txn.Whole() || r.Sending().Beacon == 0 {
		return answer
	}
	results := answer.Elements()
	if answer.Kind() != resp.Array || len(results) == 0 {
		return answer
	}
	kept := answer.Open()[:len(answer.Open())-len(results[len(results)-1])]
	return append(resp.AppendHeader(nil, resp.Array, len(results)-1), kept...)
}

// settle decides the requests that are in doubt, once none is on a link. It reports false while it
// waits for a proof, and the client is then woken again.
func (p *replayer) settle() bool {
	c := p.client
	if p.since.IsZero() {
		p.since = c.service.now()
	}
	if p.lookups == nil {
		if !p.judged() && p.mayWait() {
			c.waitForProgress()
			return false
		}
		p.lookups = newLookups(c, p.decideAll())
	}
	if !p.lookups.advance() && p.mayWait() {
		c.waitForProgress()
		return false
	}
	p.lookups.finish()
	p.since, p.lookups = time.Time{}, nil
	return true
}

func (p *replayer) mayWait() bool {
	c, s := p.client, p.client.service
	if c.intake.ended || c.queue.Head() == nil {
		return false
	}
	return s.now().Before(later(c.queue.Head().Arrived.Add(s.route.HoldTimeout()), p.since.Add(leastInquiry)))
}

// inDoubt reports whether the request's fate depends on what the master has of it.
func (p *replayer) inDoubt(r *pipeline.Request) bool {
	s, state := p.client.service, &r.Replication
	switch r.State() {
	case pipeline.Lost:
		return !r.Repeatable() && !r.MayBlock()
	case pipeline.Withheld:
		return !r.Op.ConsultsReplicas() && state.Term != s.route.Term && !s.confirms(r) && !s.passedOn(state)
	default:
		return false
	}
}

// judge returns Unknown until the evidence is in.
func (p *replayer) judge(r *pipeline.Request) (finding proof.Finding, judged bool) {
	if r.Sending().Trail == nil {
		return proof.Unknown, true
	}
	return p.client.service.route.Term.Judge(*r.Sending(), r.MayHideEffects())
}

// judged asks for all the evidence that is missing, and reports whether none is.
func (p *replayer) judged() bool {
	all := true
	for r := p.client.queue.Head(); r != nil && r.Interpreted; r = r.Next() {
		if p.inDoubt(r) {
			_, judged := p.judge(r)
			all = all && judged
		}
	}
	return all
}

// decideAll acts on the findings. It returns the lost writes that have probably run.
func (p *replayer) decideAll() (reached []*pipeline.Request) {
	c, s := p.client, p.client.service
	for r := c.queue.Head(); r != nil && r.Interpreted; r = r.Next() {
		if !p.inDoubt(r) {
			continue
		}
		finding, _ := p.judge(r)
		// A message that the former master got to has reached its subscribers.
		absent := finding == proof.Absent || finding == proof.Undone && r.Access == command.Write
		switch withheld := r.State() == pipeline.Withheld; {
		case absent && safeToReplay(c, r):
			c.queue.Clear(r, s.route.Term)
			s.counters.Replayed++
		case withheld && finding == proof.Survived:
			c.receiver.awaitConfirmation(r)
			s.counters.Recovered++
		case withheld:
			c.receiver.failWithheld(r, true)
		case finding == proof.Reached || finding == proof.Survived:
			reached = append(reached, r)
		}
	}
	return reached
}

// stillCleared reports whether a write that is being replayed may go on. If not, it has been given up,
// or waits for a newer reading of the master.
func (p *replayer) stillCleared(r *pipeline.Request) bool {
	c, s := p.client, p.client.service
	if txn := r.Transaction(); txn != nil && txn.Doomed() != nil {
		return true
	}
	term := s.route.Term
	if !term.Continues(r.ClearedIn()) {
		c.giveUp(r, reply.Uncertain)
		return false
	}
	if _, began := term.Confirmed(); s.now().Sub(began) > clearanceLife || !s.masterTakes(r) {
		c.waitForProgress()
		s.links.WakeAfterBackOff()
		c.hold.waitOrGiveUp(r, false)
		return false
	}
	return true
}
