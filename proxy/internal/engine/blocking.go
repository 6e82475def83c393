package engine

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// blockedCall is what it takes to issue a blocking command again where it left off.
type blockedCall struct {
	timeout  command.Timeout
	lastSent time.Time
	// deadline is zero for a call that waits for ever.
	deadline time.Time
	// positions holds, by argument, the stream ids that "$" or "+" stood for when the call began.
	positions map[int][]byte
	// positionUnknown is true if the user may not ask where a stream ends.
	positionUnknown bool
	// droppedBy is a master that may have closed the call's link because of its reply.
	droppedBy *upstream.Node
	// unblocked is true once a drain has asked the master to end the call.
	unblocked bool
	// refusal replaces the reply to a WAIT whose link may not know the offset of the client's writes.
	refusal resp.Value
}

// prepareBlocking returns the command to send for a blocking call, or nil if it has answered it.
func prepareBlocking(c *client, r *pipeline.Request, args [][]byte, l *backend.Link) []byte {
	now, again := c.service.now(), c.blocked != nil
	if !again {
		c.blocked = newBlockedCall(r.Spec, args, now)
		r.Reissuable = c.blocked.timeout.At > 0
	}
	call := c.blocked
	call.lastSent = now
	switch {
	case call.positionUnknown, call.droppedBy == l.Node():
		// Issued again, the call could skip entries, or pop more of them for nobody. A closed connection
		// tells the client of the gap.
		c.hangUp()
		return nil
	case r.Op == command.Wait && !prepareWait(c, r, l):
		return nil
	case r.Spec.Name == "xread" && call.notePositions(args, l) && r.Caching() != nil:
		// Those questions have used up the client's CLIENT CACHING.
		l.Ask(r.Caching(), nil)
	}
	if again {
		return call.resume(args, now)
	}
	return r.Raw()
}

func newBlockedCall(spec *command.Spec, args [][]byte, now time.Time) *blockedCall {
	call := &blockedCall{}
	call.timeout, _ = spec.Timeout(args)
	if limit := call.timeout.Parse(args); limit > 0 {
		call.deadline = now.Add(limit)
	}
	return call
}

// resume returns the command for the rest of the call.
func (b *blockedCall) resume(args [][]byte, now time.Time) []byte {
	if !b.deadline.IsZero() {
		args[b.timeout.At] = b.timeout.Format(b.deadline.Sub(now))
	}
	for at, position := range b.positions {
		args[at] = position
	}
	return resp.AppendCommand(nil, args...)
}

// notePositions asks where each stream ends. On a new master "$" would mean its end then, and "+" its
// last entry then, and both would skip what was added before the call came back. It reports whether it
// asked anything.
func (b *blockedCall) notePositions(args [][]byte, l *backend.Link) (asked bool) {
	_, firstKey := command.StreamOptions(args)
	streams := (len(args) - firstKey) / 2
	for i := 0; i < streams && firstKey > 0; i++ {
		at := firstKey + streams + i
		id := string(args[at])
		if id != "$" && id != "+" || b.positions[at] != nil {
			continue
		}
		asked = true
		l.Ask(l.Encode("XREVRANGE", string(args[firstKey+i]), "+", "-", "COUNT", "1"), func(entries resp.Value) {
			b.notePosition(at, id, entries)
		})
	}
	return asked
}

func (b *blockedCall) notePosition(at int, id string, lastEntries resp.Value) {
	if b.positions == nil {
		b.positions = map[int][]byte{}
	}
	entry, _ := lastEntries.Open().Cut()
	switch last, _ := entry.Open().Cut(); {
	case lastEntries.IsError():
		b.positionUnknown = b.positionUnknown || !reply.SaysNotMaster(lastEntries)
	case last == nil:
		b.positions[at] = []byte("0-0")
	case id == "$":
		b.positions[at] = slices.Clone(last.Text())
	}
}

// noteDrop is called when a master has closed the call's link. One that is still there afterwards has
// probably served the call, unless it had kept it blocked and has no limit on replies.
func (b *blockedCall) noteDrop(master *upstream.Node, s *service) {
	if s.route.Nodes.LimitsReplies || !b.wasTaken(s.now()) {
		b.droppedBy = master
	}
}

// wasTaken reports whether a master had kept the call blocked, and not just refused it.
func (b *blockedCall) wasTaken(now time.Time) bool {
	const taken = 100 * time.Millisecond
	return b != nil && now.Sub(b.lastSent) > taken
}

// overdue reports whether the call's time ran out while it was between masters.
func (b *blockedCall) overdue(now time.Time) bool {
	return !b.deadline.IsZero() && !now.Before(b.deadline)
}

// timedOut returns what Redis replies when a blocking call's time is up.
func timedOut(r *pipeline.Request, protocol resp.Protocol) resp.Value {
	if r.Op == command.Wait {
		return nothingAcknowledged(r.Spec)
	}
	return protocol.AppendNullArray(nil)
}
