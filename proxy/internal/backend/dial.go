package backend

import (
	"context"
	"errors"
	"net"
	"slices"
	"strconv"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// open starts a shared link in the slot, unless one is there. It returns the link in any state.
func (p *Pool) open(slot **Link, node *upstream.Node, group *Group) *Link {
	if *slot == nil {
		p.startShared(slot, node, group)
	}
	return *slot
}

func (p *Pool) startShared(slot **Link, node *upstream.Node, group *Group) {
	*slot = p.start(&Link{node: node, group: group, slot: slot}, p.loop.MaxLinks)
}

// start dials, unless the master turns connections away or there would be more than so many links.
// The next tick then refuses the link.
func (p *Pool) start(l *Link, most int) *Link {
	p.enrol(l)
	if words := p.refusal.inForce(p.now()); words != nil && !l.ToReplica() {
		l.failure = words
		return l
	}
	for !p.loop.Budget.claim(most) {
		if !p.closeIdleLink() {
			return l
		}
	}
	var ctx context.Context
	ctx, l.cancel = context.WithCancel(context.Background())
	p.loop.Budget.goroutines.Go(func() {
		conn, err := l.node.Dial(ctx)
		posted := p.loop.Events.Post(func() { connected(l, conn, err) })
		if !posted && err == nil {
			_ = conn.Close()
		}
	})
	return l
}

func (p *Pool) enrol(l *Link) {
	l.pool, p.links[l], l.active = p, struct{}{}, p.now()
	l.fencer.link, l.reader.link, l.reader.check.link, l.watchdog.link, l.beaconer.link, l.jam.link = l, l, l, l, l, l
}

// refuseUndialled gives up a link that start did not dial. That says nothing new about its node.
func refuseUndialled(l *Link) {
	if l.failure == nil {
		l.pool.loop.Log.Warn("cannot open a link", "address", l.node.Addr, "cause", "max_links are open")
		l.failure = reply.MaxLinks
	}
	if l.group != nil {
		l.group.avoid(l.node)
	}
	l.Close()
}

func connected(l *Link, conn net.Conn, err error) {
	if l.state == closed {
		if err == nil {
			_ = conn.Close()
		}
		return
	}
	if err == nil {
		l.socket.conn, err = l.pool.loop.Events.Adopt(conn, l)
	}
	refused, isRefusal := errors.AsType[upstream.TurnedAwayError](err)
	switch {
	case isRefusal:
		turnedAway(l, refused.Reply)
	case err != nil:
		l.pool.loop.Log.Debug("cannot open a link", "address", l.node.Addr, "cause", err)
		l.fail(Dropped)
	case l.group == nil:
		greet(l)
	default:
		logIn(l)
	}
}

// turnedAway closes a link whose node takes no new connections.
func turnedAway(l *Link, words resp.Value) {
	p := l.pool
	l.failure = slices.Clone(words)
	p.upstream.NoteRefusal(l.node.Addr, words)
	p.upstream.Suspect(l.node)
	if !l.ToReplica() {
		p.refusal.note(words, p.now())
		// An idle link takes up a place that someone needs.
		p.closeIdleLink()
	}
	if l.group != nil {
		l.group.avoid(l.node)
	}
	l.Close()
}

// logIn lets no command follow before the node has agreed. Behind a refused login or SELECT, a
// command would run as another user or in another database.
func logIn(l *Link) {
	group := l.group
	credentials := group.identity.loginCredentials()
	hello := l.Encode(l.node.Hello(credentials, group.key.protocol)...)
	l.Ask(hello, func(answer resp.Value) {
		l.id = answer.Field("id").Int()
		switch {
		case !l.ToReplica() && string(answer.Field("role").Text()) == "replica":
			l.fail(Dropped)
		case reply.RefusesLogin(answer) && !l.ToReplica() && group.identity.borrow(credentials):
			l.Close()
		case l.Accepted(answer) && group.key.database == 0:
			loggedIn(l)
		}
	})
	if group.key.database == 0 {
		return
	}
	choose := l.Encode("SELECT", strconv.FormatInt(group.key.database, 10))
	l.Ask(choose, func(answer resp.Value) {
		if answer.HasCode("NOPERM") && group.selector != nil {
			selectAsFormerUser(l, choose)
		} else if l.Accepted(answer) {
			loggedIn(l)
		}
	})
}

// selectAsFormerUser takes the way that the client took: it selects as one user and then logs in as
// the other. Each login is the first of its batch, or the node might not say that it failed.
func selectAsFormerUser(l *Link, choose []byte) {
	helloAs := func(credentials upstream.Credentials) []byte {
		return l.Encode(credentials.Explicit().Hello(l.group.key.protocol, l.node.LinkName())...)
	}
	back := func() { l.RunSteps(func() { loggedIn(l) }, helloAs(l.group.identity.loginCredentials())) }
	l.RunSteps(back, helloAs(*l.group.selector), choose)
}

// RunSteps sends commands that set the link up, and calls done once the node has accepted them all.
// A refusal closes the link.
func (l *Link) RunSteps(done func(), steps ...[]byte) {
	if len(steps) == 0 {
		done()
	}
	for i, step := range steps {
		l.Ask(step, func(answer resp.Value) {
			if l.Accepted(answer) && i == len(steps)-1 {
				done()
			}
		})
	}
}

func loggedIn(l *Link) {
	if !l.ToReplica() {
		l.pool.refusal = refusal{}
	}
	switch {
	case l.owner != nil:
		l.owner.SetUp(l)
	case l == l.group.identity.probes:
		// By its first write, the user will have been judged.
		l.group.identity.publisher.permitIn(l.pool.route.Term, l.group.identity)
		chooseFenceKind(l, echoFence, l.MarkReady)
	default:
		l.MarkReady()
	}
}

// MarkReady ends the link's set-up.
func (l *Link) MarkReady() {
	l.state, l.active = ready, l.pool.now()
	if l.owner == nil {
		l.pool.host.LinkSettled()
	}
}

// Accepted takes the reply to a step of the link's set-up, and closes the link if it is a refusal.
func (l *Link) Accepted(answer resp.Value) bool {
	if !answer.IsError() {
		return true
	}
	if reply.TurnsAway(answer) {
		turnedAway(l, answer)
		return false
	}
	l.failure = slices.Clone(answer)
	l.group.avoid(l.node)
	if !l.ToReplica() && !reply.RefusesUser(answer) {
		l.pool.BackOff()
	}
	id := l.group.identity
	revoked := l == id.probes && reply.RefusesLogin(answer)
	l.Close()
	if revoked {
		l.pool.host.Revoked(id)
		l.pool.forget(id)
	}
	return false
}
