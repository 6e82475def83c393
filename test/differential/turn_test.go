package differential_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// idMark, followed by a client's number, is an argument that stands for that client's id.
const idMark = "<id of client>"

// command is one request. It has either arguments, or raw bytes that need not be valid.
type command struct {
	args   []string
	inline bool
	raw    string
}

// ending is what a turn leaves behind.
type ending int

const (
	answered ending = iota
	mayBlock
	tellsID
	serverCloses
	clientCloses
)

// turn is one client's pipeline.
type turn struct {
	who      int
	commands []command
	// cuts are where the bytes are split, as ascending fractions of their length.
	cuts   []float64
	ending ending
	// event is set in place of the rest for a line of the transcript that is no client's.
	event string
}

// name is in upper case, and empty for raw bytes.
func (c command) name() string {
	if len(c.args) == 0 {
		return ""
	}
	return strings.ToUpper(c.args[0])
}

// sweeps reports whether the command can remove keys that it does not name.
func (c command) sweeps() bool { return strings.HasPrefix(c.name(), "FLUSH") || c.name() == "SWAPDB" }

// batches divides the pipeline where the plain server must come to rest, because some releases
// leave commands unanswered:
//   - Redis from 7.2, a wrong password that comes while other replies wait to be sent.
//   - Redis 8.8, a malformed request that comes in pieces or behind a blocking call.
//   - Valkey 9.1, a command of which only a part comes together with a blocking call.
//
// The proxy gets the pipeline undivided, and must answer it all.
func (t turn) batches() (batches [][]command) {
	start := 0
	for i, c := range t.commands {
		mustLead := c.name() == "AUTH" || c.name() == "HELLO" || slices.Contains(malformed, c.raw)
		if i > 0 && (mustLead || slices.Contains(blockingNames, t.commands[i-1].name())) {
			batches = append(batches, t.commands[start:i])
			start = i
		}
	}
	return append(batches, t.commands[start:])
}

func encode(commands []command, idOf func(who int) int64) (data []byte) {
	for _, c := range commands {
		args := make([]string, len(c.args))
		for i, arg := range c.args {
			if number, isID := strings.CutPrefix(arg, idMark); isID {
				who, _ := strconv.Atoi(number)
				arg = strconv.FormatInt(idOf(who), 10)
			}
			args[i] = arg
		}
		switch {
		case c.raw != "":
			data = append(data, c.raw...)
		case c.inline:
			data = appendInline(data, args)
		default:
			data = resp.AppendCommand(data, args...)
		}
	}
	return data
}

func appendInline(data []byte, args []string) []byte {
	needsQuotes := func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`"'*`, r) }
	for _, arg := range args {
		if arg != "" && !strings.ContainsFunc(arg, needsQuotes) {
			data = append(append(data, arg...), ' ')
			continue
		}
		data = append(data, '"')
		for _, b := range []byte(arg) {
			data = fmt.Appendf(data, `\x%02x`, b)
		}
		data = append(data, `" `...)
	}
	return append(data[:len(data)-1], "\r\n"...)
}

func (t turn) String() string {
	if t.event != "" {
		return t.event
	}
	var shown []string
	for _, c := range t.commands {
		var words []string
		for _, arg := range c.args {
			words = append(words, abridge(arg, 60))
		}
		quoted := strconv.Quote(strings.Join(words, " ") + c.raw)
		shown = append(shown, quoted[1:len(quoted)-1])
	}
	if t.ending == clientCloses {
		shown = append(shown, "(hangs up)")
	}
	return fmt.Sprintf("client %d: %s", t.who, strings.Join(shown, "; "))
}
