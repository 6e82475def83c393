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
	if !untouched || withheld || c.closing || c.session.InSubscribedMode() || c.private.displaced > 0 {
		return false
	}
	if r != c.queue.Head() {
		if v.early == nil && l.Alone() && v.mayPause(l) {
			v.early = l
			l.Pause(true)
			c.waitForProgress()
		}
		return false
	}
	v.streaming, v.streamed = l, 0
	c.queue.KeepPushesBehind(r)
	return true
}

// Streamed implements backend.Caller.
func (v *receiver) Streamed(_ *backend.Link, part []byte) {
	v.streamed += len(part)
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
	v.noteReply(r, l, v.streamed+len(rest), true)
	c.queue.Answer(r, nil)
	c.deliver(r, rest)
	v.streamed = 0
}

// mayPause reports false if a switchover is waiting for the master's last replies, or a retry for the client's.
func (v *receiver) mayPause(l *backend.Link) bool {
	c := v.client
	mayLast := l.ToReplica() && !l.Closed() || l.Ready() && !c.service.route.Hold
	return mayLast && (!c.queue.Failed() || l == v.streaming) && !c.closing
}

// reviewEarly goes on with a reply that came early, once its turn has come.
func (v *receiver) reviewEarly() {
	if l := v.early; v.mayPause(l) && asRequest(l.Oldest()) != v.client.queue.Head() {
		v.client.waitForProgress()
	} else {
		v.early = nil
		l.Pause(false)
	}
}

// pace reads the link only as fast as the client reads.
func (v *receiver) pace() {
	c := v.client
	behind := c.paused() && v.mayPause(v.streaming)
	v.streaming.Pause(behind)
	if behind {
		c.waitForProgress()
	}
}

// abandonStream spares the node the rest of a reply whose client has gone.
func (v *receiver) abandonStream() {
	links := [...]*backend.Link{v.streaming, v.early}
	v.streaming, v.early = nil, nil
	for _, l := range links {
		if l != nil {
			l.Close()
		}
	}
}
