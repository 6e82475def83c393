package command_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

func split(line string) [][]byte { return bytes.Fields([]byte(line)) }

func connect(t *testing.T) func(args ...string) resp.Value {
	socket, err := redisconn.Connect(t.Context(), redistest.Server(t).Addr, nil)
	if err != nil {
		t.Fatal(err)
	}
	conn := redisconn.New(socket)
	t.Cleanup(conn.Close)
	return func(args ...string) resp.Value {
		reply, err := conn.Do(time.Now().Add(redistest.Patience), args...)
		if err != nil {
			t.Fatal(err)
		}
		return reply
	}
}

func keysOf(table *command.Table, line string) string {
	args := split(line)
	var keys [][]byte
	if !table.Lookup(args).Keys(args, func(key []byte) { keys = append(keys, key) }) {
		return "*"
	}
	return string(bytes.Join(keys, []byte(" ")))
}

func TestKeysAreThoseThatRedisFinds(t *testing.T) {
	do := connect(t)
	for _, table := range []*command.Table{command.Builtin(), command.Described(do("COMMAND"))} {
		for _, line := range []string{
			"GET a", "mSeT a 1 b 2", "BITOP AND a b c", "ZUNIONSTORE a 2 b c WEIGHTS 1 2", "LMPOP 2 a b LEFT", "COPY a b DB 1",
			"BLPOP a b 0", "BLMPOP 0 2 a b LEFT", "BLMOVE a b LEFT LEFT 0", "XREAD COUNT 1 STREAMS a b 0 0", "XGROUP CREATE a g 0",
			"XREADGROUP GROUP streams streams BLOCK 0 STREAMS a >", "SINTERCARD 2 a b LIMIT 1", "LCS a b", "HSCAN a 0",
		} {
			var want []string
			for _, key := range do(append([]string{"COMMAND", "GETKEYS"}, strings.Fields(line)...)...).Elements() {
				want = append(want, string(key.Text()))
			}
			if got := keysOf(table, line); got != strings.Join(want, " ") {
				t.Errorf("%s: got %q, want %q", line, got, want)
			}
		}
		for _, line := range []string{"EVAL s 1 a", "SORT a STORE b", "SORT_RO a GET x*", "GEORADIUS a 0 0 1 m STORE b", "FLUSHALL", "NOSUCH a", "ZUNION -5 a"} {
			if got := keysOf(table, line); got != "*" {
				t.Errorf("%s may touch any key, not only %q", line, got)
			}
		}
	}
}

func TestBuiltinTableAgreesWithTheServersFlags(t *testing.T) {
	description := connect(t)("COMMAND")
	builtin, described := command.Builtin(), command.Described(description)
	for _, entry := range description.Elements() {
		for _, entry := range append(entry.Elements()[9].Elements(), entry) {
			fields := entry.Elements()
			name, flags := string(fields[0].Text()), string(fields[2])
			args := split(strings.ReplaceAll(name, "|", " "))
			for int64(len(args)) < max(fields[1].Int(), -fields[1].Int()) {
				args = append(args, []byte("1"))
			}
			for _, spec := range []*command.Spec{builtin.Lookup(args), described.Lookup(args)} {
				if strings.Contains(flags, "+write\r") && spec.Access != command.Write || spec.Access == command.Read && !strings.Contains(flags, "readonly") {
					t.Errorf("%s with flags %q has access %d", name, flags, spec.Access)
				}
			}
		}
	}
}

// entry describes a command as a module's would be on Redis 6.2.
func entry(name string, firstKey int64, category string, flags ...string) []byte {
	fields := resp.AppendInt(resp.AppendBulk(resp.AppendHeader(nil, resp.Array, 7), name), -1)
	fields = resp.AppendInt(resp.AppendInt(resp.AppendInt(resp.AppendCommand(fields, flags...), firstKey), firstKey), 1)
	return resp.AppendCommand(fields, category)
}

type routing struct {
	access command.Access
	op     command.Op
	keys   string
}

