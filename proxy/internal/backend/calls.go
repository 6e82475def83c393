package backend

import "github.com/sentinel-proxy/sentinel-proxy/internal/resp"

// maxSpareCalls bounds the room that an idle link keeps for its queue.
const maxSpareCalls = 8 << 10

// Request is a client's command, as far as a link has to know it.
type Request interface {
	// MayBlock reports whether the node may rightly take any time to answer.
	MayBlock() bool
	// MayStall reports whether the link may stay silent for as long as the node is well.
	MayStall() bool
}

// Caller is a client that sends requests on links. Each request comes back exactly once, through
// Replied or Lost.
type Caller interface {
	// Replied hands over a reply, which is valid only during the call.
	Replied(l *Link, r Request, reply resp.Value)
	// Lost says that no reply will come. If written is false, the node cannot have seen the request.
	Lost(l *Link, r Request, written bool)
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
}

// callQueue is a link's calls, oldest first.
type callQueue struct {
	calls []call
	first int
}

func (q *callQueue) len() int { return len(q.calls) - q.first }

// at returns the call with so many before it. The pointer is valid until the queue changes.
func (q *callQueue) at(i int) *call { return &q.calls[q.first+i] }

func (q *callQueue) push(c call) {
	if len(q.calls) == cap(q.calls) && q.first > len(q.calls)/2 {
		kept := copy(q.calls, q.calls[q.first:])
		clear(q.calls[kept:])
		q.calls, q.first = q.calls[:kept], 0
	}
	q.calls = append(q.calls, c)
}

func (q *callQueue) pop() call {
	c := q.calls[q.first]
	q.calls[q.first] = call{}
	q.first++
	if q.first == len(q.calls) {
		q.calls, q.first = q.calls[:0], 0
	}
	return c
}

// shrink gives back the room that a burst has left.
func (q *callQueue) shrink() {
	if q.len() == 0 && cap(q.calls) > maxSpareCalls {
		q.calls = nil
	}
}
