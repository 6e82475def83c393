package engine

import (
	"net"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/buffer"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/session"
)

// blockingGrace is how long a blocking call may take before it counts as blocked.
const blockingGrace = 20 * time.Millisecond

// clientID is unique among one master's clients. Its remainder by the number of loops is its loop.
type clientID int64

// client is one connection from an application.
type client struct {
	service *service
	worker  *worker
	conn    eventloop.Conn
	id      clientID
	listed  listed
	// killed: it must be closed at the end of the turn. closing: it closes once out is written.
	// leaving: it goes to another process once it is at rest.
	killed, closing, closed, leaving bool
	// redirectedTo is true if another client's tracking has named it.
	redirectedTo bool

	queue   pipeline.Queue
	out     buffer.Output
	session session.State
	peer    peer

	intake      intake
	login       login
	dispatcher  dispatcher
	hold        hold
	writes      writeTracker
	receiver    receiver
	replayer    replayer
	private     privateLink
	subscribing subscribing
	// blocked belongs to the oldest request, once that has been sent as a blocking call.
	blocked *blockedCall
}

// listed says on which of its worker's and service's lists a client is, so that it is there only once.
type listed struct {
	awake, toWrite, waitingForLink, waitingForProgress, buffering, postponed bool
}

// peer is what CLIENT LIST and the timeouts need to know of a connection.
type peer struct {
	addr, localAddr                  string
	connected, lastRead, lastWritten time.Time
	// expectsReplica is true if it came to an address at which the proxy poses as one.
	expectsReplica bool
	// eventDriven is true if its library is known to read also while it awaits no reply.
	eventDriven bool
	// lastNotified is when it was last told that the master is away.
	lastNotified time.Time
	lastCommand  *command.Spec
}

func newClient(s *service, id clientID, conn net.Conn) *client {
	now := s.now()
	c := &client{service: s, worker: s.worker, id: id, queue: pipeline.NewQueue(s.worker.requests), session: session.New()}
	c.peer = peer{addr: conn.RemoteAddr().String(), localAddr: conn.LocalAddr().String(), connected: now, lastRead: now, lastWritten: now}
	c.intake.client, c.login.client, c.dispatcher.client, c.hold.client = c, c, c, c
	c.writes.client, c.receiver.client, c.private.client, c.private.inbox.client = c, c, c, c
	c.subscribing.client, c.replayer.client, c.writes.sounding.client = c, c, c
	if remote, ok := conn.RemoteAddr().(*net.TCPAddr); ok {
		c.login.stranger = !remote.IP.IsLoopback()
	} else {
		// Redis shows a Unix socket's path, with a port of zero, for both ends.
		c.peer.localAddr += ":0"
		c.peer.addr = c.peer.localAddr
	}
	return c
}

// Readable implements eventloop.Handler.
func (c *client) Readable() {
	if !c.worker.memory.postponeIfOverdrawn(c) {
		c.intake.read()
	}
}

// Writable implements eventloop.Handler.
func (c *client) Writable() { c.scheduleWrite() }

// wake has the client advanced at the end of this turn.
func (c *client) wake() {
	if !c.listed.awake {
		c.listed.awake = true
		c.worker.awake = append(c.worker.awake, c)
		c.worker.memory.watch(c)
	}
}

func (c *client) waitForLink() {
	if !c.listed.waitingForLink {
		c.listed.waitingForLink = true
		c.service.waitingForLink = append(c.service.waitingForLink, c)
	}
}

func (c *client) waitForProgress() {
	if !c.listed.waitingForProgress {
		c.listed.waitingForProgress = true
		c.service.waitingForProgress = append(c.service.waitingForProgress, c)
	}
}

