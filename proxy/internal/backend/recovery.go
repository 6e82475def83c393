package backend

import (
	"bytes"
	"regexp"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// recovery brings a link back in step after a fence did not come back in its place. Either the node
// refused the fence, or it sent other than one frame for some call. The input is no longer framed,
// but searched for the reply to any fence. All the bytes before that answer the calls before it.
type recovery struct {
	link *Link
	// searched is how much of the input is known to hold no fence's reply.
	searched int
	// incomplete is true if replies of clients that have gone were left out of the input.
	incomplete bool
	sureSent   bool
}

var (
	crlf        = []byte("\r\n")
	nonceHeader = resp.AppendHeader(nil, resp.Bulk, nonceSize)
	// innerError finds what looks like an error reply within another frame.
	innerError = regexp.MustCompile(`\r\n-[A-Z]{3}`)
)

// startRecovery puts the waiting replies back before the rest of the input.
func startRecovery(l *Link) {
	r, k := &l.reader, &l.reader.check
	k.recovery = &recovery{link: l, incomplete: k.dropped || r.dropping}
	r.in.Prepend(l.pool.loop.Buffers, append(slices.Concat(k.frames...), r.partial.tail...))
	r.framer, r.partial, r.dropping = resp.ReplyFramer{}, unfinishedFrame{}, false
	k.discard()
}

// advance reports true once the link is in step again.
func (r *recovery) advance() bool {
	l := r.link
	input := l.reader.in.Bytes()
	calls, start, end := r.findFence(input)
	if end == 0 {
		if !r.sureSent {
			// If the node refuses the usual fences, no reply would ever name one.
			r.sureSent = true
			l.fencer.putOfKind(sureFence, nil)
		}
		return false
	}
	l.reader.check.recovery = nil
	l.reader.in.Skip(end)
	r.settle(input[:start], calls)
	l.reader.answer(input[start:end])
	return true
}

// findFence returns where the first reply to a fence lies, and how many calls come before that
// fence. end is zero if there is no such reply yet.
func (r *recovery) findFence(input []byte) (calls, start, end int) {
	positions := r.link.calls.fencePositions()
	for {
		found := bytes.Index(input[r.searched:], []byte(noncePrefix))
		if found < 0 {
			r.searched = max(r.searched, len(input)-len(noncePrefix))
			return 0, 0, 0
		}
		r.searched += found
		lineEnd := bytes.Index(input[r.searched:], crlf)
		if lineEnd < 0 {
			return 0, 0, 0
		}
		if calls, ok := positions[string(input[r.searched:][:min(lineEnd, nonceSize)])]; ok {
			return calls, frameStart(input[:r.searched]), r.searched + lineEnd + len(crlf)
		}
		r.searched += len(noncePrefix)
	}
}

// frameStart returns where the string or the error begins that a nonce follows.
func frameStart(beforeNonce []byte) int {
	if bytes.HasSuffix(beforeNonce, nonceHeader) {
		return len(beforeNonce) - len(nonceHeader)
	}
	if lineBreak := bytes.LastIndex(beforeNonce, crlf); lineBreak >= 0 {
		return lineBreak + len(crlf)
	}
	return 0
}

// settle ends the oldest calls, given all the bytes that the node sent for them.
func (r *recovery) settle(sent []byte, calls int) {
	l := r.link
	frames, rest := splitFrames(sent, calls)
	switch {
	case len(frames) == calls && len(rest) == 0 && !r.incomplete && r.onlyFencesRefused(frames):
		for _, frame := range frames {
			l.reader.answer(frame)
		}
	case calls > 0 && l.calls.soleCaller(calls+1) != nil && l.calls.firstFence() == calls:
		passVerbatim(l, sent, calls)
	default:
		loseMisaligned(l, calls)
	}
}

// splitFrames returns up to so many whole frames, and what follows them.
func splitFrames(input resp.Sequence, most int) (frames []resp.Value, rest []byte) {
	for len(frames) < most {
		frame, after := input.Cut()
		if frame == nil {
			break
		}
		frames, input = append(frames, frame), after
	}
	return frames, input
}

// onlyFencesRefused reports whether frames of the right number can be trusted. A refused fence
// proves nothing: a surplus frame could have forged the refusal, and the number would still be right
// if another frame had swallowed the true one.
func (r *recovery) onlyFencesRefused(frames []resp.Value) bool {
	if r.link.calls.firstFence() == len(frames) {
		return true
	}
	for i, frame := range frames {
		isFence := r.link.calls.at(i).fence.kind != noFence
		if isFence && !frame.IsError() || innerError.Match(frame) {
			return false
		}
	}
	return true
}

// passVerbatim gives the one client of a span all the bytes that it would have got from the node.
func passVerbatim(l *Link, sent []byte, calls int) {
	alone := l.calls.requestsAmong(calls) == 1
	frames, rest := splitFrames(sent, calls-1)
	frames = append(frames, rest)
	frames = append(frames, make([]resp.Value, calls-len(frames))...)
	for _, frame := range frames {
		if l.state == closed {
			return
		}
		if c := l.calls.pop(); c.caller != nil {
			c.caller.Garbled(l, c.request, frame, alone)
		}
	}
}

// loseMisaligned gives up calls whose replies cannot be told apart. Later spans are in step, so the
// link stays to answer those, but takes no new clients.
func loseMisaligned(l *Link, calls int) {
	l.pool.loop.Log.Warn("a node's replies did not match the commands that it was sent, and were discarded",
		"address", l.node.Addr, "commands", calls)
	if l.group == nil || l.owner != nil {
		l.closeWith(Misaligned)
		return
	}
	l.withdraw()
	for range calls {
		c := l.calls.pop()
		if c.caller != nil {
			c.caller.Lost(l, c.request, Misaligned)
		} else if c.fence.kind != noFence {
			l.reader.check.fences--
		}
	}
}
