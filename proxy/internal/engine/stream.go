package engine

import (
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
)

// A large reply that the proxy has no need to see is written to its client as it arrives. Nothing else
// of the client's moves meanwhile. If the link is lost on the way, so is the connection.

// Streams implements backend.Caller.
func (v *receiver) Streams(l *backend.Link, sent backend.Request) bool {
	c, r, route := v.client, asRequest(sent), v.client.service.route
	untouched := r.Op == command.Plain && !r.Careless && r.Transaction() == nil && r.Muting == pipeline.MuteNothing
	withheld := route.Withholds() && (route.Linearizable() || r.Writes())
	if r != c.queue.Head() || !untouched || withheld || c.session.InSubscribedMode() || c.private.displaced > 0 {
		return false
	}
	v.streaming = l
	c.queue.KeepPushesBehind(r)
	return true
}

// Streamed implements backend.Caller.
func (v *receiver) Streamed(_ *backend.Link, part []byte) {
	v.client.write(part)
	v.pace()
}

// StreamEnded implements backend.Caller.
func (v *receiver) StreamEnded(l *backend.Link, sent backend.Request, rest []byte) {
	c, r := v.client, asRequest(sent)
	v.streaming = nil
	if !c.dispatcher.takeBack(r) {
		return
	}
	v.noteReply(r, l, backend.LargeReply, true)
	c.queue.Answer(r, nil)
	c.deliver(r, rest)
}

// pace reads the link only as fast as the client reads. A switchover cannot wait for that.
func (v *receiver) pace() {
	c := v.client
	behind := c.paused() && !c.service.route.Hold && v.streaming.Ready()
	v.streaming.Pause(behind)
	if behind {
		c.waitForProgress()
	}
}

// abandonStream spares the node the rest of a reply whose client has gone.
func (v *receiver) abandonStream() {
	if l := v.streaming; l != nil {
		v.streaming = nil
		l.Close()
	}
}
