package backend

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// maxSpareCalls bounds the room that an idle link keeps for its queue.
const maxSpareCalls = 8 << 10

// Request is a client's command, as far as a link has to know it.
type Request interface {
	// MayBlock reports whether the node may rightly take any time to answer.
	MayBlock() bool
	// MayStall reports whether the link may stay silent for as long as the node is well.
	MayStall() bool
	// Grace is how much longer than usual a replica may stay silent, because it may be working on this.
	Grace() time.Duration
	// RunsScript reports whether a node that is working on this for long would say BUSY.
	RunsScript() bool
	// Recallable reports whether it may be sent again just so that it need not wait behind others.
	Recallable() bool
}

// Loss is why a request gets no reply.
type Loss uint8

// The losses. After any but the first, the node may have executed the request.
const (
	// Unwritten: the link ended before the command had left the proxy.
	Unwritten Loss = iota
	// Cut: the proxy ended the link, as it does at a failover.
	Cut
	// Dropped: the node or the network ended it.
	Dropped
	// Stalled: the node had long been silent.
	Stalled
	// Misaligned: the node answered, but its replies could not be matched to the requests.
	Misaligned
	// Blocked: the proxy has recalled it from behind a command that blocks.
	Blocked
	// Clogged: the proxy has recalled it from among large replies, of which its own may be one.
	Clogged
)

// Caller is a client that sends requests on links. Each request comes back exactly once, through
// Replied, StreamEnded, Garbled or Lost.
type Caller interface {
	// Replied hands over a reply, which is valid only during the call.
	Replied(l *Link, r Request, reply resp.Value)
	// Streams asks whether a large reply may be handed over in parts. If so, Streamed gets each but the
	// last, and the caller must send nothing more on the link until StreamEnded or Lost.
	Streams(l *Link, r Request) bool
	Streamed(l *Link, part []byte)
	StreamEnded(l *Link, r Request, rest []byte)
	// Garbled hands over bytes that are surely this caller's, though they are not one frame for each
	// request. alone is true if this request is known to be the cause.
	Garbled(l *Link, r Request, bytes []byte, alone bool)
	// Lost says that no reply will come.
	Lost(l *Link, r Request, loss Loss)
	// Gone reports whether the client has closed, so that its replies need not be kept.
	Gone() bool
}

// call is one command on a link that awaits its reply.
type call struct {
	// caller and request are nil for the proxy's own commands, whose replies go to onReply if it is set.
	caller  Caller
	request Request
	onReply func(resp.Value)
	// wireEnd is where the command ends in all that was ever queued on the link.
	wireEnd int64
	fence   fence
	// beacon is set if the call is a beacon, of that trail.
	beacon *upstream.Trail
	// recalled is true if it was a client's, who no longer waits for it here.
	recalled bool
}

func (c *call) unwanted() bool { return c.recalled || c.caller != nil && c.caller.Gone() }

// callQueue is a link's calls, oldest first.
type callQueue struct {
	calls []call
	first int
}

func (q *callQueue) len() int { return len(q.calls) - q.first }

// at returns the call with so many before it. The pointer is valid until the queue changes.
func (q *callQueue) at(i int) *call { return &q.calls[q.first+i] }

// push adds an empty call. The places beyond the queue's end are always empty.
func (q *callQueue) push() *call {
	if len(q.calls) == cap(q.calls) {
		q.makeRoom()
	}
	q.calls = q.calls[:len(q.calls)+1]
	return &q.calls[len(q.calls)-1]
}

func (q *callQueue) makeRoom() {
	if q.first <= len(q.calls)/2 {
		q.calls = slices.Grow(q.calls, 1)
		return
	}
	kept := copy(q.calls, q.calls[q.first:])
	clear(q.calls[kept:])
	q.calls, q.first = q.calls[:kept], 0
}

func (q *callQueue) pop() call {
	c := *q.at(0)
	q.drop()
	return c
}

// drop removes the oldest call.
func (q *callQueue) drop() {
	q.calls[q.first] = call{}
	q.first++
	if q.first == len(q.calls) {
		q.calls, q.first = q.calls[:0], 0
	}
}

// shrink gives back the room that a burst has left.
func (q *callQueue) shrink() {
	if q.len() == 0 && cap(q.calls) > maxSpareCalls {
		q.calls = nil
	}
}

// firstFence returns how many calls come before the oldest fence, which must exist.
func (q *callQueue) firstFence() (calls int) {
	for q.at(calls).fence.kind == noFence {
		calls++
	}
	return calls
}

// fencePositions returns how many calls come before each fence, by the text of its nonce.
func (q *callQueue) fencePositions() map[string]int {
	positions := map[string]int{}
	for i := range q.len() {
		if f := q.at(i).fence; f.kind != noFence {
			text := f.text()
			positions[string(text[:])] = i
		}
	}
	return positions
}

// soleCaller returns the client that the oldest calls belong to, if no other had a part in their spans.
func (q *callQueue) soleCaller(calls int) (sole Caller) {
	for i := range calls {
		switch c := q.at(i); {
		case c.fence.mixed:
			return nil
		case c.fence.kind != noFence, c.beacon != nil:
		case c.caller == nil || sole != nil && c.caller != sole:
			return nil
		default:
			sole = c.caller
		}
	}
	return sole
}

// requestsAmong counts the clients' calls among the oldest.
func (q *callQueue) requestsAmong(calls int) (requests int) {
	for i := range calls {
		if q.at(i).caller != nil {
			requests++
		}
	}
	return requests
}

// hasRequests reports whether any call is a client's.
func (q *callQueue) hasRequests() bool {
	return slices.ContainsFunc(q.calls[q.first:], func(c call) bool { return c.caller != nil })
}
