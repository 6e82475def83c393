package pipeline

import (
	"cmp"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

const (
	// A queue takes no more commands once it has this many, or this many bytes of them.
	maxQueued      = 1024
	maxQueuedBytes = 4 << 20
)

// Queue holds the requests of one client whose replies have not been delivered.
type Queue struct {
	store *Store
	// The requests before cursor have been sent or answered.
	head, cursor, tail *Request
	length             int
	// replyBytes counts the pushes that wait behind replies too.
	commandBytes, replyBytes int

	flight
	// lastPrivate is the newest undelivered request that the client's private link has answered.
	lastPrivate *Request
	// open is the transaction that the next request joins, or nil.
	open *Transaction
	// failed stops sending until all requests are back and Rewind has sorted them out.
	failed bool
}

// NewQueue returns an empty queue.
func NewQueue(store *Store) Queue { return Queue{store: store, flight: flight{window: initialWindow}} }

// Head returns the request whose reply is due next, or nil.
func (q *Queue) Head() *Request { return q.head }

// Len returns the number of requests.
func (q *Queue) Len() int { return q.length }

// CommandBytes returns the size of the commands.
func (q *Queue) CommandBytes() int { return q.commandBytes }

// ReplyBytes returns the size of the replies and pushes that wait to be delivered.
func (q *Queue) ReplyBytes() int { return q.replyBytes }

// Full reports whether the client's further commands must stay in its input.
func (q *Queue) Full() bool { return q.length >= maxQueued || q.commandBytes >= maxQueuedBytes }

// HasUnsent reports whether some request may be waiting to be sent.
func (q *Queue) HasUnsent() bool { return q.cursor != nil }

// NothingSent reports whether even the oldest request has yet to be sent.
func (q *Queue) NothingSent() bool {
	return q.head == nil || q.head == q.cursor && q.head.state == Queued
}

// Push adds a request at the end.
func (q *Queue) Push(r *Request) {
	if q.tail == nil {
		q.head = r
	} else {
		q.tail.next = r
	}
	q.tail = r
	if q.cursor == nil {
		q.cursor = r
	}
	q.length++
	q.commandBytes += len(r.raw)
}

// PushFront puts a request before all others. There must be some, and none may have been sent.
func (q *Queue) PushFront(r *Request) {
	r.next, q.head, q.cursor = q.head, r, r
	q.length++
	q.commandBytes += len(r.raw)
}

// NextToSend returns the oldest request that waits to be sent. It returns nil if there is none, or
// if nothing may be sent before earlier requests are back.
func (q *Queue) NextToSend() *Request {
	if q.barrier != nil || q.failed {
		return nil
	}
	for q.cursor != nil && q.cursor.state != Queued {
		q.cursor = q.cursor.next
	}
	return q.cursor
}

// Answer gives a request its reply. It reports true if that reply is due now: the caller then
// delivers it and calls Pop, which saves a copy. Otherwise the request keeps the reply.
func (q *Queue) Answer(r *Request, reply resp.Value) (due bool) {
	r.state = Answered
	if r == q.head && r.reply == nil && r.txn == nil && !r.AwaitsLinks {
		return true
	}
	q.Keep(r, reply)
	return false
}

// AnswerLocally is Answer for a reply of the proxy's own.
func (q *Queue) AnswerLocally(r *Request, reply resp.Value) (due bool) {
	r.route = traffic.Local
	return q.Answer(r, reply)
}

// Replace answers a request with a reply of the proxy's own, in place of any that it had.
func (q *Queue) Replace(r *Request, reply resp.Value) {
	q.DiscardReply(r)
	q.Keep(r, reply)
	r.state, r.route = Answered, traffic.Local
}

// Withhold keeps a reply from the client until Release, Replace or Fail.
func (q *Queue) Withhold(r *Request, reply resp.Value) {
	r.state = Withheld
	q.Keep(r, reply)
}

// Suspend is Withhold for an exclusive request whose work goes on elsewhere. Nothing is sent meanwhile.
func (q *Queue) Suspend(r *Request, reply resp.Value) {
	q.Withhold(r, reply)
	q.barrier = r
}

// Release lets a withheld reply be delivered.
func (q *Queue) Release(r *Request) {
	r.state = Answered
	if q.barrier == r {
		q.barrier = nil
	}
}

// Keep adds to the reply that a request has kept.
func (q *Queue) Keep(r *Request, part resp.Value) {
	r.reply = q.store.buffers.Append(r.reply, part)
	q.replyBytes += len(part)
}

// DiscardReply drops the reply that a request has kept.
func (q *Queue) DiscardReply(r *Request) {
	q.replyBytes -= len(r.reply)
	q.store.buffers.Give(r.reply)
	r.reply = nil
}

// NotePrivateReply records that the client's private link has just answered the request.
func (q *Queue) NotePrivateReply(r *Request) { q.lastPrivate = r }

// KeepPushesBehind is for the oldest request, whose reply is being delivered in parts.
func (q *Queue) KeepPushesBehind(r *Request) { q.lastPrivate = cmp.Or(q.lastPrivate, r) }

// KeepPush puts a push behind the private link's undelivered replies, and reports false if there
// are none. An invalidation that overtook the value it is about would leave that value cached.
func (q *Queue) KeepPush(frame []byte) (kept bool) {
	if q.lastPrivate == nil {
		return false
	}
	rare := q.lastPrivate.rarities()
	rare.pushes = append(rare.pushes, frame...)
	q.replyBytes += len(frame)
	return true
}

// Pop ends the oldest request, whose reply has been delivered.
func (q *Queue) Pop() {
	r := q.head
	q.head = r.next
	if q.head == nil {
		q.tail = nil
	}
	if q.cursor == r {
		q.cursor = r.next
	}
	if q.lastPrivate == r {
		q.lastPrivate = nil
	}
	if r.txn != nil && r.txn.begin == r {
		r.txn.begin = nil
	}
	q.length--
	q.commandBytes -= len(r.raw)
	q.replyBytes -= len(r.reply) + len(r.Pushes())
	q.store.Recycle(r)
}

// Abandon forgets all requests. Those on links must still be reported as Returned.
func (q *Queue) Abandon() {
	// A request on a shared link stays there until it is answered, and need not keep its bytes so long.
	for r := q.head; r != nil; r = r.next {
		r.raw, r.reply = nil, nil
	}
	q.head, q.cursor, q.tail, q.barrier, q.lastPrivate, q.open = nil, nil, nil, nil, nil, nil
	q.length, q.commandBytes, q.replyBytes = 0, 0, 0
}
