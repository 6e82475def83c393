package engine

import (
	"slices"
	"strconv"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const invalidationChannel = "__redis__:invalidate"

// tracking is a client's CLIENT TRACKING ON.
//
// The master knows no client of the proxy by its id. So for REDIRECT it is given a second link of
// the tracking client, its inbox, and the proxy passes on what arrives there.
type tracking struct {
	// modes are the options of the last call, and prefixes those of all calls.
	modes    []string
	prefixes []string
	optIn    bool
	redirect clientID
	// broken is true once the client that was redirected to is gone.
	broken bool
}

// trackingCall is the options of a call of CLIENT TRACKING. Redis checks them.
type trackingCall struct {
	tracking
	redirectAt int
}

func parseTracking(args [][]byte) (call trackingCall) {
	for at := 3; at < len(args); at++ {
		switch option, hasValue := args[at], at+1 < len(args); {
		case hasValue && command.Is(option, "redirect"):
			at++
			id, _ := resp.ParseInt(args[at])
			call.redirectAt, call.redirect = at, clientID(id)
		case hasValue && command.Is(option, "prefix"):
			at++
			call.prefixes = append(call.prefixes, string(args[at]))
		default:
			call.modes = append(call.modes, string(option))
			call.optIn = call.optIn || command.Is(option, "optin")
		}
	}
	return call
}

func (c *client) probeTracking(args [][]byte) []byte {
	call := parseTracking(args)
	if call.redirect == 0 {
		return nil
	}
	args[call.redirectAt] = []byte(nobody)
	if c.inbox != nil && c.service.visit(call.redirect, func(*client) {}) {
		args[call.redirectAt] = strconv.AppendInt(nil, c.inbox.id, 10)
	}
	return resp.AppendCommand(nil, args...)
}

func (c *client) applyTracking(args [][]byte) {
	if !command.Is(args[2], "on") {
		c.tracking, c.caching = nil, nil
		return
	}
	next := parseTracking(args).tracking
	if c.tracking != nil {
		next.prefixes = append(next.prefixes, c.tracking.prefixes...)
		slices.Sort(next.prefixes)
		next.prefixes = slices.Compact(next.prefixes)
	}
	c.tracking = &next
}

func (c *client) trackingSteps() [][]byte {
	t := c.tracking
	if t == nil {
		return nil
	}
	args := append([]string{"CLIENT", "TRACKING", "ON"}, t.modes...)
	for _, prefix := range t.prefixes {
		args = append(args, "PREFIX", prefix)
	}
	if t.redirect != 0 {
		args = append(args, "REDIRECT", strconv.FormatInt(c.inbox.id, 10))
	}
	return [][]byte{encode(args...)}
}

func (c *client) openInbox() *link {
	if c.inbox == nil {
		c.openOwn(&c.inbox, c.service.baseGroup(c.identity, resp.RESP3))
	}
	return c.inbox
}

func (c *client) closeInbox() {
	c.inbox.owner = nil
	c.inbox.close()
}

// invalidateAll tells the client, as Redis does after a flush, that nothing it has cached is good.
func (c *client) invalidateAll() {
	c.invalidate(nil)
}

func (c *client) redirectInvalidation(frame resp.Value) {
	if verb, rest := frame.Open().Cut(); c.tracking != nil && c.tracking.redirect != 0 && string(verb.Text()) == "invalidate" {
		keys, _ := rest.Cut()
		c.invalidate(keys)
	}
}

func (c *client) invalidate(keys resp.Value) {
	t := c.tracking
	if t.redirect == 0 {
		if c.protocol == resp.RESP3 {
			c.pushInvalidation(keys)
		}
		return
	}
	if c.service.visit(t.redirect, func(target *client) { target.pushInvalidation(keys) }) {
		return
	}
	if t.broken = true; c.protocol == resp.RESP3 {
		c.push(resp.AppendInt(resp.AppendBulk(c.protocol.AppendPush(nil, 2), "tracking-redir-broken"), int64(t.redirect)))
	}
}

func (c *client) pushInvalidation(keys resp.Value) {
	if keys == nil || keys.IsNull() {
		keys = c.protocol.AppendNull(nil)
	}
	switch {
	case c.protocol == resp.RESP3:
		c.push(append(resp.AppendBulk(c.protocol.AppendPush(nil, 2), "invalidate"), keys...))
	case c.subscribed():
		c.push(append(resp.AppendBulk(resp.AppendBulk(c.protocol.AppendPush(nil, 3), "message"), invalidationChannel), keys...))
	}
}

// ownTrackingInfo makes a reply to CLIENT TRACKINGINFO name the client that was redirected to.
func (c *client) ownTrackingInfo(reply resp.Value) resp.Value {
	t := c.tracking
	if t == nil {
		return reply
	}
	return replaceFields(reply, func(name string, value resp.Value) resp.Value {
		switch {
		case name == "redirect":
			return resp.AppendInt(nil, int64(t.redirect))
		case name == "flags" && t.broken:
			flags := resp.AppendHeader(nil, value.Kind(), len(value.Elements())+1)
			return resp.AppendBulk(append(flags, value.Open()...), "broken_redirect")
		default:
			return value
		}
	})
}

// prepareCaching repeats a CLIENT CACHING whose link was lost before its command was answered.
// Otherwise the client would cache a value that nobody tracks.
func (c *client) prepareCaching(r *request, l *link) {
	switch {
	case r.op == command.ClientCaching:
		l.caching = true
	case r.caching() != nil && !l.caching && c.tracking != nil:
		l.ask(r.caching(), nil)
		fallthrough
	case !r.isClientCommand():
		l.caching = false
	}
}
