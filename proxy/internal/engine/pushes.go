package engine

import (
	"bytes"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
)

// On a private link, frames and requests do not pair off. Messages, invalidations and what MONITOR
// shows answer no request, and some replies are several frames.

// maxDeferred bounds the pushes that wait for a fence.
const maxDeferred = 32 << 20

// Intercept implements backend.Owner.
func (p *privateLink) Intercept(l *backend.Link, frame resp.Value) resp.Value {
	c, r := p.client, asRequest(l.Oldest())
	switch {
	case p.unsolicited(l, r, frame):
		if shown := shownOf(c, frame); shown != nil {
			p.passOn(shown)
		}
		return nil
	case awaitsConfirmations(r) && p.confirmationsDue > 1 && !frame.IsError():
		p.confirmationsDue--
		c.queue.Keep(r, frame)
		return nil
	case r != nil && r.Op == command.Exec:
		return p.collectExec(r, frame)
	default:
		return frame
	}
}

func awaitsConfirmations(r *pipeline.Request) bool {
	return r != nil && r.Op == command.Subscription && r.Transaction() == nil
}

// unsolicited reports whether a frame answers no request. oldest is nil unless a client's is due.
func (p *privateLink) unsolicited(l *backend.Link, oldest *pipeline.Request, frame resp.Value) bool {
	state := &p.client.session
	switch kind := frame.Kind(); {
	case l.Idle():
		return l.Ready()
	case p.displaced > 0:
		return false
	case kind == resp.Push:
		expected := awaitsConfirmations(oldest) || l.Opening()
		return !expected || !isConfirmation(frame)
	case kind == resp.Array:
		return state.InSubscribedMode() && isMessage(frame)
	default:
		// What MONITOR shows begins with a time.
		return state.Monitoring() && kind == resp.Status && '0' <= frame[1] && frame[1] <= '9'
	}
}

func (p *privateLink) passOn(frame resp.Value) {
	c := p.client
	switch {
	case c.session.Tunnelled():
	case p.confirmationsAfterExec > 0 && isConfirmation(frame):
		// Any other frame that looks like one is a stored value or a surplus, and changes nothing.
		p.confirmationsAfterExec--
		c.session.Confirm(frame)
		c.wake()
	default:
		c.service.notePush(frame)
	}
	if !p.link.Rechecking() {
		c.push(frame)
		return
	}
	p.deferred = append(p.deferred, frame...)
	if limit, _ := c.outputLimit(); len(p.deferred) > min(limit, maxDeferred) {
		p.drop()
	}
}

// rechecked passes on what came while the link's fence was out.
func (p *privateLink) rechecked() {
	if p.deferred != nil {
		p.client.push(p.deferred)
		p.deferred = nil
	}
	p.client.wake()
}

// confirmAll applies a command's confirmations once the last has come, so that a command which is
// cut off and sent again gets them all again.
func (p *privateLink) confirmAll(r *pipeline.Request, last resp.Value) {
	for confirmation, rest := resp.Sequence(r.Reply()).Cut(); confirmation != nil; confirmation, rest = rest.Cut() {
		p.client.session.Confirm(confirmation)
	}
	p.client.session.Confirm(last)
}

// collectExec gathers the reply to an EXEC, and returns nil until it is whole. Before Redis 7.2, a
// push that a transaction causes takes a place in EXEC's array, and as many results as were crowded
// out follow the array.
func (p *privateLink) collectExec(r *pipeline.Request, frame resp.Value) (whole resp.Value) {
	if p.displaced == 0 {
		for result, rest := frame.Open().Cut(); result != nil; result, rest = rest.Cut() {
			if isNotification(result) {
				p.displaced++
			}
		}
		if p.displaced == 0 {
			return frame
		}
	} else if !isNotification(frame) {
		p.displaced--
	}
	p.client.queue.Keep(r, frame)
	if p.displaced > 0 {
		return nil
	}
	whole = slices.Clone(r.Reply())
	p.client.queue.DiscardReply(r)
	return whole
}

func isNotification(frame resp.Value) bool {
	return frame.Kind() == resp.Push && !isConfirmation(frame)
}

func isConfirmation(frame resp.Value) bool {
	verb, _ := frame.Open().Cut()
	return strings.HasSuffix(string(verb.Text()), "subscribe")
}

// shownOf returns what the client sees of a frame that answers no request.
func shownOf(c *client, frame resp.Value) resp.Value {
	switch {
	case frame.Kind() == resp.Status && c.session.Monitoring():
		return c.service.monitors.viewOf(c).Translate(frame)
	case showsBeacon(frame):
		return nil
	default:
		return frame
	}
}

// showsBeacon reports whether a frame is a proxy's beacon, as a pattern has caught it.
func showsBeacon(frame resp.Value) bool {
	verb, rest := frame.Open().Cut()
	if string(verb.Text()) != "pmessage" {
		return false
	}
	_, rest = rest.Cut()
	channel, _ := rest.Cut()
	return bytes.HasPrefix(channel.Text(), []byte(topology.ChannelPrefix))
}

func isMessage(frame resp.Value) bool {
	switch verb, _ := frame.Open().Cut(); string(verb.Text()) {
	case "message", "pmessage", "smessage":
		return true
	default:
		return false
	}
}
