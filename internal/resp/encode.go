package resp

import (
	"strconv"

	"github.com/tidwall/redcon"
)

const crlf = "\r\n"

// Protocol is the version of RESP that a connection speaks.
type Protocol uint8

// The protocol versions.
const (
	RESP2 Protocol = 2
	RESP3 Protocol = 3
)

// Text is either way of holding a string.
type Text interface{ ~string | ~[]byte }

// AppendHeader appends the first line of a frame that starts with a number.
func AppendHeader(dst []byte, kind Kind, n int) []byte {
	if kind == Array {
		return redcon.AppendArray(dst, n)
	}
	// redcon has no RESP3.
	return append(strconv.AppendInt(append(dst, byte(kind)), int64(n), 10), crlf...)
}

// AppendInt appends an integer.
func AppendInt(dst []byte, n int64) []byte { return redcon.AppendInt(dst, n) }

// AppendBulk appends a bulk string.
func AppendBulk[T Text](dst []byte, text T) []byte { return redcon.AppendBulk(dst, []byte(text)) }

// AppendCommand appends an array of bulk strings.
func AppendCommand[T Text](dst []byte, args ...T) []byte {
	dst = AppendHeader(dst, Array, len(args))
	for _, arg := range args {
		dst = AppendBulk(dst, arg)
	}
	return dst
}

// AppendStatus appends a simple string. Line breaks become spaces, so that quoted input cannot forge
// a further reply.
func AppendStatus(dst []byte, text string) []byte { return redcon.AppendString(dst, text) }

// AppendError appends an error. The text starts with its code, such as ERR. Line breaks become spaces.
func AppendError(dst []byte, text string) []byte { return redcon.AppendError(dst, text) }

// AppendNull appends the null that stands for a missing string.
func (p Protocol) AppendNull(dst []byte) []byte {
	if p == RESP3 {
		return append(dst, "_\r\n"...)
	}
	return redcon.AppendNull(dst)
}

// AppendNullArray appends the null that stands for a missing array.
func (p Protocol) AppendNullArray(dst []byte) []byte {
	if p == RESP3 {
		return p.AppendNull(dst)
	}
	return redcon.AppendArray(dst, -1)
}

// AppendMap appends the header of a map of n pairs.
func (p Protocol) AppendMap(dst []byte, n int) []byte {
	if p == RESP3 {
		return AppendHeader(dst, Map, n)
	}
	return AppendHeader(dst, Array, 2*n)
}

// AppendPush appends the header of a push of n elements.
func (p Protocol) AppendPush(dst []byte, n int) []byte {
	if p == RESP3 {
		return AppendHeader(dst, Push, n)
	}
	return AppendHeader(dst, Array, n)
}

// AppendVerbatim appends plain text that is meant to be shown as it is.
func (p Protocol) AppendVerbatim(dst []byte, text string) []byte {
	if p != RESP3 {
		return AppendBulk(dst, text)
	}
	const format = "txt:"
	dst = append(AppendHeader(dst, Verbatim, len(format)+len(text)), format...)
	return append(append(dst, text...), crlf...)
}
