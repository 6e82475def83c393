package resp

import "strconv"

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
	return appendNumber(dst, kind, int64(n))
}

// AppendInt appends an integer.
func AppendInt(dst []byte, n int64) []byte { return appendNumber(dst, Integer, n) }

func appendNumber(dst []byte, kind Kind, n int64) []byte {
	return append(strconv.AppendInt(append(dst, byte(kind)), n, 10), crlf...)
}

// AppendBulk appends a bulk string.
func AppendBulk[T Text](dst []byte, text T) []byte {
	return append(append(AppendHeader(dst, Bulk, len(text)), text...), crlf...)
}

// AppendCommand appends an array of bulk strings.
func AppendCommand[T Text](dst []byte, args ...T) []byte {
	dst = AppendHeader(dst, Array, len(args))
	for _, arg := range args {
		dst = AppendBulk(dst, arg)
	}
	return dst
}

// AppendStatus appends a simple string.
func AppendStatus(dst []byte, text string) []byte { return appendLine(dst, Status, text) }

// AppendError appends an error. The text starts with its code, such as ERR.
func AppendError(dst []byte, text string) []byte { return appendLine(dst, Error, text) }

// appendLine turns line breaks into spaces, so that quoted input cannot forge a further reply.
func appendLine(dst []byte, kind Kind, text string) []byte {
	dst = append(dst, byte(kind))
	for _, c := range []byte(text) {
		if c == '\r' || c == '\n' {
			c = ' '
		}
		dst = append(dst, c)
	}
	return append(dst, crlf...)
}

// AppendNull appends the null that stands for a missing string.
func (p Protocol) AppendNull(dst []byte) []byte {
	if p == RESP3 {
		return append(dst, "_\r\n"...)
	}
	return append(dst, "$-1\r\n"...)
}

// AppendNullArray appends the null that stands for a missing array.
func (p Protocol) AppendNullArray(dst []byte) []byte {
	if p == RESP3 {
		return p.AppendNull(dst)
	}
	return append(dst, "*-1\r\n"...)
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
