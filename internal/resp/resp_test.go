package resp

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
)

var testLimits = Limits{MaxArguments: 1000, MaxArgumentSize: 1 << 20}

// parseAll feeds input to a parser step bytes at a time.
func parseAll(input []byte, step int, limits Limits) (commands []string, err error) {
	var parser RequestParser
	var buf []byte
	for chunk := range slices.Chunk(input, step) {
		buf = append(buf, chunk...)
		for {
			quick, quickSize := parser.ParseWhole(nil, buf, limits)
			command, size, err := parser.Parse(buf, limits)
			if quickSize > 0 && (quickSize != size || !bytes.Equal(AppendCommand(nil, quick...), command)) {
				panic(fmt.Sprintf("ParseWhole took %d bytes of %q for %q", quickSize, buf, quick))
			}
			if err != nil {
				return commands, err
			}
			if size == 0 {
				break
			}
			if command != nil {
				commands = append(commands, string(command))
			}
			buf = buf[size:]
		}
	}
	return commands, nil
}

func frameAll(input []byte, step int) (replies []string, err error) {
	var framer ReplyFramer
	var buf []byte
	for chunk := range slices.Chunk(input, step) {
		buf = append(buf, chunk...)
		for {
			size, err := framer.Frame(buf)
			if err != nil {
				return replies, err
			}
			if size == 0 {
				break
			}
			replies, buf = append(replies, string(buf[:size])), buf[size:]
		}
	}
	return replies, nil
}

func TestRequestsAreFramedAtEverySplit(t *testing.T) {
	input := "*2\r\n$3\r\nGET\r\n$0\r\n\r\n*0\r\n*-4\r\n\r\nset  'a b' \"\\x41\\n\"\n*1\rx$4\ryPINGzz"
	want := []string{
		"*2\r\n$3\r\nGET\r\n$0\r\n\r\n",
		"*3\r\n$3\r\nset\r\n$3\r\na b\r\n$2\r\nA\n\r\n",
		"*1\r\n$4\r\nPING\r\n",
	}
	for step := 1; step <= len(input); step++ {
		if got, err := parseAll([]byte(input), step, testLimits); err != nil || !slices.Equal(got, want) {
			t.Fatalf("step %d: got %q, %v", step, got, err)
		}
	}
}

func TestBadRequestsGetRedisErrors(t *testing.T) {
	long := strings.Repeat("1", maxLine+1)
	for input, want := range map[string]ProtocolError{
		"*1001\r\n":                      errCount,
		"*01\r\n":                        errCount,
		"*99999999999999999999\r\n":      errCount,
		"*1\r\n$-1\r\n":                  errSize,
		"*1\r\n$9223372036854775807\r\n": errSize,
		"*1\r\nfoo\r\n":                  "expected '$', got 'f'",
		"get \"a\"b\r\n":                 errInlineQuote,
		"get 'a\r\n":                     errInlineQuote,
		long:                             errInlineSize,
		"*" + long:                       errCountLine,
		"*1\r\n$" + long:                 errSizeLine,
	} {
		if _, err := parseAll([]byte(input), len(input), testLimits); fmt.Sprint(err) != want.Error() {
			t.Errorf("%.30q: got %v, want %v", input, err, want)
		}
	}
}

func TestParseWholeTakesOnlyWholeWellFormedCommands(t *testing.T) {
	const set = "*3\r\n$3\r\nSET\r\n$10\r\n0123456789\r\n$0\r\n\r\n"
	var parser RequestParser
	if args, size := parser.ParseWhole(nil, []byte(set+"*1"), testLimits); size != len(set) || fmt.Sprintf("%q", args) != `["SET" "0123456789" ""]` {
		t.Errorf("got %q in %d bytes", args, size)
	}
	others := []string{"*0\r\n", "*01\r\n$1\r\na\r\n", "*1\r\n$\r\n\r\n", "*1\r\n$01\r\na\r\n", "*1\r\n$1\r\na..", "*1\r\n:1\r\na\r\n", "PING\r\n"}
	for end := range len(set) {
		others = append(others, set[:end])
	}
	for _, input := range others {
		if _, size := parser.ParseWhole(nil, []byte(input), testLimits); size > 0 {
			t.Errorf("took %q", input)
		}
	}
	for _, limits := range []Limits{{MaxArguments: 2, MaxArgumentSize: 10}, {MaxArguments: 3, MaxArgumentSize: 9}} {
		if _, size := parser.ParseWhole(nil, []byte(set), limits); size > 0 {
			t.Errorf("passed %+v", limits)
		}
	}
}

func TestParsingResumesAfterLogin(t *testing.T) {
	command := AppendCommand(nil, "SET", "k", strings.Repeat("v", maxUnauthenticatedSize+1))
	strict := testLimits
	strict.Unauthenticated = true
	var parser RequestParser
	if _, _, err := parser.Parse(command, strict); fmt.Sprint(err) != ErrUnauthenticatedSize.Error() {
		t.Fatalf("before login: %v", err)
	}
	if _, size, err := parser.Parse(command, testLimits); size != len(command) || err != nil {
		t.Fatalf("after login: %d, %v", size, err)
	}
}

var sampleReplies = []string{
	"+OK\r\n", "-ERR no\r\n", ":-1\r\n", "$-1\r\n", "*-1\r\n", "*0\r\n", "_\r\n", ",1.5\r\n", "#t\r\n",
	"(123\r\n", "$4\r\n\r\n\r\n\r\n", "!1\r\nx\r\n", "=5\r\ntxt:a\r\n", "%1\r\n+a\r\n~2\r\n:1\r\n*1\r\n_\r\n",
	"|1\r\n+ttl\r\n:3\r\n$1\r\nv\r\n", ">2\r\n+invalidate\r\n_\r\n",
}

