package backend

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/buffer"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// reader is what a link has read and not yet handed over.
type reader struct {
	in     buffer.Input
	framer resp.ReplyFramer
	// dropping is true while in lacks the start of its reply, which nobody wants.
	dropping bool
}

// Readable implements eventloop.Handler.
func (l *Link) Readable() {
	loop, in := l.pool.loop, &l.reader.in
	before := in.Memory()
	err := in.Read(l.socket.conn, loop.Buffers, loop.Scratch, l.reader.framer.Wanted())
	l.pool.host.InputGrew(max(in.Memory(), in.Len()) - before)
	l.active = l.pool.now()
	if err == nil {
		err = l.takeFrames()
	}
	if err != nil {
		l.fail()
	}
	if l.state == closed {
		in.Release(loop.Buffers)
	}
	in.Keep(loop.Buffers)
}

func (l *Link) takeFrames() (err error) {
	in := &l.reader.in
	for in.Len() > 0 && l.state != closed {
		size := in.Len()
		if !l.tunnelled {
			size, err = l.reader.framer.Frame(in.Bytes())
		}
		if size == 0 {
			l.dropUnwanted()
			return err
		}
		frame := in.Bytes()[:size]
		in.Skip(size)
		l.receive(frame)
	}
	return nil
}

// dropUnwanted keeps nothing of an unfinished reply whose client has gone. That client may have
// been closed for the very size of the reply.
func (l *Link) dropUnwanted() {
	r, caller := &l.reader, l.Reader()
	unwanted := caller != nil && caller.Gone() && l.owner == nil && resp.Value(r.in.Bytes()).Kind() != resp.Push
	if r.dropping || unwanted {
		r.dropping = true
		r.in.Skip(r.framer.Drop(r.in.Bytes()))
	}
}

func (l *Link) receive(frame resp.Value) {
	if l.reader.dropping {
		l.reader.dropping = false
		l.answer(nil)
		return
	}
	if l.owner != nil {
		frame = l.owner.Intercept(l, frame)
	}
	switch {
	case frame == nil, frame.Kind() == resp.Push && l.owner == nil:
	case l.Idle():
		// Only a node that is about to hang up speaks unasked.
		l.failure = slices.Clone(frame)
		l.fail()
	case l.credentialed && l.skippedRefusal(frame):
		l.answer(reply.WrongPass)
		l.receive(frame)
	default:
		l.answer(frame)
	}
}

func (l *Link) answer(frame resp.Value) {
	c := l.calls.pop()
	if c.caller != nil {
		c.caller.Replied(l, c.request, frame)
	} else if c.onReply != nil {
		c.onReply(frame)
	}
}

// Reader returns the client for whom a reply is arriving, or nil.
func (l *Link) Reader() Caller {
	switch {
	case l.owner != nil:
		return l.owner.Caller()
	case l.Idle():
		return nil
	default:
		return l.calls.at(0).caller
	}
}

// Buffered returns what the link holds for its Reader, or is about to. A shared link's output is
// left out: it is no one client's doing, and has twice maxBacklog as its bound.
func (l *Link) Buffered() int {
	size := max(l.reader.in.Memory(), l.reader.framer.Wanted())
	if l.owner != nil {
		size += l.socket.out.Memory()
	}
	return size
}
