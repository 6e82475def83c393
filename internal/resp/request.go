// Package resp finds the boundaries of RESP2 and RESP3 frames without decoding them, reads the few
// that must be understood, and encodes new ones.
package resp

import (
	"bytes"
	"fmt"
	"slices"
)

// maxLine bounds an inline command and a length header, as Redis does.
const maxLine = 64 << 10

// Limits bounds one command.
type Limits struct {
	MaxArguments    int
	MaxArgumentSize int
	// Unauthenticated applies Redis's far smaller bounds for a client that has not logged in.
	Unauthenticated bool
}

const (
	maxUnauthenticatedArguments = 10
	maxUnauthenticatedSize      = 16 << 10
)

// ProtocolError is input that cannot be framed. Its text is Redis's.
type ProtocolError string

func (e ProtocolError) Error() string { return "Protocol error: " + string(e) }

// The errors that Limits.Unauthenticated causes. Parsing may be resumed after them.
const (
	ErrUnauthenticatedCount ProtocolError = "unauthenticated multibulk length"
	ErrUnauthenticatedSize  ProtocolError = "unauthenticated bulk length"
)

const (
	errCount       ProtocolError = "invalid multibulk length"
	errSize        ProtocolError = "invalid bulk length"
	errCountLine   ProtocolError = "too big mbulk count string"
	errSizeLine    ProtocolError = "too big bulk count string"
	errInlineSize  ProtocolError = "too big inline request"
	errInlineQuote ProtocolError = "unbalanced quotes in request"
)

// RequestParser frames one connection's commands. It resumes where it stopped, so a large command
// costs linear time however it is split. The zero value is ready.
type RequestParser struct {
	// scanned is where the next argument's header starts, or zero between commands.
	scanned   int
	arguments int
	wanted    int
}

// Parse looks for one command at the start of buf. It returns the number of bytes that the caller
// must drop, which is zero if more input is needed: the next call then gets the same bytes and more.
//
// The command is always an array of bulk strings, or nil for an empty one, which is to be ignored.
// It may alias buf, in which Parse corrects line endings that Redis skips unchecked.
func (p *RequestParser) Parse(buf []byte, limits Limits) (command []byte, size int, err error) {
	if len(buf) == 0 {
		return nil, 0, nil
	}
	if p.scanned == 0 {
		if buf[0] != byte(Array) {
			return parseInline(buf)
		}
		count, end, err := parseCount(buf, limits)
		if end == 0 || count <= 0 {
			return nil, end, err
		}
		p.scanned, p.arguments = end, count
	}
	for ; p.arguments > 0; p.arguments-- {
		end, err := parseArgument(buf, p.scanned, limits)
		if end == 0 || end > len(buf) {
			p.wanted = end
			return nil, 0, err
		}
		endLine(buf[:end])
		p.scanned = end
	}
	size = p.scanned
	*p = RequestParser{}
	return buf[:size], size, nil
}

// Wanted returns a length that the unfinished command is known to reach, or zero.
func (p *RequestParser) Wanted() int { return p.wanted }

func parseCount(buf []byte, limits Limits) (count, end int, err error) {
	n, end, valid := requestHeader(buf, 0)
	switch {
	case end == 0 && len(buf) > maxLine:
		return 0, 0, errCountLine
	case end == 0:
		return 0, 0, nil
	case !valid || n > int64(limits.MaxArguments):
		return 0, 0, errCount
	case limits.Unauthenticated && n > maxUnauthenticatedArguments:
		return 0, 0, ErrUnauthenticatedCount
	}
	return int(max(n, 0)), end, nil
}

// parseArgument returns where the argument at start ends, which may be beyond buf.
func parseArgument(buf []byte, start int, limits Limits) (end int, err error) {
	n, end, valid := requestHeader(buf, start)
	switch {
	case end == 0 && len(buf)-start > maxLine:
		return 0, errSizeLine
	case end == 0:
		return 0, nil
	case buf[start] != byte(Bulk):
		return 0, ProtocolError(fmt.Sprintf("expected '$', got '%s'", buf[start:start+1]))
	case !valid || n < 0 || n > int64(limits.MaxArgumentSize):
		return 0, errSize
	case limits.Unauthenticated && n > maxUnauthenticatedSize:
		return 0, ErrUnauthenticatedSize
	}
	return end + int(n) + len(crlf), nil
}

// requestHeader reads the line at start: a type byte and a number. end is zero if it is unfinished.
func requestHeader(buf []byte, start int) (n int64, end int, valid bool) {
	cr := start
	for cr < len(buf) && buf[cr] != '\r' {
		cr++
	}
	if cr+1 >= len(buf) || cr-start > maxLine {
		return 0, 0, false
	}
	endLine(buf[:cr+len(crlf)])
	if cr > start {
		n, valid = ParseInt(buf[start+1 : cr])
	}
	return n, cr + len(crlf), valid
}

// endLine writes only where it must: a narrow store would stall the wide loads that copy the command.
func endLine(line []byte) {
	if end := line[len(line)-len(crlf):]; string(end) != crlf {
		copy(end, crlf)
	}
}

func parseInline(buf []byte) (command []byte, size int, err error) {
	line, _, found := bytes.Cut(buf[:min(len(buf), maxLine+1)], []byte{'\n'})
	if !found {
		if len(buf) > maxLine {
			return nil, 0, errInlineSize
		}
		return nil, 0, nil
	}
	args, balanced := SplitArgs(string(line))
	if !balanced {
		return nil, 0, errInlineQuote
	}
	if len(args) > 0 {
		command = AppendCommand(nil, args...)
	}
	return command, len(line) + 1, nil
}

// Arguments appends the arguments of a command that Parse returned, its name first, to dst.
// They alias the command.
func Arguments(dst [][]byte, command []byte) [][]byte {
	count, at := trustedHeader(command, 0)
	dst = slices.Grow(dst, count)
	for range count {
		size, start := trustedHeader(command, at)
		dst = append(dst, command[start:start+size])
		at = start + size + len(crlf)
	}
	return dst
}

// CountArguments returns how many arguments a command that Parse returned has, with its name.
func CountArguments(command []byte) int {
	count, _ := trustedHeader(command, 0)
	return count
}

func trustedHeader(frame []byte, start int) (n, end int) {
	for end = start + 1; frame[end] != '\r'; end++ {
		n = n*10 + int(frame[end]-'0')
	}
	return n, end + len(crlf)
}

// ParseInt reads a decimal integer as strictly as Redis: no plus sign, padding or leading zero.
func ParseInt(text []byte) (n int64, ok bool) {
	const maxDigits = 19
	negative := len(text) > 1 && text[0] == '-'
	if negative {
		text = text[1:]
	}
	if len(text) == 0 || len(text) > maxDigits || text[0] == '0' && (negative || len(text) > 1) {
		return 0, false
	}
	for _, c := range text {
		if c < '0' || c > '9' {
			return 0, false
		}
		n = n*10 + int64(c-'0')
	}
	// Nineteen digits can wrap around once at most, which shows in the sign.
	if negative {
		return -n, -n < 0
	}
	return n, n >= 0
}
