package engine

import (
	"context"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

const (
	// sharedLinkReserve is the one part in so many of max_links that private links leave to shared ones.
	sharedLinkReserve = 8
	// scarceLinkLife is how long a private link stays idle while more than half of max_links are open.
	scarceLinkLife = time.Second
)

// open starts a shared link in the slot, unless one is there. It returns the link in any state.
func (s *service) open(slot **link, node *upstream.Node, group *linkGroup) *link {
	if *slot != nil {
		return *slot
	}
	return s.start(&link{node: node, group: group, slot: slot}, s.worker.limits.MaxLinks)
}

// openOwn starts a link to the master that is the client's alone.
func (c *client) openOwn(slot **link, group *linkGroup) *link {
	s, most := c.service, c.worker.limits.MaxLinks
	return s.start(&link{node: s.route.Term.Master, group: group, slot: slot, owner: c}, most-most/sharedLinkReserve)
}

// start dials, unless that would make more than so many links. The next tick then refuses the link.
func (s *service) start(l *link, most int) *link {
	w := s.worker
	l.service, *l.slot, s.links[l] = s, l, struct{}{}
	for !w.engine.claimLink(most) {
		if !s.closeIdleLink() {
			return l
		}
	}
	var ctx context.Context
	ctx, l.cancelDial = context.WithCancel(context.Background())
	w.engine.dials.Go(func() {
		conn, err := l.node.Dial(ctx)
		if !w.loop.Post(func() { l.connected(conn, err) }) && err == nil {
			_ = conn.Close()
		}
	})
	return l
}

func (e *Engine) claimLink(most int) bool {
	if e.links.Add(1) <= int64(most) {
		return true
	}
	e.links.Add(-1)
	return false
}

func (s *service) closeIdleLink() (closed bool) {
	if s.idleLinks == 0 {
		return false
	}
	for l := range s.links {
		if l.idle {
			l.close()
			return true
		}
	}
	return false
}

// idleLife is short while links are scarce, as other loops and masters cannot close this one's.
func (w *worker) idleLife() time.Duration {
	if w.engine.links.Load() > int64(w.limits.MaxLinks/2) {
		return scarceLinkLife
	}
	return idleLinkLife
}

// refuse gives up a link for which there was no room. That says nothing about its node.
func (l *link) refuse() {
	l.service.worker.engine.log.Warn("cannot open a link", "address", l.node.Addr, "cause", "max_links are open")
	if l.failure = errMaxLinks; l.toReplica() && l.group != nil {
		l.group.avoid(l.node)
	}
	l.close()
}

func (l *link) connected(conn net.Conn, err error) {
	if l.state == closed {
		if err == nil {
			_ = conn.Close()
		}
		return
	}
	if err == nil {
		l.conn, err = l.service.worker.loop.Adopt(conn, l)
	}
	if err != nil {
		l.service.worker.engine.log.Debug("cannot open a link", "address", l.node.Addr, "cause", err)
		l.fail()
		return
	}
	if l.group == nil {
		l.becomeReady()
		return
	}
	l.logIn()
}

// logIn lets no command follow before the node has agreed: behind a refused login or SELECT it
// would run as another user, or in another database.
func (l *link) logIn() {
	group := l.group
	hello := encode(group.identity.credentials.Hello(group.protocol)...)
	l.ask(hello, func(reply resp.Value) {
		if l.id = reply.Field("id").Int(); l.accepted(reply) && group.database == 0 {
			l.loggedIn()
		}
	})
	if group.database == 0 {
		return
	}
	choose := encode("SELECT", strconv.FormatInt(group.database, 10))
	l.ask(choose, func(reply resp.Value) {
		if reply.HasCode("NOPERM") && group.selector != nil {
			l.selectAsFormerUser(choose)
		} else if l.accepted(reply) {
			l.loggedIn()
		}
	})
}

// selectAsFormerUser takes the way that the client took. Each login goes first in its turn, as a
// node may otherwise not tell that it failed.
func (l *link) selectAsFormerUser(choose []byte) {
	back := func() { l.runSteps(l.loggedIn, l.helloAs(l.group.identity.credentials)) }
	l.runSteps(back, l.helloAs(*l.group.selector), choose)
}

// helloAs names the user even where the client did not, as the link is someone else's by then.
func (l *link) helloAs(credentials upstream.Credentials) []byte {
	credentials.Given, credentials.User = true, credentials.Name()
	return encode(credentials.Hello(l.group.protocol)...)
}

// runSteps calls done once the node has accepted all the commands.
func (l *link) runSteps(done func(), steps ...[]byte) {
	if len(steps) == 0 {
		done()
	}
	for i, step := range steps {
		l.ask(step, func(reply resp.Value) {
			if l.accepted(reply) && i == len(steps)-1 {
				done()
			}
		})
	}
}

func (l *link) loggedIn() {
	if l.owner != nil && l == l.owner.private {
		l.owner.restore(l)
	} else {
		l.becomeReady()
	}
}

func (l *link) becomeReady() {
	l.state, l.active = ready, l.service.now()
	if l.owner != nil {
		l.owner.wake()
	} else {
		l.service.wakeParked()
	}
}

// accepted closes the link if the reply refuses a step of its set-up.
func (l *link) accepted(reply resp.Value) bool {
	if !reply.IsError() {
		return true
	}
	s := l.service
	l.failure = slices.Clone(reply)
	if l.toReplica() {
		l.group.avoid(l.node)
	} else if !refusesForGood(reply) {
		s.backOff()
	}
	anchor := l == l.group.identity.anchor
	l.close()
	if anchor && refusesLogin(reply) {
		s.revoke(l.group.identity)
	}
	return false
}

func refusesLogin(reply resp.Value) bool {
	return reply.HasCode("WRONGPASS") || reply.HasCode("NOAUTH")
}
