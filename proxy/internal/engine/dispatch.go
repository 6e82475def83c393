package engine

import (
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// dispatcher chooses a link for each of a client's requests, and sends it. Its methods that take a
// request report whether they dealt with it. If not, whatever it waits for will wake the client.
type dispatcher struct {
	client *client
	// masterLink carries all that the client has on the master, which keeps it in order there.
	masterLink *backend.Link
	// wholeLink is where a whole transaction is going, from its MULTI to its EXEC.
	wholeLink *backend.Link
	routine   routine
	// awaited is the link, still opening, that the next request waits for.
	awaited *backend.Link
	// awaitsSpare is true if that request could do without it.
	awaitsSpare bool
	// bulkyReplies is true if the client's last reply was large. It then gets a link to itself if one can be
	// spared, so that others need not wait behind its next.
	bulkyReplies bool
	// mustShare is true if the next request has failed to get a spare link.
	mustShare bool
	// inOwnSpan is true from the start of a careless command or transaction to its end.
	inOwnSpan bool
	suspicion suspicion
}

// run sends the client's requests in order, until one has to wait.
func (d *dispatcher) run() {
	c := d.client
	if r := c.queue.NextToSend(); r != nil && c.queue.InFlight() == 0 {
		c.writes.preloadMarks(r)
	}
	for r := c.queue.NextToSend(); r != nil; r = c.queue.NextToSend() {
		if c.service.cache != nil && c.service.cache.answer(c, r) {
			continue
		}
		if (d.routine.writes != nil || d.routine.reads != nil) && d.followRoutine(r) {
			continue
		}
		if !r.Routine() {
			d.routine = routine{}
		}
		if !d.dispatch(r) {
			break
		}
	}
	d.routine = routine{}
}

func (d *dispatcher) dispatch(r *pipeline.Request) bool {
	c := d.client
	if d.wholeLink != nil {
		d.continueTransaction(r)
		return true
	}
	if c.mustWaitForReplies(r) {
		return false
	}
	if !r.Interpreted {
		if !c.login.accepted() && !c.login.letsThrough(r) {
			return c.login.check(r)
		}
		interpret(c, r)
	}
	if r.Exclusive && r != c.queue.Head() {
		return false
	}
	if r.Failures().Replays > 0 && !c.replayer.stillCleared(r) {
		return r.State() != pipeline.Queued || r.Transaction() != nil && r.Transaction().Doomed() != nil
	}
	ordinary := r.Op == command.Plain && r.Transaction() == nil && !c.session.Tunnelled()
	if !ordinary && d.answerLocally(r) {
		return true
	}
	if *r.Failures() != (pipeline.Failures{}) && d.giveUpHarmful(r) {
		return true
	}
	if r.Access == command.Read && r.Transaction() == nil && !r.Exclusive {
		return d.dispatchRead(r)
	}
	return d.dispatchToMaster(r)
}

// continueTransaction keeps a whole transaction together. Once its MULTI is on a shared link, nothing
// may stop the rest, or other clients' commands would be queued in it.
func (d *dispatcher) continueTransaction(r *pipeline.Request) {
	if !r.Interpreted {
		interpret(d.client, r)
	}
	d.send(r, d.wholeLink)
}

// answerLocally deals with the requests that no node needs to see.
func (d *dispatcher) answerLocally(r *pipeline.Request) bool {
	c := d.client
	switch {
	case r.Op == command.Reset && !c.session.Tunnelled():
		c.resetSession()
		c.complete(r, reply.Reset)
	case r.Op == command.Quit:
		c.complete(r, reply.OK)
	case r.Op == command.Intruder:
		c.hangUp()
	case c.session.Tunnelled():
		c.private.forwardInTunnel(r)
	case r.Transaction() != nil:
		return c.answerDoomed(r)
	case r.Op == command.ClientNotifications:
		c.setNotifications(r)
	case r.Op == command.Topology && !c.service.route.Settings.AllowTopologyCommands:
		c.complete(r, reply.Topology)
	case c.blocked == nil || r != c.queue.Head():
		return false
	case c.intake.ended:
		// The client has gone. Issued again, its blocked pop would take an item for nobody.
		c.hangUp()
	case c.blocked.overdue(c.service.now()) && (r.Op == command.Wait || !c.service.route.Linearizable()):
		// In the linearizable mode only a master can say that there is nothing to pop.
		c.complete(r, timedOut(r, c.session.Protocol()))
	default:
		return false
	}
	return true
}

func (d *dispatcher) dispatchToMaster(r *pipeline.Request) bool {
	c := d.client
	if c.queue.OnReplicas() > 0 && d.overtakesReads(r) {
		return false
	}
	if d.awaited != nil && d.answerFailedLink(r) {
		return true
	}
	kind := d.kindFor(r)
	if !c.service.masterTakes(r) {
		return d.dispatchWithoutMaster(r, kind)
	}
	if mayPublish(r) && c.subscribing.mayDelay(r) && c.subscribing.delays(r) {
		return false
	}
	l := d.masterLink
	if c.queue.OnMaster() == 0 {
		l = d.linkOf(kind, r)
	} else if !d.mayFollow(r, l, kind) {
		return false
	}
	if !l.Ready() {
		d.awaited, d.awaitsSpare = l, kind == onSpareLink
		c.subscribing.noteWaitForLink(r)
		if l.Failure() != nil {
			// It was refused without a dial, which the next pass answers.
			c.wake()
			return false
		}
		return c.hold.waitOrGiveUp(r, c.service.links.BackingOff())
	}
	if r.Replayable() && l.Quiet() {
		return c.hold.waitForQuietMaster(r)
	}
	if !c.hold.releases(r) || l.Private() && !c.private.ensureInStepFor(r) {
		return false
	}
	return d.offer(r, l)
}

func mayPublish(r *pipeline.Request) bool { return !r.Access.Repeatable() || r.Transaction() != nil }

// overtakesReads reports whether a read that is still on a replica might see this command's effect,
// or be answered after a push that the command causes.
func (d *dispatcher) overtakesReads(r *pipeline.Request) bool {
	c := d.client
	if r.Transaction() != nil || c.session.Listens() {
		return true
	}
	return !r.Access.Repeatable() && (c.service.route.Settings.Reads == config.ReadsAllWrites || c.queue.ReadsKeysOf(r))
}

// answerFailedLink passes on why the link that a request waited for could not be set up.
func (d *dispatcher) answerFailedLink(r *pipeline.Request) bool {
	c, failure := d.client, d.awaited.Failure()
	if failure != nil {
		d.awaited.Close()
	}
	if d.awaited != nil && d.awaited.Closed() {
		d.awaited = nil
	}
	switch {
	case failure == nil || d.mustShare && d.awaitsSpare || reply.SaysNotMaster(failure):
		return false
	case reply.RefusesLogin(failure):
		// The password has changed since the client logged in, and it needs a link that it lacks.
		c.hangUp()
	default:
		c.giveUpWithCause(r, failure)
	}
	return true
}

// offer sends a request on a ready link, unless the node is far behind in reading it.
func (d *dispatcher) offer(r *pipeline.Request, l *backend.Link) bool {
	c := d.client
	if l.Congested() && (c.queue.InFlight() > 0 || !l.Fits(len(r.Raw()))) {
		// A client with commands in flight is woken by their replies. Only idle clients join the
		// waiting list, so that a busy one cannot starve them.
		if c.queue.InFlight() == 0 {
			c.waitForProgress()
		}
		return false
	}
	d.send(r, l)
	return true
}

// send puts a request on a ready link.
func (d *dispatcher) send(r *pipeline.Request, l *backend.Link) {
	c, wire := d.client, r.Raw()
	if c.service.shared.reads.Watched() {
		showToMonitors(c, r, l)
	}
	if r.Op != command.Plain || r.Transaction() != nil || l.Private() {
		wire = d.prepare(r, l)
		if wire == nil {
			return
		}
	}
	if r.Routine() && !d.hasSuspects() {
		c.replayer.send(r, l, wire, c.replayer.mayBeacon(r, l))
	} else {
		d.transmit(r, l, wire)
	}
	d.awaited, d.mustShare = nil, false
	if l.ToReplica() {
		c.queue.Sent(r, traffic.ToReplica)
		return
	}
	c.queue.Sent(r, traffic.ToMaster)
	d.masterLink = l
	if !r.MayBlock() {
		c.service.commandsOnMaster++
	}
	if r.Writes() {
		c.writes.begin(r)
		if r.Next() != nil {
			d.noteWriteSent(r, l)
		}
	}
}

// transmit gives a careless command, or a whole transaction that has one, a span of its own.
func (d *dispatcher) transmit(r *pipeline.Request, l *backend.Link, wire []byte) {
	caller, txn := &d.client.receiver, r.Transaction()
	mayBeacon := d.client.replayer.mayBeacon(r, l)
	// A fence inside a transaction would be queued in it.
	continues := txn != nil && txn.Whole() && !txn.BeginsWith(r)
	if r.Exclusive && grantsSomething(r.Op) && !l.ToReplica() && l.Group() != nil {
		l.FenceBeforeConsent(caller)
	}
	// In subscribed mode Redis runs no careless command, and would refuse a fence too.
	if !continues && d.isCareless(r) && !d.client.session.InSubscribedMode() {
		d.beginCareless(r, l)
	}
	d.client.replayer.send(r, l, wire, mayBeacon)
	if r.Op == command.Exec && txn != nil && !txn.Whole() {
		padExec(d.client, l)
	}
	if d.inOwnSpan && d.wholeLink == nil {
		d.inOwnSpan = false
		l.EndCareless()
	}
}

func (d *dispatcher) beginCareless(r *pipeline.Request, l *backend.Link) {
	// A pinned client's link may get pushes, and a fence behind a call that blocks would be overdue.
	if l.Private() && (r.Exclusive || d.client.session.Pinned()) {
		l.MarkMaybeOutOfStep()
		return
	}
	d.inOwnSpan = true
	l.BeginCareless(&d.client.receiver)
}

// takeBack undoes send, when the reply has come or the link has died. It reports false if the client
// has gone, so that nothing more is to be done.
func (d *dispatcher) takeBack(r *pipeline.Request) (wanted bool) {
	c := d.client
	c.queue.Returned(r)
	if r.Route() == traffic.ToMaster {
		if !r.MayBlock() {
			c.service.commandsOnMaster--
		}
		if !c.listed.awake && !c.closing {
			// This is the client's first reply in the turn.
			c.writes.preloadMarks(r)
		}
		if r.Writes() {
			c.writes.end(r)
		}
		if c.queue.OnMaster() == 0 {
			d.masterLink = nil
		}
	}
	c.wake()
	if c.closing {
		c.worker.requests.Recycle(r)
	}
	return !c.closing
}

// privateLinkLost lets a command that waited for a spare link do without.
func (d *dispatcher) privateLinkLost(l *backend.Link) {
	if d.awaited == l && d.awaitsSpare {
		d.mustShare, d.awaited = true, nil
	}
}
