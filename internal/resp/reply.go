package resp

import (
	"bytes"
	"errors"
	"math"
)

// Kind is the type of a frame, which is its first byte.
type Kind byte

// The kinds of frame in RESP2 and RESP3.
const (
	Status    Kind = '+'
	Error     Kind = '-'
	Integer   Kind = ':'
	Bulk      Kind = '$'
	Array     Kind = '*'
	Null      Kind = '_'
	Double    Kind = ','
	Boolean   Kind = '#'
	BigNumber Kind = '('
	BulkError Kind = '!'
	Verbatim  Kind = '='
	Map       Kind = '%'
	Set       Kind = '~'
	Attribute Kind = '|'
	Push      Kind = '>'
)

// ErrMalformedReply is a server's output that is not RESP.
var ErrMalformedReply = errors.New("malformed reply")

// maxReplyLength keeps the framer's sums from overflowing.
const maxReplyLength = math.MaxInt >> 3

// ReplyFramer frames one connection's replies. It resumes where it stopped and keeps no stack, so
// neither size nor nesting costs more than linear time and constant space. The zero value is ready.
type ReplyFramer struct {
	// scanned is where the next element starts, and elements how many are still to come.
	scanned  int
	elements int
	// searched is how much of an unfinished line is known not to hold its end.
	searched int
	wanted   int
}

// Frame returns the size of the reply at the start of buf, with any attributes before it. It
// returns zero if more input is needed: the next call then gets the same bytes and more.
func (f *ReplyFramer) Frame(buf []byte) (size int, err error) {
	if f.scanned == 0 && f.elements == 0 {
		f.elements = 1
	}
	if f.scanned > len(buf) {
		return 0, nil
	}
	for f.elements > 0 {
		line := f.line(buf)
		if line == nil {
			return 0, nil
		}
		body, children, ok := measure(line)
		if !ok || f.elements > maxReplyLength {
			return 0, ErrMalformedReply
		}
		end := f.scanned + len(line) + body
		if end > len(buf) {
			f.wanted = end
			return 0, nil
		}
		f.scanned = end
		f.elements += children - 1
	}
	size = f.scanned
	*f = ReplyFramer{}
	return size, nil
}

// Wanted returns a length that the unfinished reply is known to reach, or zero.
func (f *ReplyFramer) Wanted() int { return f.wanted }

// Drop gives up the unfinished reply in buf, of which Frame has just wanted more. It returns how
// many bytes the caller must now leave out. Frame then finds the end of what remains.
func (f *ReplyFramer) Drop(buf []byte) (size int) {
	if f.wanted > len(buf) {
		f.scanned = f.wanted
		f.elements--
	}
	size = min(f.scanned, len(buf))
	f.scanned, f.wanted = f.scanned-size, 0
	return size
}

// line returns the line that starts the next element. An error may hold a bare line feed, which Redis
// has copied from a client's text, so such a line goes on until a carriage return comes before one.
func (f *ReplyFramer) line(buf []byte) []byte {
	rest := buf[f.scanned:]
	for {
		lf := bytes.IndexByte(rest[f.searched:], '\n')
		if lf < 0 {
			f.searched = len(rest)
			return nil
		}
		f.searched += lf + 1
		if Kind(rest[0]) != Error || rest[f.searched-len(crlf)] == '\r' {
			line := rest[:f.searched]
			f.searched = 0
			return line
		}
	}
}

// measure returns how many bytes and how many elements follow a frame's first line.
func measure(line []byte) (body, children int, ok bool) {
	if len(line) <= len(crlf) || line[len(line)-2] != '\r' {
		return 0, 0, false
	}
	kind := Kind(line[0])
	if kind.isLine() {
		return 0, 0, true
	}
	length, ok := ParseInt(line[1 : len(line)-len(crlf)])
	if !ok || length < 0 || length > maxReplyLength {
		return 0, 0, ok && length == -1 && (kind == Bulk || kind == Array)
	}
	switch n := int(length); kind {
	case Bulk, BulkError, Verbatim:
		return n + len(crlf), 0, true
	case Array, Set, Push:
		return 0, n, true
	case Map:
		return 0, 2 * n, true
	case Attribute:
		return 0, 2*n + 1, true
	default:
		return 0, 0, false
	}
}

func (k Kind) isLine() bool {
	switch k {
	case Status, Error, Integer, Null, Double, Boolean, BigNumber:
		return true
	default:
		return false
	}
}
