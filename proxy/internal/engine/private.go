package engine

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/session"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// privateLink borrows a link to the master for one client, for as long as the client needs it. When
// the link is lost it gets another, and sets the session up there again. It is that link's backend.Owner.
type privateLink struct {
	client *client
	// link is nil while the client has none.
	link *backend.Link
	// givenBack is the link that it had last.
	givenBack *backend.Link
	inbox     inbox
	// detachedSince is when a client that listens lost its link. It is zero once it has another.
	detachedSince time.Time
	// lostOn is the node on which it lost that link.
	lostOn *upstream.Node

	// confirmationsDue is how many frames the subscription command in flight has yet to get.
	confirmationsDue int
	// displaced is how many of EXEC's results have yet to follow its array.
	displaced int
	// confirmationsAfterExec is how many of a queued subscription's confirmations have yet to follow it.
	confirmationsAfterExec int
	// deferred are the pushes that have come during a recheck.
	deferred []byte
	// cachingSent is true while a CLIENT CACHING waits on the node for its command.
	cachingSent bool
}

func (p *privateLink) detached() bool { return !p.detachedSince.IsZero() }

// canBeSpared reports whether the client may have a link that it could do without.
func (p *privateLink) canBeSpared() bool {
	return p.link != nil || p.client.login.group.HasLinkToSpare()
}

// linkFor returns the link that a request goes on, or the one that it has to wait for first.
func (p *privateLink) linkFor(r *pipeline.Request) *backend.Link {
	c := p.client
	if r.Op == command.ClientTracking {
		_, redirectAt := session.ParseTracking(c.worker.arguments(r.Raw()))
		if redirectAt > 0 && !p.inbox.open().Ready() {
			return p.inbox.link
		}
	}
	if r.Op == command.Interrupt && !c.session.Pinned() {
		// A busy server refuses SELECT, so the link stays in the first database.
		return p.open(c.login.identity.BaseGroup(c.session.Protocol()), false)
	}
	return p.open(c.login.group, r.Exclusive || c.session.Pinned())
}

func (p *privateLink) open(group *backend.Group, forState bool) *backend.Link {
	if p.link != nil && p.link.Group() != group {
		p.giveBack()
	}
	if p.link != nil {
		return p.link
	}
	if p.client.session.Tracking().Redirect != 0 && !p.inbox.open().Ready() {
		return p.inbox.link
	}
	p.displaced, p.confirmationsAfterExec, p.deferred, p.cachingSent = 0, 0, nil, false
	p.link = group.Lend(p, forState)
	return p.link
}

// Caller implements backend.Owner.
func (p *privateLink) Caller() backend.Caller { return &p.client.receiver }

// Subscribed implements backend.Owner.
func (p *privateLink) Subscribed() bool { return p.client.session.Subscribed() }

// SetUp implements backend.Owner.
func (p *privateLink) SetUp(l *backend.Link) {
	state := &p.client.session
	if p.lostOn == l.Node() && (state.Subscribed() || state.Monitoring()) {
		// The master is still the same, so it has published on meanwhile, or has itself dropped the link
		// for its output limit. A connection that closes is how a subscriber learns of a gap.
		p.client.killed = true
		p.client.wake()
		return
	}
	if state.Tracks() {
		l.Taint()
	}
	// Refusals of these are ignored, so that a node which is out of memory still serves the client.
	// Redis reports a missing fieldset when it is used.
	for _, call := range state.Fieldsets() {
		l.Ask(call, nil)
	}
	var steps [][]byte
	for _, step := range state.Steps(p.inbox.id()) {
		steps = append(steps, l.Encode(step...))
	}
	l.RunSteps(func() { p.restored(l) }, steps...)
}

func (p *privateLink) restored(l *backend.Link) {
	c := p.client
	if p.detached() && c.session.Tracks() {
		// Others may have filled the client's cache while nothing was tracked.
		invalidateAll(c)
		c.service.noteInvalidation(nil)
	}
	p.setDetached(false)
	if txn := c.queue.Transaction(); c.session.Transaction().Opened() && txn.Doomed() == nil {
		p.reopenTransaction(l, txn)
	} else {
		p.markReady(l)
	}
}

// reopenTransaction queues what the client has sent so far on a new link. The commands wait for
// MULTI's reply, because without it they would run.
func (p *privateLink) reopenTransaction(l *backend.Link, txn *pipeline.Transaction) {
	record := p.client.session.Transaction()
	txn.Restart()
	// Careless commands may be among those queued, and do not pass through the dispatcher again.
	l.MarkMaybeOutOfStep()
	if record.Caching() != nil {
		l.Ask(record.Caching(), nil)
	}
	noteRefusal := func(answer resp.Value) {
		if p.client.service.waitsOut(answer) {
			txn.NoteRefusal()
		}
	}
	l.RunSteps(func() {
		wire, replies := record.Replay()
		l.Write(wire)
		for range replies {
			l.Ask(nil, noteRefusal)
		}
		p.markReady(l)
	}, l.Encode("MULTI"))
}

