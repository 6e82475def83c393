package resp

import (
	"strconv"
	"strings"
)

const blanks = " \t\r\n\v\f"

// SplitArgs splits a line as Redis splits inline commands and configuration lines: at blanks,
// with C-like escapes between double quotes and only \' between single ones. balanced is false
// if a quote is left open, or is closed without a blank after it.
func SplitArgs(line string) (args []string, balanced bool) {
	line, _, _ = strings.Cut(line, "\x00")
	for {
		line = strings.TrimLeft(line, blanks)
		if line == "" {
			return args, true
		}
		var arg string
		arg, line, balanced = cutArg(line)
		if !balanced {
			return nil, false
		}
		args = append(args, arg)
	}
}

func cutArg(line string) (arg, rest string, balanced bool) {
	end := strings.IndexAny(line, " \t\r\n\"'")
	if end < 0 {
		return line, "", true
	}
	quote := line[end]
	if quote != '"' && quote != '\'' {
		return line[:end], line[end:], true
	}
	text := []byte(line[:end])
	for rest = line[end+1:]; rest != ""; {
		if rest[0] == quote {
			rest = rest[1:]
			return string(text), rest, rest == "" || strings.IndexByte(blanks, rest[0]) >= 0
		}
		c, width := quotedByte(rest, quote)
		text, rest = append(text, c), rest[width:]
	}
	return "", "", false
}

// quotedByte decodes the first byte of text, which stands between the given quotes.
func quotedByte(text string, quote byte) (c byte, width int) {
	if text[0] != '\\' || len(text) < 2 || quote == '\'' && text[1] != '\'' {
		return text[0], 1
	}
	if text[1] == 'x' && len(text) >= 4 {
		if n, err := strconv.ParseUint(text[2:4], 16, 8); err == nil {
			return byte(n), 4
		}
	}
	if i := strings.IndexByte("nrtba", text[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return text[1], 2
}
