package engine

import (
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
)

// complete answers a request that is on no link with a reply of the proxy's own.
func (c *client) complete(r *pipeline.Request, answer resp.Value) {
	c.service.countOwnReply(answer)
	if c.queue.AnswerLocally(r, answer) {
		c.deliver(r, answer)
	}
	c.wake()
}

// replaceReply gives a request a reply of the proxy's own in place of any other, and does not deliver it.
func (c *client) replaceReply(r *pipeline.Request, answer resp.Value) {
	c.service.countOwnReply(answer)
	c.queue.Replace(r, answer)
}

func (c *client) deliverReady() {
	for r := c.queue.Head(); r != nil && c.deliverable(r); r = c.queue.Head() {
		c.deliver(r, r.Reply())
	}
}

func (c *client) deliverable(r *pipeline.Request) bool {
	if r.State() == pipeline.Withheld {
		c.receiver.reviewWithheld(r)
	} else if r.IsMember() && r.Transaction().EndWithheld() {
		c.receiver.reviewWithheld(r.Transaction().End())
	}
	switch {
	case r.State() != pipeline.Answered:
		return false
	case r.AwaitsLinks && c.login.linksOpening():
		c.waitForLink()
		return false
	default:
		return !r.IsMember() || r.Transaction().RevealsMembers()
	}
}

// deliver writes the reply to the oldest request, and is done with that request.
func (c *client) deliver(r *pipeline.Request, answer resp.Value) {
	if r.Route() == traffic.Local && c.closesInPlaceOf(r, answer) {
		c.hangUp()
		return
	}
	if r.IsMember() {
		c.recordMember(r, answer)
	}
	if !r.Muting.Hides(answer) {
		c.write(answer)
	} else if r.Op == command.Exec {
		c.writeNotifications(answer)
	}
	if pushes := r.Pushes(); pushes != nil {
		c.write(pushes)
	}
	if !r.ChecksLogin {
		count(c, r, len(answer))
	}
	if c.blocked != nil {
		c.blocked = nil
	}
	c.queue.Pop()
	if c.queue.Head() == nil {
		c.hold.end()
		c.hold.bulkLoad = false
	}
}

// count takes a request whose reply, or the end of one that was streamed, has just been written.
func count(c *client, r *pipeline.Request, written int) {
	s := c.service
	took := s.now().Sub(r.Arrived)
	s.counters.Latency[r.Route()].Observe(took)
	s.counters.Commands[r.Spec.Number]++
	if s.top != nil {
		recordInTop(c, r, c.receiver.streamed+written, took)
	}
}

// closesInPlaceOf reports whether the client is to learn of a doubt by losing its connection.
func (c *client) closesInPlaceOf(r *pipeline.Request, own resp.Value) bool {
	return c.service.route.Settings.Uncertain == config.UncertainClose && own.HasCode("UNCERTAIN") && !r.Muting.Hides(own)
}

// writeNotifications saves the pushes in a reply to EXEC that CLIENT REPLY has turned off.
func (c *client) writeNotifications(execReply resp.Value) {
	for _, frame := range execReply.Elements() {
		if isNotification(frame) {
			c.write(frame)
		}
	}
}

// push writes a frame that answers nothing, behind the replies that came before it on the private link.
func (c *client) push(frame []byte) {
	if c.queue.KeepPush(frame) {
		c.wake()
	} else if !c.closing {
		c.write(frame)
	}
}