func TestRepliesAreFramedAtEverySplit(t *testing.T) {
	input := strings.Join(sampleReplies, "")
	for step := 1; step <= len(input); step++ {
		if got, err := frameAll([]byte(input), step); err != nil || !slices.Equal(got, sampleReplies) {
			t.Fatalf("step %d: got %q, %v", step, got, err)
		}
	}
}

func TestADroppedReplyLeavesTheNextWhole(t *testing.T) {
	for _, reply := range sampleReplies {
		for step := 1; step < len(reply); step++ {
			var framer ReplyFramer
			var buf []byte
			var dropped int
			for chunk := range slices.Chunk([]byte(reply+"+next\r\n"), step) {
				buf = append(buf, chunk...)
				size, err := framer.Frame(buf)
				dropped += size
				if size > 0 || err != nil {
					break
				}
				size = framer.Drop(buf)
				buf, dropped = buf[size:], dropped+size
			}
			if dropped != len(reply) {
				t.Fatalf("step %d: dropped %d bytes for %q", step, dropped, reply)
			}
		}
	}
}

func TestAnErrorMayHoldABareLineFeed(t *testing.T) {
	const reply = "-ERR a\nb\n\r\n"
	for step := 1; step <= len(reply); step++ {
		if frames, err := frameAll([]byte(reply+"+OK\r\n"), step); err != nil || len(frames) != 2 || frames[0] != reply {
			t.Errorf("in steps of %d: %q, %v", step, frames, err)
		}
	}
}

func TestMalformedRepliesAreRefused(t *testing.T) {
	for _, input := range []string{"HTTP/1.1 400\r\n", "$x\r\n", "%-1\r\n", "+OK\n", "\r\n", "$9223372036854775807\r\n"} {
		if _, err := frameAll([]byte(input), 1); err == nil {
			t.Errorf("%q was accepted", input)
		}
	}
}

func TestValuesAreReadInPlace(t *testing.T) {
	hello := Value("%2\r\n$2\r\nid\r\n:7\r\n$4\r\ninfo\r\n=6\r\ntxt:hi\r\n")
	if id, info := hello.Field("id").Int(), hello.Field("info").Text(); id != 7 || string(info) != "hi" {
		t.Errorf("got %d and %q", id, info)
	}
	if hello.Field("hi") != nil || len(hello.Elements()) != 4 {
		t.Errorf("elements: %q", hello.Elements())
	}
	if busy := Value("-BUSYKEY exists\r\n"); busy.HasCode("BUSY") || !busy.HasCode("BUSYKEY") {
		t.Error("a code must match as a whole word")
	}
}

func TestErrorTextCannotForgeAReply(t *testing.T) {
	if got := string(AppendError(nil, "ERR a\r\n+OK")); got != "-ERR a  +OK\r\n" {
		t.Errorf("got %q", got)
	}
}

func FuzzRequestParser(f *testing.F) {
	for _, seed := range []string{"*2\r\n$3\r\nGET\r\n$1\r\nk\r\n", "set \"a\\x00\" 'b\\''\r\n", "*-1\r\n*1\r\n$0\r\n\r\n"} {
		f.Add([]byte(seed), uint8(1))
	}
	f.Fuzz(func(t *testing.T, input []byte, step uint8) {
		whole, wholeErr := parseAll(input, len(input)+1, testLimits)
		split, splitErr := parseAll(input, int(step)+1, testLimits)
		if !slices.Equal(whole, split) || fmt.Sprint(wholeErr) != fmt.Sprint(splitErr) {
			t.Fatalf("whole: %q, %v; split: %q, %v", whole, wholeErr, split, splitErr)
		}
		for _, command := range whole {
			if again := AppendCommand(nil, Arguments(nil, []byte(command))...); string(again) != command {
				t.Fatalf("%q is not in canonical form %q", command, again)
			}
		}
	})
}

func FuzzReplyFramer(f *testing.F) {
	for _, seed := range sampleReplies {
		f.Add([]byte(seed), uint8(1))
	}
	f.Fuzz(func(t *testing.T, input []byte, step uint8) {
		whole, wholeErr := frameAll(input, len(input)+1)
		split, splitErr := frameAll(input, int(step)+1)
		if !slices.Equal(whole, split) || (wholeErr == nil) != (splitErr == nil) {
			t.Fatalf("whole: %q, %v; split: %q, %v", whole, wholeErr, split, splitErr)
		}
		for _, reply := range whole {
			value := Value(reply)
			var members []byte
			for _, element := range value.Elements() {
				members = append(members, element...)
			}
			if !bytes.Equal(members, value.Open()) || !bytes.Contains(value, value.Text()) {
				t.Fatalf("%q was read as %q and %q", reply, members, value.Text())
			}
		}
	})
}

func FuzzParseInt(f *testing.F) {
	for _, seed := range []string{"0", "-0", "9223372036854775807", "9223372036854775808", "-9223372036854775808", "-9223372036854775809"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		want, err := strconv.ParseInt(text, 10, 64)
		canonical := err == nil && strconv.FormatInt(want, 10) == text
		if got, ok := ParseInt([]byte(text)); ok != canonical || ok && got != want {
			t.Fatalf("%q: got %d, %t", text, got, ok)
		}
	})
}
