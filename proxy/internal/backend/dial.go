package backend

import (
	"context"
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

// start dials, unless that would make more than so many links. The next tick then refuses the link.
func (p *Pool) start(l *Link, most int) *Link {
	l.pool, p.links[l] = p, struct{}{}
	for !p.loop.Budget.claim(most) {
		if !p.closeIdleLink() {
			return l
		}
	}
	var ctx context.Context
	ctx, l.cancel = context.WithCancel(context.Background())
	p.loop.Budget.goroutines.Go(func() {
		conn, err := l.node.Dial(ctx)
		posted := p.loop.Events.Post(func() { l.connected(conn, err) })
		if !posted && err == nil {
			_ = conn.Close()
		}
	})
	return l
}

// refuseForBudget gives up a link for which there was no room. That says nothing about its node.
func (l *Link) refuseForBudget() {
	l.pool.loop.Log.Warn("cannot open a link", "address", l.node.Addr, "cause", "max_links are open")
	l.failure = reply.MaxLinks
	if l.ToReplica() && l.group != nil {
		l.group.avoid(l.node)
	}
	l.Close()
}

func (l *Link) connected(conn net.Conn, err error) {
	if l.state == closed {
		if err == nil {
			_ = conn.Close()
		}
		return
	}
	if err == nil {
		l.socket.conn, err = l.pool.loop.Events.Adopt(conn, l)
	}
	switch {
	case err != nil:
		l.pool.loop.Log.Debug("cannot open a link", "address", l.node.Addr, "cause", err)
		l.fail()
	case l.group == nil:
		l.MarkReady()
	default:
		l.logIn()
	}
}

// logIn lets no command follow before the node has agreed. Behind a refused login or SELECT, a
// command would run as another user or in another database.
func (l *Link) logIn() {
	group := l.group
	hello := l.Encode(group.identity.Credentials().Hello(group.key.protocol)...)
	l.Ask(hello, func(answer resp.Value) {
		l.id = answer.Field("id").Int()
		if l.Accepted(answer) && group.key.database == 0 {
			l.loggedIn()
		}
	})
	if group.key.database == 0 {
		return
	}
	choose := l.Encode("SELECT", strconv.FormatInt(group.key.database, 10))
	l.Ask(choose, func(answer resp.Value) {
		if answer.HasCode("NOPERM") && group.selector != nil {
			l.selectAsFormerUser(choose)
		} else if l.Accepted(answer) {
			l.loggedIn()
		}
	})
}

// selectAsFormerUser takes the way that the client took: it selects as one user and then logs in as
// the other. Each login is the first of its batch, or the node might not say that it failed.
func (l *Link) selectAsFormerUser(choose []byte) {
	back := func() { l.RunSteps(l.loggedIn, l.helloAs(l.group.identity.Credentials())) }
	l.RunSteps(back, l.helloAs(*l.group.selector), choose)
}

// helloAs names the user even where the client did not, because the link is someone else's by then.
func (l *Link) helloAs(credentials upstream.Credentials) []byte {
	credentials.Given, credentials.User = true, credentials.Name()
	return l.Encode(credentials.Hello(l.group.key.protocol)...)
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

func (l *Link) loggedIn() {
	if l.owner != nil {
		l.owner.SetUp(l)
	} else {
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
	l.failure = slices.Clone(answer)
	if l.ToReplica() {
		l.group.avoid(l.node)
	} else if !reply.RefusesUser(answer) {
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
