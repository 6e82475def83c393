package engine

import (
	"errors"
	"net"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

const (
	// A client's queue takes no more commands once it has this many, or this many bytes.
	maxQueued      = 1024
	maxQueuedBytes = 4 << 20
	// readAhead is how much input is taken beyond a full queue that is moving.
	readAhead = 256 << 10
	// pauseBytes of unread replies pause a client.
	pauseBytes = 1 << 20
	// blockingGrace is how long a blocking call may take before it counts as blocked.
	blockingGrace = 20 * time.Millisecond
)

// clientID is unique among one master's clients. Its remainder by the number of loops is its loop.
type clientID int64

// client is one connection from an application.
type client struct {
	service *service
	worker  *worker
	conn    eventloop.Conn
	id      clientID
	// addr and localAddr are as CLIENT LIST shows them.
	addr, localAddr                  string
	connected, lastRead, lastWritten time.Time
	lastCommand                      *command.Spec

	in     input
	parser resp.RequestParser
	out    output

	// The queue holds the requests whose replies are not yet in out. Those before cursor have been
	// dispatched. storedBytes is their replies and pushes.
	head, cursor, tail       *request
	queued                   int
	queuedBytes, storedBytes int

	flight
	session

	// Each of these is true while the client is on the list of that name.
	awake, toWrite, parked, awaiting, holding, postponed bool
	// ended: no more input will come. sealed: no more commands are taken from it.
	ended, sealed bool
	// killed: another client wants it gone. closing: the connection closes once out is written.
	killed, closing, closed bool
}

func newClient(s *service, id clientID, conn net.Conn) *client {
	now := s.now()
	c := &client{service: s, worker: s.worker, id: id, connected: now, lastRead: now, lastWritten: now}
	c.window, c.protocol = initialWindow, resp.RESP2
	c.addr, c.localAddr = conn.RemoteAddr().String(), conn.LocalAddr().String()
	if remote, ok := conn.RemoteAddr().(*net.TCPAddr); ok {
		c.stranger = !remote.IP.IsLoopback()
	} else {
		c.localAddr += ":0"
		c.addr = c.localAddr
	}
	return c
}

// Readable implements eventloop.Handler.
func (c *client) Readable() {
	// What links bring does not count: in a flood of messages they come first in every turn.
	if w := c.worker; w.overdrawn(w.fromClients) {
		c.postponeReading()
	} else {
		c.read()
	}
}

func (c *client) read() {
	w, before := c.worker, c.buffered()
	if err := c.in.read(c.conn, &w.buffers, w.scratch[:chunkSize], c.parser.Wanted()); err != nil {
		// What has arrived is still executed, as on Redis, unless it would have to wait.
		c.ended = true
	}
	c.lastRead = c.service.now()
	c.parse()
	w.accountFor(&w.fromClients, c.buffered()-before)
	c.wake()
}

// Writable implements eventloop.Handler.
func (c *client) Writable() { c.scheduleWrite() }

func (c *client) wake() {
	if !c.awake {
		c.awake = true
		c.worker.awake = append(c.worker.awake, c)
		c.mayHold()
	}
}

func (c *client) queueFull() bool { return c.queued >= maxQueued || c.queuedBytes >= maxQueuedBytes }

// takesCommands lets a transaction that is under way finish during shutdown.
func (c *client) takesCommands() bool {
	return !c.sealed && (!c.worker.draining() || c.txn != nil || c.watching)
}

// parse moves whole commands from the input to the queue.
func (c *client) parse() {
	w := c.worker
	limits := resp.Limits{
		MaxArguments: w.limits.MaxArguments, MaxArgumentSize: int(w.limits.MaxArgumentSize),
		Unauthenticated: c.identity == nil,
	}
	for c.in.len() > 0 && !c.queueFull() && c.takesCommands() {
		var size int
		if w.args, size = c.parser.ParseWhole(w.args[:0], c.in.bytes(), limits); size > 0 {
			c.takeCommand(c.in.bytes()[:size], w.args, size)
		} else if !c.parseUnusual(limits) {
			break
		}
	}
	if c.sealed {
		c.in.release(&w.buffers)
	}
	c.in.keep(&w.buffers)
}

// parseUnusual takes a command that came in parts, or is inline or flawed. It reports false if it
// used no input.
func (c *client) parseUnusual(limits resp.Limits) bool {
	raw, size, err := c.parser.Parse(c.in.bytes(), limits)
	switch {
	case err != nil:
		c.rejectInput(err)
	case raw != nil && !c.worker.canSplit(raw):
		c.rejectInput(errTooManyToSplit)
	case raw != nil:
		c.takeCommand(raw, c.worker.arguments(raw), size)
	default:
		c.in.start += size
	}
	return size > 0
}

// takeCommand queues a command that took up size bytes of the input.
func (c *client) takeCommand(raw []byte, args [][]byte, size int) {
	w := c.worker
	r := w.newRequest()
	r.describe(args, c.service.route.Commands)
	if frame, ok := c.in.detach(&w.buffers, raw); ok {
		r.raw = frame
	} else {
		r.setRaw(&w.buffers, raw)
		c.in.start += size
	}
	c.enqueue(r)
	c.service.noteArrival(r)
	c.sealed = r.op == command.Quit || r.op == command.Intruder
}

func (c *client) enqueue(r *request) {
	r.client, r.arrived = c, c.lastRead
	if c.tail == nil {
		c.head = r
	} else {
		c.tail.next = r
	}
	if c.tail = r; c.cursor == nil {
		c.cursor = r
	}
	c.queued++
	c.queuedBytes += len(r.raw)
}

// rejectInput answers input that cannot be framed, after the commands before it, and closes.
func (c *client) rejectInput(err error) {
	if errors.Is(err, resp.ErrUnauthenticatedCount) || errors.Is(err, resp.ErrUnauthenticatedSize) {
		// The commands before it may yet log in, or no login may be needed.
		if c.head != nil {
			return
		}
		if !c.mustLogIn {
			c.enqueue(c.newVetting())
			return
		}
	}
	c.service.counters.Closed[traffic.Protocol]++
	r := c.worker.newRequest()
	r.spec, r.op, r.access = command.Invalid, command.Quit, command.Inspect
	c.enqueue(r)
	c.store(r, errorReply("ERR "+err.Error()))
	c.sealed = true
	c.wake()
}

// advance does all that the client can do now. It runs at the end of a turn.
func (c *client) advance() {
	c.awake = false
	if c.closed {
		return
	}
	c.unhold()
	c.deliverReady()
	if c.killed {
		c.hangUp()
	}
	if c.rewinding && c.inFlight == 0 {
		c.rewind()
		c.deliverReady()
	}
	if c.in.len() > 0 {
		c.parse()
	}
	c.dispatch()
	if c.private != nil || c.adrift {
		c.tendPrivateLink()
	}
	if c.finished() {
		c.hangUp()
	}
	c.conn.SetReading(c.wantsInput())
	if c.in.len()+c.queuedBytes+c.storedBytes > 0 {
		c.enforceSizes()
	}
}

// finished reports whether nothing more will or should be done in the client's name.
func (c *client) finished() bool {
	if !c.ended && c.takesCommands() || c.awake {
		return false
	}
	switch r := c.head; {
	case r == nil:
		return true
	case !r.mayBlock() || r.state > sent:
		return false
	case c.worker.draining():
		return true
	case r.state == queued || !c.ended:
		return false
	default:
		// A call that finds its data at once is served even to a client that has half closed.
		c.park()
		return c.service.now().Sub(r.blocking.lastSent) > blockingGrace
	}
}

// wantsInput pushes back on a client only while its queue is moving. One that is stuck must be
// read on: it may not read replies until it has written everything, or it may have hung up.
func (c *client) wantsInput() bool {
	if c.ended || c.postponed {
		return false
	}
	if c.in.len() < readAhead || !c.queueFull() && c.identity != nil && c.takesCommands() {
		return true
	}
	return c.identity != nil && (c.parked || c.paused() || c.head != nil && c.head.mayBlock())
}

func (c *client) write(data []byte) {
	if c.out.write(c.conn, &c.worker.buffers, data) > 0 {
		c.lastWritten = c.service.now()
	}
	c.scheduleWrite()
}

func (c *client) scheduleWrite() {
	if !c.toWrite {
		c.toWrite = true
		c.worker.toWrite = append(c.worker.toWrite, c)
		c.mayHold()
	}
}

func (c *client) flush() {
	c.toWrite = false
	if c.closed {
		return
	}
	wasPaused := c.cursor != nil && c.paused()
	written, err := c.out.flush(c.conn, &c.worker.buffers)
	if written > 0 {
		c.lastWritten = c.service.now()
	}
	if err != nil {
		c.out.release(&c.worker.buffers)
	}
	switch {
	case c.closing && c.out.size == 0:
		c.close()
	case wasPaused && !c.paused():
		c.wake()
	case c.out.size > 0:
		c.enforceSizes()
	}
}

// hangUp gives up the client's commands and closes once its replies so far are written.
func (c *client) hangUp() {
	if !c.closing {
		c.closing, c.sealed = true, true
		c.abandon()
		c.scheduleWrite()
	}
}

func (c *client) close() {
	if c.closed {
		return
	}
	c.hangUp()
	c.closed = true
	c.conn.Close()
	c.in.release(&c.worker.buffers)
	c.out.release(&c.worker.buffers)
	delete(c.service.clients, c.id)
	c.worker.engine.clients.Add(-1)
}

// abandon leaves nothing running in the client's name. Requests on shared links stay there, to
// take their replies.
func (c *client) abandon() {
	c.unhold()
	c.head, c.cursor, c.tail, c.barrier, c.lastAnswered = nil, nil, nil, nil, nil
	c.queued, c.queuedBytes, c.storedBytes = 0, 0, 0
	c.resetSession()
}
