package engine

import (
	"strconv"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/clientlist"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/session"
)

const invalidationChannel = "__redis__:invalidate"

// inbox serves CLIENT TRACKING with REDIRECT. The master knows no client of the proxy by its id. So
// it is told to redirect to a second link of the tracking client, and the proxy passes on what
// arrives there. It is that link's backend.Owner.
type inbox struct {
	client *client
	// link is nil while the client has none.
	link *backend.Link
}

func (b *inbox) open() *backend.Link {
	if b.link == nil {
		b.link = b.client.login.identity.BaseGroup(resp.RESP3).OpenPrivate(b)
	}
	return b.link
}

func (b *inbox) close() {
	if l := b.link; l != nil {
		b.link = nil
		l.GiveBack(false)
	}
}

// id returns the node's number for the link, or zero.
func (b *inbox) id() int64 {
	if b.link == nil {
		return 0
	}
	return b.link.ID()
}

// probeTracking puts the inbox in the place of the client that the call redirects to.
func (b *inbox) probeTracking(args [][]byte) []byte {
	call, redirectAt := session.ParseTracking(args)
	if call.Redirect == 0 {
		return nil
	}
	args[redirectAt] = []byte(clientlist.Nobody)
	if b.link != nil && b.client.service.visit(clientID(call.Redirect), func(target *client) { target.redirectedTo = true }) {
		args[redirectAt] = strconv.AppendInt(nil, b.id(), 10)
	}
	return resp.AppendCommand(nil, args...)
}

// Caller implements backend.Owner.
func (b *inbox) Caller() backend.Caller { return &b.client.receiver }

// Subscribed implements backend.Owner.
func (b *inbox) Subscribed() bool { return false }

// SetUp implements backend.Owner.
func (b *inbox) SetUp(l *backend.Link) {
	l.MarkReady()
	b.client.wake()
}

// Intercept implements backend.Owner.
func (b *inbox) Intercept(_ *backend.Link, frame resp.Value) resp.Value {
	if frame.Kind() != resp.Push {
		return frame
	}
	verb, rest := frame.Open().Cut()
	if b.client.session.Tracking().Redirect != 0 && string(verb.Text()) == "invalidate" {
		keys, _ := rest.Cut()
		b.client.service.noteInvalidation(keys)
		invalidate(b.client, keys)
	}
	return nil
}

// Closed implements backend.Owner. The private link goes too, because its tracking names this one.
func (b *inbox) Closed(*backend.Link) {
	b.link = nil
	b.client.wake()
	b.client.private.drop()
}

// invalidateAll tells a tracking client, as Redis does after a flush, that nothing it has cached is good.
func invalidateAll(c *client) { invalidate(c, nil) }

// invalidate sends an invalidation to wherever the client's tracking goes.
func invalidate(c *client, keys resp.Value) {
	target, protocol := c.session.Tracking().Redirect, c.session.Protocol()
	if target == 0 {
		if protocol == resp.RESP3 {
			pushInvalidation(c, keys)
		}
		return
	}
	if c.service.visit(clientID(target), func(other *client) { pushInvalidation(other, keys) }) {
		return
	}
	c.session.BreakRedirect()
	if protocol == resp.RESP3 {
		c.push(resp.AppendInt(resp.AppendBulk(protocol.AppendPush(nil, 2), "tracking-redir-broken"), target))
	}
}

func pushInvalidation(c *client, keys resp.Value) {
	protocol := c.session.Protocol()
	if keys == nil || keys.IsNull() {
		keys = protocol.AppendNull(nil)
	}
	switch {
	case protocol == resp.RESP3:
		c.push(append(resp.AppendBulk(protocol.AppendPush(nil, 2), "invalidate"), keys...))
	case c.session.Subscribed():
		c.push(append(resp.AppendBulk(resp.AppendBulk(protocol.AppendPush(nil, 3), "message"), invalidationChannel), keys...))
	}
}