func routingOf(table *command.Table, line string) routing {
	spec := table.Lookup(split(line))
	return routing{spec.Access, spec.Op, keysOf(table, line)}
}

func TestNewCommandsAreRoutedByWhatTheServerSays(t *testing.T) {
	table := command.Described(slices.Concat(resp.AppendHeader(nil, resp.Array, 7),
		entry("JSON.GET", 1, "@read", "readonly"), entry("json.set", 1, "@write", "write"), entry("x.scan", 1, "@read", "readonly"),
		entry("x.pop", 1, "@write", "write", "blocking"), entry("x.vague", 1, "@slow"), entry("x.mode", 0, "@connection"),
		entry("x.moving", 1, "@write", "write", "movablekeys")))
	for name, want := range map[string]routing{
		"json.get": {command.Read, command.Plain, "k"},
		"JSON.SET": {command.Write, command.Plain, "k"},
		"x.scan":   {command.Inspect, command.Plain, "k"},
		"x.pop":    {command.Write, command.Blocking, "k"},
		"x.vague":  {command.Write, command.Plain, "*"},
		"x.moving": {command.Write, command.Plain, "*"},
		"x.mode":   {command.Act, command.Setting, "*"},
		"x.other":  {command.Write, command.Unknown, "*"},
	} {
		if got := routingOf(table, name+" k"); got != want {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
}

func TestModulesThatMisdescribeThemselvesAreCorrected(t *testing.T) {
	for line, want := range map[string]routing{
		"FT.CREATE index SCHEMA f TEXT": {command.Write, command.Plain, "*"},
		"FT.ALIASADD alias index":       {command.Write, command.Plain, "*"},
		"FT.CONFIG SET TIMEOUT 1":       {command.Act, command.Plain, "*"},
		"FT.HYBRID index SEARCH word":   {command.Act, command.Plain, "*"},
		"FT.SEARCH index word":          {command.Read, command.Plain, "*"},
		"FT.SUGGET key prefix":          {command.Read, command.Plain, "key"},
		"JSON.MGET a b $":               {command.Read, command.Plain, "a b"},
		"CF.COMPACT filter":             {command.Write, command.Plain, "filter"},
		"TS.RANGE compacted - +":        {command.Read, command.Plain, "*"},
		"TS.READ series $ BLOCK 0 1":    {command.Act, command.Blocking, "*"},
	} {
		// Some release of its module says of each that it only reads.
		description := entry(strings.Fields(line)[0], 1, "@read", "readonly")
		table := command.Described(slices.Concat(resp.AppendHeader(nil, resp.Array, 1), description))
		if got := routingOf(table, line); got != want {
			t.Errorf("%s: got %+v, want %+v", line, got, want)
		}
	}
}

func TestTimeoutsAreFoundAndShortened(t *testing.T) {
	for line, want := range map[string]string{
		"BLPOP a b 2":                  "1.500",
		"BLMPOP 0.5 1 a LEFT":          "0.002",
		"XREAD BLOCK 2000 STREAMS a $": "1500",
		"WAIT 1 600":                   "100",
	} {
		args := split(line)
		timeout, blocks := command.Builtin().Lookup(args).Timeout(args)
		if got := timeout.Format(timeout.Parse(args) - 500*time.Millisecond); !blocks || string(got) != want {
			t.Errorf("%s: half a second later it has %s, want %s", line, got, want)
		}
	}
	args := split("XREADGROUP GROUP block block STREAMS block 0")
	if _, blocks := command.Builtin().Lookup(args).Timeout(args); blocks {
		t.Error("a name was taken for the BLOCK option")
	}
}

func TestShortNamesMatchOnlyThemselves(t *testing.T) {
	table := command.Builtin()
	for name, want := range map[string]string{
		"gEt": "get", "GETRANGE": "getrange", "georadius": "georadius",
		"\x00get": "unknown", "get\x00": "unknown", "ge": "unknown", "": "unknown", "xgetrange": "unknown",
	} {
		if got := table.Lookup([][]byte{[]byte(name), nil}).Name; got != want {
			t.Errorf("%q is taken for %s", name, got)
		}
	}
}
