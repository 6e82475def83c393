package backend

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// A node can send more or fewer frames than it was asked for: some commands answer twice, and an
// error can carry a client's line breaks. On a shared link that would shift every later reply to the
// wrong client. So where clients meet, the link sends a fence: a command whose reply repeats a value
// that no client can guess. The calls between two fences are a span, and their replies are handed
// over only once the fence behind them has come back in its place.

const (
	// maxSpan is the number of calls after which the next client starts a new span. It bounds how many
	// replies wait for one fence.
	maxSpan = 128

	noncePrefix = "fence-"
	nonceSize   = len(noncePrefix) + 16
)

// fenceKind is the command that makes a fence. Each is for users who may not run the one before.
type fenceKind uint8

const (
	noFence fenceKind = iota
	echoFence
	pingFence
	// sureFence is a HELLO with an unknown option, which the error names. No permission, login or
	// state of the node can refuse it otherwise, but it counts in the node's error statistics.
	sureFence
)

var fenceCommands = [...][]string{echoFence: {"ECHO"}, pingFence: {"PING"}, sureFence: {"HELLO", "2"}}

// fence is the call that ends a span.
type fence struct {
	nonce uint64
	kind  fenceKind
	// mixed is true if the span had more than one caller.
	mixed bool
}

func (f fence) text() (text [nonceSize]byte) {
	var raw [8]byte
	binary.BigEndian.PutUint64(raw[:], f.nonce)
	hex.Encode(text[copy(text[:], noncePrefix):], raw[:])
	return text
}

// answeredBy reports whether the frame is the fence's reply, and nothing more.
func (f fence) answeredBy(frame resp.Value) bool {
	text := f.text()
	if frame.Kind() == resp.Error {
		return bytes.Contains(frame, text[:])
	}
	return bytes.Equal(frame.Text(), text[:])
}

// span is the calls that a link has sent since its last fence.
type span struct {
	// caller sent the last of them. It is nil for the proxy's own commands.
	caller Caller
	calls  int
	// mixed is true once a second caller has joined, and flushed once the turn of a call has ended.
	mixed, flushed bool
	// careless is true if a private link has carried a command that may well have put it out of step.
	careless bool
	// rechecking is true while Recheck awaits its fence.
	rechecking bool
}

// fencer decides where a link's fences go. A link that serves one client has none.
type fencer struct {
	link *Link
	span span
}

// add counts a call that is about to be queued on a shared link.
func (f *fencer) add(caller Caller) {
	if caller != f.span.caller {
		f.changeCaller(caller)
	} else if f.span.flushed && f.link.Idle() {
		f.span.calls, f.span.flushed = 0, false
	}
	f.span.calls++
}

// addFor counts a client's call on a link of either kind.
func (f *fencer) addFor(caller Caller) {
	if f.link.owner == nil {
		f.add(caller)
	} else {
		f.addPrivate(caller)
	}
}

// addPrivate counts a call on a private link, where all are on the owner's behalf.
func (f *fencer) addPrivate(owner Caller) {
	f.span.caller = owner
	f.span.calls++
}

func (f *fencer) changeCaller(caller Caller) {
	s, idle := &f.span, f.link.Idle()
	if !idle {
		f.link.jam.watch()
	}
	switch {
	case s.calls == 0, idle && s.caller == nil:
		*s = span{}
	case idle:
		// The last client has its replies, but a surplus frame of them may still be on its way.
		*s = span{mixed: true}
	case s.flushed || s.calls >= maxSpan:
		// Replies that are due already should not wait for the newcomer's.
		f.put(nil)
	default:
		s.mixed = true
	}
	s.caller = caller
}

// setApart sends a fence, unless any surplus frames could only be this caller's own. If the next reply
// is the node's consent to something, those matter too.
func (f *fencer) setApart(caller Caller, consent bool) {
	s := &f.span
	harmless := s.calls == 0 || f.link.Idle() && (s.caller == caller && !consent || s.caller == nil)
	if !harmless {
		f.put(nil)
	}
}

// endTurn is called before the link is written to.
func (f *fencer) endTurn() {
	if f.span.mixed {
		f.put(nil)
	}
	f.span.flushed = f.span.calls > 0
}

// put ends the span. onReply may be nil, and is called once all before the fence has been accounted for.
func (f *fencer) put(onReply func(resp.Value)) {
	kind := sureFence
	if group := f.link.group; group != nil {
		kind = group.identity.fenceKind
	}
	f.putOfKind(kind, onReply)
}

func (f *fencer) putOfKind(kind fenceKind, onReply func(resp.Value)) {
	l := f.link
	// A login link has many callers, though it is fenced only after careless commands.
	next := fence{nonce: l.pool.loop.nonce(), kind: kind, mixed: f.span.mixed || l.group == nil}
	c := l.enqueue(l.pool.encodeFence(next))
	c.onReply, c.fence = onReply, next
	l.reader.check.fences++
	f.span = span{}
}

// encodeFence returns the command in space that the next call reuses.
func (p *Pool) encodeFence(f fence) []byte {
	words, text := p.fenceCommands[f.kind], f.text()
	wire := resp.AppendHeader(p.ownWire[:0], resp.Array, len(words)+1)
	for _, word := range words {
		wire = resp.AppendBulk(wire, word)
	}
	p.ownWire = resp.AppendBulk(wire, text[:])
	return p.ownWire
}

// chooseFenceKind finds the first kind of fence that the link's user may send, and then calls done.
func chooseFenceKind(l *Link, kind fenceKind, done func()) {
	l.group.identity.fenceKind = kind
	if kind == sureFence {
		done()
		return
	}
	l.Ask(l.pool.encodeFence(fence{kind: kind}), func(answer resp.Value) {
		if refusesFenceForGood(answer) {
			chooseFenceKind(l, kind+1, done)
		} else {
			done()
		}
	})
}

func refusesFenceForGood(answer resp.Value) bool {
	return answer.IsError() && !answer.HasCode("BUSY") && !reply.SaysNotMaster(answer)
}

// Label sends a text that does nothing but show in MONITOR, if the link's user may.
func (l *Link) Label(text string) {
	if kind := l.group.identity.fenceKind; kind != sureFence {
		l.Ask(l.Encode(fenceCommands[kind][0], text), nil)
	}
}
