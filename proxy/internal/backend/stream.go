package backend

import "github.com/sentinel-proxy/sentinel-proxy/internal/resp"

// A large reply is passed on as it arrives, if no fence is out. It is then surely its caller's, and the
// link can go at that client's pace.

// takeUnfinished deals with a reply that is still arriving.
func (r *reader) takeUnfinished() {
	l, size := r.link, max(r.in.Len(), r.framer.Wanted())
	alone := l.Alone()
	switch {
	case r.streaming:
	case r.dropping || size < LargeReply || size < hugeReply && !alone || l.group == nil:
	case r.mayStream():
		r.streaming = true
		if !alone {
			l.withdraw()
		}
	case !alone:
		l.jam.leaveClogged()
	}
	if !r.streaming {
		r.dropUnwanted()
		return
	}
	part := r.in.Bytes()[:r.framer.Drop(r.in.Bytes())]
	r.in.Skip(len(part))
	l.calls.at(0).caller.Streamed(l, part)
}

// Alone reports whether the link serves one client at a time.
func (l *Link) Alone() bool { return l.owner != nil || l.lane != nil }

func (r *reader) mayStream() bool {
	l := r.link
	if r.check.fences > 0 || l.Idle() || l.calls.at(0).caller == nil || l.MaybeOutOfStep() || l.Rechecking() {
		return false
	}
	switch resp.Value(r.in.Bytes()).Kind() {
	case resp.Bulk, resp.Array, resp.Map, resp.Set, resp.Verbatim:
		return l.calls.at(0).caller.Streams(l, l.calls.at(0).request)
	default:
		return false
	}
}

func (r *reader) endStream(rest []byte) {
	r.streaming, r.partial = false, unfinishedFrame{}
	r.link.Pause(false)
	c := r.link.calls.pop()
	c.caller.StreamEnded(r.link, c.request, rest)
}

func (l *Link) recallBehindStream() {
	for i := 1; i < l.calls.len(); i++ {
		if c := l.calls.at(i); c.caller != nil {
			l.recall(c, Cut)
		}
	}
}

// Pause stops or resumes the reading of a link that streams. What its client has yet to take then stays
// with the node.
func (l *Link) Pause(paused bool) {
	if l.reader.paused != paused && l.state != closed {
		l.reader.paused, l.active = paused, l.pool.now()
		l.socket.conn.SetReading(!paused)
	}
}