func (p *privateLink) markReady(l *backend.Link) {
	l.MarkReady()
	p.client.wake()
}

func (p *privateLink) setDetached(detached bool) {
	if p.detached() == detached {
		return
	}
	s, change := p.client.service, -1
	p.detachedSince, p.lostOn = time.Time{}, nil
	if detached {
		p.detachedSince, change = s.now(), 1
	}
	s.detachedListeners += change
	s.shared.detachedListeners.Add(int64(change))
}

func (p *privateLink) needsTending() bool { return p.link != nil || p.detached() }

// tend gives back a link that the client no longer needs, and replaces one that it lost.
func (p *privateLink) tend() {
	if p.detached() {
		p.resumeListening()
		return
	}
	c := p.client
	c.session.LearnCommands(c.service.route.Commands)
	atRest := !c.queue.HasUnsent() && c.queue.InFlight() == 0 && c.queue.Transaction() == nil
	if atRest && !c.session.Tracks() {
		p.inbox.close()
	}
	unused := p.link.Ready() && p.link.Idle() && c.dispatcher.awaited != p.link
	if unused && !c.session.Pinned() {
		p.giveBack()
	}
}

func (p *privateLink) resumeListening() {
	c, s := p.client, p.client.service
	if s.now().Sub(p.detachedSince) >= s.route.HoldTimeout() {
		// Silence would look like nothing being published.
		c.hangUp()
		return
	}
	c.waitForLink()
	if s.links.MasterReachable() {
		p.open(c.login.group, true)
	} else {
		s.links.WakeAfterBackOff()
	}
}

func (p *privateLink) giveBack() {
	l := p.link
	p.link, p.givenBack = nil, l
	l.GiveBack(!p.client.session.Pinned())
}

// leave ends all that the client has on the master.
func (p *privateLink) leave() {
	p.setDetached(false)
	p.inbox.close()
	if p.link != nil {
		p.giveBack()
	}
	if p.givenBack != nil {
		p.givenBack.Clean()
		p.givenBack = nil
	}
}

// drop closes the link, so that the session is set up afresh on another.
func (p *privateLink) drop() {
	if p.link != nil {
		p.link.Close()
	}
}

// Closed implements backend.Owner.
func (p *privateLink) Closed(l *backend.Link) {
	c := p.client
	p.link, p.deferred = nil, nil
	c.wake()
	c.dispatcher.privateLinkLost(l)
	if p.endsWithLink(l) {
		c.killed = true
	}
	p.noteLoss(l.Node())
}

// noteLoss has the session set up again on another link. master is nil if the link led to a former one.
func (p *privateLink) noteLoss(master *upstream.Node) {
	c := p.client
	c.session.LoseLink()
	if c.session.Tracks() && !p.detached() {
		invalidateAll(c)
	}
	if c.session.Listens() && !p.detached() {
		p.setDetached(true)
		p.lostOn = master
	}
}

// endsWithLink reports whether the client's state cannot or may not be set up on another link.
func (p *privateLink) endsWithLink(l *backend.Link) bool {
	c, failure := p.client, l.Failure()
	staysBehind := c.session.Subscribed() && c.service.route.Settings.Subscribers != config.MoveSubscribers
	refused := reply.RefusesUser(failure) || failure.HasCode("ERR")
	// A request that waits for the link is answered with the refusal instead.
	return c.session.Tunnelled() || staysBehind || c.session.Pinned() && refused && c.dispatcher.awaited != l
}

// ensureInStepFor reports whether the request may be sent now, and starts a fence if not. One whose reply the
// proxy acts on, if only by sending it again, has to wait until the link is known to be in step.
func (p *privateLink) ensureInStepFor(r *pipeline.Request) bool {
	switch txn := r.Transaction(); {
	case txn != nil && !txn.BeginsWith(r):
		// A fence would be queued. Redis judges the user's rights as it queues, before any member runs.
		return true
	case p.client.session.InSubscribedMode():
		// Redis would refuse a fence. If a careless command came in the same transaction as the
		// subscription, not even that mode is certain.
		if p.link.MaybeOutOfStep() {
			p.client.hangUp()
		}
		return !p.client.closing
	case r.Op.RunsScript(), isOrdinary(r.Op) && r.Repeatable():
		// A forged refusal does no harm here: a script is never sent again, and a read may be.
		return true
	default:
		return p.link.Recheck(grantsSomething(r.Op), p.rechecked)
	}
}

// repeatCaching sends a CLIENT CACHING again whose link was lost before its command was answered.
// Otherwise the client would cache a value that nobody tracks.
func (p *privateLink) repeatCaching(r *pipeline.Request) {
	switch {
	case r.Op == command.ClientCaching:
		p.cachingSent = true
	case r.Caching() != nil && !p.cachingSent && p.client.session.Tracks():
		p.link.Ask(r.Caching(), nil)
	case !isClientCommand(r):
		p.cachingSent = false
	}
}
