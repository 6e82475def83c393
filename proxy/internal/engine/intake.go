package engine

import (
	"errors"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/buffer"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// readAhead is how much input is taken beyond a full queue that is moving.
const readAhead = 256 << 10

// intake turns a client's bytes into requests in its queue.
type intake struct {
	client *client
	in     buffer.Input
	parser resp.RequestParser
	// ended: no more input will come. sealed: no more commands are taken from it.
	ended, sealed bool
}

func (n *intake) read() {
	c, w := n.client, n.client.worker
	before := c.buffered()
	if before == 0 {
		c.writes.beginPipeline()
	}
	if err := n.in.Read(c.conn, &w.buffers, w.scratch[:buffer.ChunkSize], n.parser.Wanted()); err != nil {
		// What has arrived is still executed, as on Redis, unless it would have to wait.
		n.ended = true
	}
	c.peer.lastRead = c.service.now()
	n.parse()
	w.memory.clientInputGrew(c.buffered() - before)
	c.wake()
}

// takesCommands lets a transaction that is under way finish during shutdown.
func (n *intake) takesCommands() bool {
	c := n.client
	return !n.sealed && !c.leaving && (c.service.takesCommands() || c.queue.Transaction() != nil || c.session.Watching())
}

// wantsInput pushes back on a client only while its queue is moving. One that is stuck must be read
// on, because it may not read replies until it has written everything, or it may have hung up.
func (n *intake) wantsInput() bool {
	c := n.client
	if n.ended || c.listed.postponed {
		return false
	}
	if n.in.Len() < readAhead {
		return true
	}
	hasRoom := !c.queue.Full() && n.takesCommands()
	stuck := c.listed.waitingForLink || c.paused() || c.queue.Head() != nil && c.queue.Head().MayBlock()
	return c.login.accepted() && (hasRoom || stuck)
}

// parse moves whole commands from the input to the queue.
func (n *intake) parse() {
	c, w := n.client, n.client.worker
	limits := resp.Limits{
		MaxArguments: w.limits.MaxArguments, MaxArgumentSize: int(w.limits.MaxArgumentSize),
		Unauthenticated: !c.login.accepted(),
	}
	for n.in.Len() > 0 && !c.queue.Full() && n.takesCommands() {
		var size int
		w.args, size = n.parser.ParseWhole(w.args[:0], n.in.Bytes(), limits)
		if size > 0 {
			n.take(n.in.Bytes()[:size], w.args, size)
		} else if !n.parseUnusual(limits) {
			break
		}
	}
	if n.sealed {
		n.in.Release(&w.buffers)
	}
	n.in.Keep(&w.buffers)
}

// parseUnusual takes a command that came in parts, or is inline or flawed. It reports false if it
// used no input.
func (n *intake) parseUnusual(limits resp.Limits) bool {
	w := n.client.worker
	raw, size, err := n.parser.Parse(n.in.Bytes(), limits)
	switch {
	case err != nil:
		n.reject(err)
	case raw != nil && !w.memory.canSplit(raw):
		n.reject(errTooManyToSplit)
	case raw != nil:
		n.take(raw, w.arguments(raw), size)
	default:
		n.in.Skip(size)
	}
	return size > 0
}

// take queues a command that took up size bytes of the input.
func (n *intake) take(raw []byte, args [][]byte, size int) {
	c, w := n.client, n.client.worker
	var r *pipeline.Request
	if owned, ok := n.in.Detach(&w.buffers, raw); ok {
		r = w.requests.Adopt(owned)
	} else {
		r = w.requests.New(raw)
		n.in.Skip(size)
	}
	route := c.service.route
	r.Describe(args, route.Commands, route.Settings)
	n.enqueue(r)
	if r.Op == command.Subscription {
		c.subscribing.noteArrival(r, args)
	}
	if route.Settings.Reads == config.ReadsAllWrites && r.Access == command.Read && route.Term != nil {
		takeNextTicket(r, route.Term)
	}
	n.sealed = r.Op == command.Quit || r.Op == command.Intruder
}

func (n *intake) enqueue(r *pipeline.Request) {
	r.Arrived = n.client.peer.lastRead
	n.client.queue.Push(r)
}

// reject answers input that cannot be framed, after the commands before it, and closes.
func (n *intake) reject(err error) {
	c := n.client
	if errors.Is(err, resp.ErrUnauthenticatedCount) || errors.Is(err, resp.ErrUnauthenticatedSize) {
		// The commands before it may yet log in, or no login may be needed.
		if c.queue.Head() != nil {
			return
		}
		if !c.login.required {
			n.enqueue(c.login.newCheck())
			return
		}
	}
	c.service.counters.Closed[traffic.Protocol]++
	r := c.worker.requests.New(nil)
	r.Spec, r.Op, r.Access = command.Invalid, command.Quit, command.Inspect
	n.enqueue(r)
	c.replaceReply(r, reply.Error("ERR "+err.Error()))
	n.sealed = true
	c.wake()
}
