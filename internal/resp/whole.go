package resp

const (
	// maxQuickDigits keeps a length that quickHeader reads from overflowing.
	maxQuickDigits = 9
	// maxQuickArguments leaves it to the caller whether to afford the splitting of more.
	maxQuickArguments = 1024
)

// ParseWhole is Parse and Arguments in one pass, for the usual case: buf begins with all of a
// well-formed command. It appends the arguments to dst. In any other case size is zero, and Parse
// has the answer.
func (p *RequestParser) ParseWhole(dst [][]byte, buf []byte, limits Limits) (args [][]byte, size int) {
	if p.scanned > 0 || limits.Unauthenticated {
		return dst, 0
	}
	count, at := quickHeader(buf, 0, Array)
	if count == 0 || count > min(limits.MaxArguments, maxQuickArguments) {
		return dst, 0
	}
	for range count {
		length, start := quickHeader(buf, at, Bulk)
		end := start + length
		if start == 0 || length > limits.MaxArgumentSize || end+1 >= len(buf) || buf[end] != '\r' || buf[end+1] != '\n' {
			return dst, 0
		}
		dst, at = append(dst, buf[start:end]), end+len(crlf)
	}
	return dst, at
}

// quickHeader reads a line of the given kind with a plain number. It returns zeros for anything else.
func quickHeader(buf []byte, start int, kind Kind) (n, end int) {
	line := buf[start:]
	if len(line) < len("$0\r\n") || line[0] != byte(kind) || line[1] == '0' && line[2] != '\r' {
		return 0, 0
	}
	at := 1
	for ; at <= maxQuickDigits && at < len(line) && line[at]-'0' <= 9; at++ {
		n = n*10 + int(line[at]-'0')
	}
	if at == 1 || at+1 >= len(line) || line[at] != '\r' || line[at+1] != '\n' {
		return 0, 0
	}
	return n, start + at + len(crlf)
}
