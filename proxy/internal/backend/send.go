package backend

import (
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/buffer"
)

// maxBacklog of unsent commands makes clients wait for a link. What waits then stays in their own
// queues, where it counts towards their limits and can still be sent elsewhere.
const maxBacklog = 4 << 20

// Send queues a client's request on a ready link. wire is the command to send for it.
func (l *Link) Send(caller Caller, r Request, wire []byte) {
	if l.group == nil {
		sendLogin(l, caller, r, wire)
		return
	}
	l.fencer.addFor(caller)
	c := l.enqueue(wire)
	c.caller, c.request = caller, r
}

// SendNext is Send on a shared link for the caller of the last request, within the same turn.
func (l *Link) SendNext(r Request, wire []byte) {
	l.fencer.span.calls++
	c := l.enqueue(wire)
	c.caller, c.request = l.fencer.span.caller, r
}

// BeginCareless comes before a command, or a whole transaction, that the node may answer with other
// than one frame. With a span of its own, whatever the node sends for it is known to be the caller's.
// The link must get no pushes meanwhile, and must not be left within a transaction.
func (l *Link) BeginCareless(caller Caller) { l.fencer.setApart(caller, false) }

// EndCareless follows that command or transaction.
func (l *Link) EndCareless() { l.fencer.put(nil) }

// MarkMaybeOutOfStep takes the place of those two on a private link whose state allows no fence. See Recheck.
func (l *Link) MarkMaybeOutOfStep() { l.fencer.span.careless = true }

// Ask sends a command of the proxy's own. onReply may be nil, and is not called if the link dies.
func (l *Link) Ask(wire []byte, onReply func(resp.Value)) {
	if l.owner != nil {
		l.fencer.addPrivate(l.owner.Caller())
	} else if l.group != nil {
		l.fencer.add(nil)
	}
	l.enqueue(wire).onReply = onReply
}

// Encode returns a command of the proxy's own, ready to send.
func (l *Link) Encode(args ...string) []byte { return l.pool.Encode(args...) }

// enqueue returns the call that awaits the command's reply, for the caller to fill in.
func (l *Link) enqueue(wire []byte) *call {
	l.Write(wire)
	if l.Idle() {
		l.active = l.pool.now()
	}
	c := l.calls.push()
	c.wireEnd = l.socket.queued
	return c
}

// Write queues bytes for which the link expects no reply.
func (l *Link) Write(wire []byte) {
	s := &l.socket
	s.written += int64(s.out.Write(s.conn, l.pool.loop.Buffers, wire))
	s.queued += int64(len(wire))
	l.Writable()
}

// Writable implements eventloop.Handler.
func (l *Link) Writable() {
	if !l.socket.toFlush {
		l.socket.toFlush = true
		l.pool.loop.toFlush = append(l.pool.loop.toFlush, l)
	}
}

// Congested reports whether the node is far behind in reading the link.
func (l *Link) Congested() bool { return l.socket.out.Len() > maxBacklog }

// Fits reports whether a command is small enough not to wait for those that congest the link.
func (l *Link) Fits(size int) bool {
	return size < buffer.DirectWrite && l.socket.out.Len() < 2*maxBacklog
}

func (l *Link) flush() {
	s := &l.socket
	if l.state == closed {
		return
	}
	l.beaconer.endTurn()
	l.fencer.endTurn()
	s.toFlush = false
	wasCongested, before := l.Congested(), s.written
	written, err := s.out.Flush(s.conn, l.pool.loop.Buffers)
	s.written += int64(written)
	if wasCongested && !l.Congested() {
		l.pool.host.LinkDrained()
	}
	if err != nil {
		l.reader.readLastWords()
	} else if written > 0 && !l.Idle() && l.calls.at(0).wireEnd > before {
		// The oldest command is still going out, so the node's silence is no sign of trouble.
		l.active = l.pool.now()
	}
}

// FenceBeforeConsent comes before a command whose reply grants the caller something, so that not even the
// caller's own surplus may be taken for it. A private link needs Recheck instead.
func (l *Link) FenceBeforeConsent(caller Caller) {
	if l.owner == nil {
		l.fencer.setApart(caller, true)
	}
}
