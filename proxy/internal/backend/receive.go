package backend

import (
	"iter"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/buffer"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// reader frames what a link has read, and hands each reply to the call that it answers.
type reader struct {
	link   *Link
	in     buffer.Input
	framer resp.ReplyFramer
	check  checker
	// dropping is true while in lacks the start of its reply, which nobody wants.
	dropping bool
	// streaming is true while that start has gone to the oldest call's client, who may have paused the link.
	streaming, paused bool
	partial           unfinishedFrame
}

// Readable implements eventloop.Handler.
func (l *Link) Readable() {
	loop, r := l.pool.loop, &l.reader
	before, had := r.in.Memory(), r.in.Len()
	err := r.in.Read(l.socket.conn, loop.Buffers, loop.Scratch, r.framer.Wanted())
	l.pool.host.InputGrew(max(r.in.Memory(), r.in.Len()) - before)
	if r.dropping || max(had, r.framer.Wanted()) >= LargeReply {
		l.jam.largeBytes += r.in.Len() - had
	}
	l.active, r.check.searched = l.pool.now(), false
	if err != nil {
		r.check.releaseIfAlone()
		l.fail(Dropped)
	} else if !l.ToReplica() {
		l.pool.heardMaster()
	}
	r.consume()
}

// consume deals with all the whole frames in the input, and keeps the rest.
func (r *reader) consume() {
	l := r.link
	for more := true; more && r.in.Len() > 0 && l.state != closed; {
		switch input := r.in.Bytes(); {
		case r.check.recovery != nil:
			more = r.check.recovery.advance()
		case l.tunnelled:
			r.in.Skip(len(input))
			r.receive(input)
		default:
			more = r.takeFrames()
		}
	}
	if l.state == closed {
		r.release()
		return
	}
	r.check.keep()
	r.in.Keep(l.pool.loop.Buffers)
}

func (r *reader) release() {
	r.check.discard()
	r.in.Release(r.link.pool.loop.Buffers)
}

// takeFrames goes on until the link's mode changes. It reports false if more input is needed.
func (r *reader) takeFrames() bool {
	for l := r.link; r.in.Len() > 0 && l.state != closed && !l.tunnelled; {
		input := r.in.Bytes()
		size, err := r.framer.Frame(input)
		if size == 0 {
			return r.unfinished(err)
		}
		frame := resp.Value(input[:size])
		if r.streaming {
			r.endStream(frame)
			r.in.Skip(size)
			continue
		}
		if r.dropping && r.check.fences > 0 && r.passesFence(frame) {
			startRecovery(l)
			return true
		}
		if r.partial.searched > 0 || r.dropping {
			frame = r.finishPartial(frame)
		}
		ordinary := l.owner == nil && !l.credentialed && !l.Idle() && frame.Kind() != resp.Push
		switch {
		case r.check.fences == 0 && ordinary:
			r.answer(frame)
		case r.check.fences == 0:
			r.receive(frame)
		case !r.check.take(frame):
			startRecovery(l)
			return true
		}
		r.in.Skip(size)
	}
	return true
}

// finishPartial is called with the end of a frame that came in parts.
func (r *reader) finishPartial(frame resp.Value) resp.Value {
	r.partial = unfinishedFrame{}
	if !r.dropping {
		return frame
	}
	r.dropping, r.check.dropped = false, r.check.fences > 0
	return droppedFrame
}

// unfinished deals with input that is not a whole frame. It reports whether to look at it again.
func (r *reader) unfinished(malformed error) bool {
	switch {
	case r.check.fences > 0 && (malformed != nil || r.passesFence(r.in.Bytes())):
		startRecovery(r.link)
		return true
	case malformed != nil:
		r.link.closeWith(Misaligned)
	default:
		r.takeUnfinished()
	}
	return false
}

// passesFence reports whether a frame that comes in parts reaches over the place of a fence's reply.
func (r *reader) passesFence(kept []byte) bool {
	nonce := r.check.oldestNonce()
	if r.check.next().fence.kind != noFence {
		return !mayBecomeFence(kept)
	}
	return r.partial.swallows(nonce[:], kept)
}

// dropUnwanted keeps nothing of an unfinished reply whose client has gone. That client may have
// been closed for the very size of the reply.
func (r *reader) dropUnwanted() {
	l, large := r.link, max(r.in.Len(), r.framer.Wanted()) >= buffer.DirectWrite
	if r.dropping || large && l.owner == nil && l.calls.len() > len(r.check.frames) && r.check.next().unwanted() {
		r.dropping = true
		size := r.framer.Drop(r.in.Bytes())
		r.partial.drop(r.in.Bytes()[:size])
		r.in.Skip(size)
	}
}

// receive takes a frame while no fence is out.
func (r *reader) receive(frame resp.Value) {
	l := r.link
	if l.owner != nil {
		frame = l.owner.Intercept(l, frame)
	}
	switch {
	case frame == nil, frame.Kind() == resp.Push && l.owner == nil:
	case l.Idle():
		// This is a surplus reply, or the words of a node that is about to hang up.
		l.failure = slices.Clone(frame)
		l.fail(Misaligned)
	case l.credentialed && skippedRefusal(l, frame):
		r.answer(reply.WrongPass)
		r.receive(frame)
	default:
		r.answer(frame)
	}
}

// answer ends the oldest call.
func (r *reader) answer(frame resp.Value) {
	l := r.link
	if l.state == closed {
		return
	}
	oldest := l.calls.at(0)
	if caller, request := oldest.caller, oldest.request; caller != nil {
		l.calls.drop()
		caller.Replied(l, request, frame)
	} else {
		r.answerOwn(l.calls.pop(), frame)
	}
}

func (r *reader) answerOwn(c call, frame resp.Value) {
	l := r.link
	if c.fence.kind != noFence {
		r.check.fences--
		if refusesFenceForGood(frame) && !c.fence.answeredBy(frame) && l.group != nil {
			l.group.identity.fenceKind = max(l.group.identity.fenceKind, min(c.fence.kind+1, sureFence))
		}
	}
	if c.beacon != nil {
		l.beaconer.answered(c.beacon, frame)
	} else if c.onReply != nil {
		c.onReply(frame)
	}
}

// tick frees what need not be kept, and looks for a lost fence if the link has gone quiet.
func (r *reader) tick(quiet bool) {
	r.in.Compact(r.link.pool.loop.Buffers)
	r.check.dropUnwanted()
	if quiet && r.check.fenceAmongFrames() {
		startRecovery(r.link)
		r.consume()
	}
}

// recipient returns the client for whom a reply is arriving, or nil.
func (r *reader) recipient() Caller {
	switch l := r.link; {
	case l.owner != nil:
		return l.owner.Caller()
	case l.calls.len() <= len(r.check.frames):
		return nil
	default:
		return r.check.next().caller
	}
}

// Buffers lists what the link keeps for its clients, or is about to. A caller may be nil. A shared
// link's output is left out: it is no one client's doing, and has twice maxBacklog as its bound.
func (l *Link) Buffers() iter.Seq2[Caller, int] {
	return func(yield func(Caller, int) bool) {
		r := &l.reader
		for i, frame := range r.check.frames {
			if !yield(l.calls.at(i).caller, cap(frame)) {
				return
			}
		}
		size := r.in.Memory()
		if !r.paused {
			size = max(size, r.framer.Wanted())
		}
		if l.owner != nil {
			size += l.socket.out.Memory()
		}
		yield(r.recipient(), size)
	}
}

// readLastWords takes the replies that arrived before the node closed, such as its reason.
func (r *reader) readLastWords() {
	l := r.link
	const maxReads = 16
	for range maxReads {
		if l.state != closed {
			l.Readable()
		}
	}
	l.fail(Dropped)
}
