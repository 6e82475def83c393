package engine

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// waitChannel is where a message is published to bring a link's offset up to date for WAIT.
const waitChannel = "__sentinel-proxy__:wait"

var errWaitUnsure = errorReply("ERR WAIT through the proxy needs permission to PUBLISH on " + waitChannel)

// blockedCall is what it takes to issue a blocking command again where it left off.
type blockedCall struct {
	timeout  command.Timeout
	lastSent time.Time
	// deadline is zero for a call that waits for ever.
	deadline time.Time
	// positions holds, by argument, the stream ids that "$" stood for when the call began.
	positions map[int][]byte
	// unsure is true of a WAIT whose link may not know the offset of the client's writes.
	unsure bool
}

// reissues reports whether a request is sent again even if it may have been executed. A blocked
// pop almost certainly was not, and any client would pop again.
func (r *request) reissues() bool { return r.blocking != nil && r.blocking.timeout.At > 0 }

func (c *client) prepareBlocking(r *request, args [][]byte, l *link) []byte {
	now, call := c.service.now(), r.blocking
	if r.op == command.Wait && !c.prepareWait(r, l) {
		return nil
	}
	if call == nil {
		call = c.beginBlocking(r, args)
		if call.lastSent = now; r.spec.Name == "xread" && r.caching() == nil {
			call.notePositions(args, l)
		}
		return r.raw
	}
	if call.lastSent = now; !call.deadline.IsZero() {
		args[call.timeout.At] = call.timeout.Format(call.deadline.Sub(now))
	}
	for at, position := range call.positions {
		args[at] = position
	}
	return resp.AppendCommand(nil, args...)
}

func (c *client) beginBlocking(r *request, args [][]byte) *blockedCall {
	call := &blockedCall{}
	call.timeout, _ = r.spec.Timeout(args)
	if limit := call.timeout.Parse(args); limit > 0 {
		call.deadline = c.service.now().Add(limit)
	}
	r.blocking = call
	return call
}

// notePositions asks where each stream ends. On a new master "$" would mean its end then, and
// skip what was added there before the call came back.
func (b *blockedCall) notePositions(args [][]byte, l *link) {
	_, firstKey := command.StreamOptions(args)
	streams := (len(args) - firstKey) / 2
	for i := 0; i < streams && firstKey > 0; i++ {
		at := firstKey + streams + i
		if string(args[at]) != "$" {
			continue
		}
		l.ask(encode("XREVRANGE", string(args[firstKey+i]), "+", "-", "COUNT", "1"), func(entries resp.Value) {
			if entries.IsError() {
				return
			}
			if b.positions == nil {
				b.positions = map[int][]byte{}
			}
			entry, _ := entries.Open().Cut()
			if id, _ := entry.Open().Cut(); id != nil {
				b.positions[at] = slices.Clone(id.Text())
			} else {
				b.positions[at] = []byte("0-0")
			}
		})
	}
}

// noteUnblocked starts the hold afresh for a call that a master had taken, and not just refused.
func (c *client) noteUnblocked(r *request) {
	const taken = 100 * time.Millisecond
	if c.service.now().Sub(r.blocking.lastSent) > taken {
		c.heldSince = time.Time{}
	}
}

// answerOverdue times a blocked call out that is between masters.
func (c *client) answerOverdue(r *request) bool {
	if r.blocking == nil || r.blocking.deadline.IsZero() || c.service.now().Before(r.blocking.deadline) {
		return false
	}
	if r.op == command.Wait {
		c.complete(r, nothingAcknowledged(r.spec))
	} else {
		c.complete(r, c.protocol.AppendNullArray(nil))
	}
	return true
}

func nothingAcknowledged(spec *command.Spec) resp.Value {
	if spec.Name == "waitaof" {
		return slices.Concat(resp.AppendHeader(nil, resp.Array, 2), []byte(replyZero), []byte(replyZero))
	}
	return replyZero
}

// mayHaveLostWrites reports, once, that a failover came between the client's writes and its WAIT.
func (c *client) mayHaveLostWrites() bool {
	if c.unconfirmed == 0 || c.unconfirmed == c.service.route.Term.Lineage {
		return false
	}
	c.unconfirmed = 0
	return true
}

// prepareWait makes WAIT cover the client's writes, which went over other links. Redis waits for
// the offset at the connection's last command or, from 7.2 on, its last replicated one. It reports
// false if it has answered the request.
func (c *client) prepareWait(r *request, l *link) bool {
	switch {
	case c.mayHaveLostWrites():
		c.complete(r, nothingAcknowledged(r.spec))
		return false
	case l.node.Modern:
		l.ask(encode("PUBLISH", waitChannel, ""), func(reply resp.Value) { r.blocking.unsure = reply.IsError() })
	default:
		l.ask(encode("HELLO"), nil)
	}
	return true
}

func (c *client) finishWait(r *request, reply resp.Value) resp.Value {
	if reply.IsError() {
		return reply
	}
	if r.blocking.unsure {
		return errWaitUnsure
	}
	if reply.Int() > 0 {
		c.unconfirmed = 0
	}
	return reply
}

// waitInTransaction claims nothing where the link's offset may be behind the client's writes.
func (c *client) waitInTransaction(spec *command.Spec, l *link, reply resp.Value) resp.Value {
	if l.node.Modern || c.mayHaveLostWrites() {
		return nothingAcknowledged(spec)
	}
	return reply
}