// advance does all that the client can do now. It runs at the end of a turn.
func (c *client) advance() {
	c.listed.awake = false
	if c.closed {
		return
	}
	if c.service.drain.told != nil {
		c.service.notifier.tellToMove(c)
	}
	c.hold.releaseBytes()
	c.deliverReady()
	if c.killed {
		c.hangUp()
	}
	if c.queue.Failed() && c.queue.InFlight() == 0 && c.replayer.settle() {
		c.rewind()
		c.deliverReady()
	}
	if c.intake.in.Len() > 0 {
		c.intake.parse()
	}
	if c.receiver.early != nil {
		c.receiver.reviewEarly()
	}
	if c.receiver.streaming != nil {
		c.receiver.pace()
	} else {
		c.dispatcher.run()
	}
	if c.private.needsTending() {
		c.private.tend()
	}
	if c.subscribing.pending {
		c.subscribing.review()
	}
	if c.leaving {
		if c.leaveIfAtRest(); c.closed {
			return
		}
	}
	if c.finished() {
		c.hangUp()
	}
	c.conn.SetReading(c.intake.wantsInput())
	if c.intake.in.Len()+c.queue.CommandBytes()+c.queue.ReplyBytes() > 0 {
		c.enforceSizes()
	}
}

// rewind has the queue sort out its failed requests, and takes the consequences.
func (c *client) rewind() {
	outcome := c.queue.Rewind()
	c.service.counters.Retried += outcome.Resent
	c.service.counters.Uncertain += outcome.Uncertain
	if outcome.ResentBlocked && c.blocked.wasTaken(c.service.now()) {
		c.hold.end()
	}
	if outcome.ResentToMaster {
		c.hold.begin()
	}
	if outcome.TransactionMoves {
		c.private.drop()
	}
	if outcome.TransactionEnded {
		c.endTransaction()
	}
}

// finished reports whether nothing more will or should be done in the client's name.
func (c *client) finished() bool {
	if !c.intake.ended && c.intake.takesCommands() && !c.mayBeClosed() || c.listed.awake || c.leaving {
		return false
	}
	switch r := c.queue.Head(); {
	case r == nil:
		return true
	case !r.MayBlock() || r.State() > pipeline.Sent:
		return false
	case c.service.drain.begun():
		return c.mayGiveUp(r)
	case r.State() == pipeline.Queued || !c.intake.ended:
		return false
	default:
		// A call that finds its data at once is served even to a client that has half closed.
		c.waitForLink()
		return c.service.now().Sub(c.blocked.lastSent) > blockingGrace
	}
}

func (c *client) write(data []byte) {
	if c.out.Write(c.conn, &c.worker.buffers, data) > 0 {
		c.peer.lastWritten = c.service.now()
	}
	c.scheduleWrite()
}

func (c *client) scheduleWrite() {
	if !c.listed.toWrite {
		c.listed.toWrite = true
		c.worker.toWrite = append(c.worker.toWrite, c)
		c.worker.memory.watch(c)
	}
}

func (c *client) flush() {
	c.listed.toWrite = false
	if c.closed {
		return
	}
	wasPaused := (c.queue.HasUnsent() || c.receiver.streaming != nil) && c.paused()
	written, err := c.out.Flush(c.conn, &c.worker.buffers)
	if written > 0 {
		c.peer.lastWritten = c.service.now()
	}
	if err != nil {
		c.out.Release(&c.worker.buffers)
	}
	switch {
	case c.closing && c.out.Len() == 0:
		if !c.lingers() {
			c.close()
		}
	case wasPaused && !c.paused(), c.leaving && c.out.Len() == 0:
		c.wake()
	case c.out.Len() > 0:
		c.enforceSizes()
	}
}

// hangUp gives up the client's commands, and closes once its replies so far are written. Requests on
// shared links stay there, to take their replies.
func (c *client) hangUp() {
	if c.closing {
		return
	}
	c.closing, c.intake.sealed = true, true
	c.hold.releaseBytes()
	c.subscribing.withdraw()
	c.queue.Abandon()
	c.receiver.abandonStream()
	c.resetSession()
	c.scheduleWrite()
}

func (c *client) close() {
	if c.closed {
		return
	}
	c.hangUp()
	c.closed = true
	c.conn.Close()
	c.intake.in.Release(&c.worker.buffers)
	c.out.Release(&c.worker.buffers)
	delete(c.service.clients, c.id)
	delete(c.service.notifier.told, c)
	c.worker.engine.clients.Add(-1)
}

// resetSession makes the connection as new, as RESET does.
func (c *client) resetSession() {
	c.service.monitors.forget(c)
	c.private.leave()
	c.login.reset()
	c.queue.EndTransaction()
	c.session.Reset()
}
