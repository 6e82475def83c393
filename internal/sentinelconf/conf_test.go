package sentinelconf

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"
)

const sample = `# Who we watch.
port 26400
SENTINEL Down-After-Milliseconds cache 1500
sentinel monitor cache 127.0.0.1 6379 2
# Secret, café.
sentinel auth-pass cache "two words"
sentinel parallel-syncs cache 1
sentinel known-slave cache 127.0.0.1 6380
sentinel known-replica cache 127.0.0.1 6380
sentinel known-replica cache 127.0.0.1 6379
sentinel config-epoch cache 7
`

func write(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o640); err != nil {
		t.Fatal(err)
	}
	return path
}

func load(t *testing.T, text string) *File {
	t.Helper()
	file, err := Load(write(t, filepath.Join(t.TempDir(), "sentinel.conf"), text))
	if err != nil {
		t.Fatal(err)
	}
	return file
}

func save(t *testing.T, file *File, state State) string {
	t.Helper()
	if err := file.Save(state); err != nil {
		t.Fatal(err)
	}
	text, err := ReadText(file.Path)
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func TestLoadsFilesAsPeopleSaveThem(t *testing.T) {
	want := NewMaster("cache", Addr{"127.0.0.1", 6379}, 2)
	want.DownAfter, want.AuthPass, want.ConfigEpoch = 1500*time.Millisecond, "two words", 7
	want.Replicas = []Addr{{"127.0.0.1", 6380}}
	for name, codec := range map[string]encoding.Encoding{
		"UTF-8":            unicode.UTF8,
		"UTF-8 with BOM":   unicode.UTF8BOM,
		"UTF-16LE":         unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":         unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE, no BOM": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
	} {
		for _, newline := range []string{"\n", "\r\n", "\r"} {
			text, err := codec.NewEncoder().String(strings.ReplaceAll(sample, "\n", newline))
			if err != nil {
				t.Fatal(err)
			}
			file := load(t, text)
			if !reflect.DeepEqual(file.State, State{CurrentEpoch: 7, Masters: []Master{want}}) || file.Server.Port != 26400 {
				t.Errorf("%s, %q: got %+v on port %d", name, newline, file.State, file.Server.Port)
			}
		}
	}
}

func TestRefusalsNameTheLineAndNoSecret(t *testing.T) {
	const monitor = "sentinel monitor m 127.0.0.1 6379 2\n"
	const tlsOn = "tls-replication yes\ntls-ca-cert-file ca.pem\n"
	for text, want := range map[string]string{
		"\nrequirepas hunter2":                          `f:2: "requirepas": unknown directive`,
		"requirepass hunter2 hunter2":                   "f:1: \"requirepass\": wrong number",
		`requirepass "hunter2`:                          "f:1: unbalanced quotes",
		"port 70000":                                    "from 0 to 65535",
		"daemonize maybe":                               "not one of: yes, no",
		monitor + monitor:                               "f:2: \"sentinel monitor\": duplicate master",
		monitor + "sentinel auth-pass hunter2 m":        "f:2: \"sentinel auth-pass\": names a master",
		monitor + "sentinel failover-timeout m 0":       "from 1 to",
		monitor + "sentinel notification-script m /no":  "missing or not executable",
		monitor + "sentinel colour m red":               "unknown directive",
		"sentinel monitor m redis.test 6379 2":          "resolve-hostnames yes",
		"sentinel monitor m 127.0.0.1 6379 0":           "quorum",
		"sentinel myid short":                           "40 characters",
		"aclfile users.acl\nuser bob on >hunter2":       "both an aclfile and user lines",
		"tls-port 26380":                                "needs tls-cert-file",
		tlsOn + "tls-ciphers ECDHE-RSA-AES256-GCM-SHA1": "f:3: \"tls-ciphers\": cipher lists cannot be enforced",
		tlsOn + "tls-key-file-pass hunter2":             "encrypted keys",
		"include /no/such/file":                         "no such file",
	} {
		_, err := Parse("f", text)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
		if errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%q: the error looks like a missing main file", text)
		}
	}
}

func TestWarnsOfDirectivesWithoutEffect(t *testing.T) {
	file, err := Parse("f", "hz 10\nmaxmemory 1gb\ntls-ciphers HIGH\n")
	if want := []string{`f:2: "maxmemory": has no effect here`}; err != nil || !slices.Equal(file.Warnings, want) {
		t.Fatalf("got %v, %v", file, err)
	}
}

func TestIncludesAndOverrides(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "a.inc"), "requirepass pw\nport 1\n")
	file, err := Parse("f", Join("dir", dir)+"\ninclude *.inc\nbind * -::*", "port 2")
	if err != nil {
		t.Fatal(err)
	}
	if s := file.Server; s.RequirePass != "pw" || s.Port != 2 || !slices.Equal(s.Bind, defaultServer().Bind) {
		t.Errorf("got %+v", s)
	}
	loop := filepath.Join(dir, "loop")
	if _, err := Load(write(t, loop, Join("include", loop))); err == nil || !strings.Contains(err.Error(), "in a loop") {
		t.Errorf("got %v", err)
	}
}

func TestSaveKeepsCommentsAndPlaces(t *testing.T) {
	file := load(t, sample+"user old on\n")
	state := file.State
	state.Masters[0].Addr.Port, state.Masters[0].Replicas = 6380, []Addr{{"127.0.0.1", 6379}}
	state.Masters[0].Extra = map[string]string{"quorum": "auto"}
	file.Replace("user", [][]string{{"new", "off"}})
	const want = `# Who we watch.
port 26400
sentinel down-after-milliseconds cache 1500
sentinel monitor cache 127.0.0.1 6380 2
# Secret, café.
sentinel auth-pass cache "two words"
sentinel parallel-syncs cache 1
sentinel known-replica cache 127.0.0.1 6379
sentinel config-epoch cache 7
user new off
# Generated by CONFIG REWRITE
sentinel current-epoch 7
sentinel leader-epoch cache 0
#sentinel-proxy master cache quorum auto
`
	for range 2 {
		if got := save(t, file, state); got != want {
			t.Fatalf("got:\n%s", got)
		}
	}
	if info, err := os.Stat(file.Path); err != nil || info.Mode() != 0o640 {
		t.Errorf("the mode was not kept: %v, %v", info, err)
	}
	if err := os.Remove(file.Path); err != nil {
		t.Fatal(err)
	}
	if got := save(t, file, state); got != want {
		t.Fatalf("after a deletion:\n%s", got)
	}
}

func TestSaveWritesThroughASymlink(t *testing.T) {
	target := load(t, sample).Path
	link := filepath.Join(t.TempDir(), "link.conf")
	if err := os.Symlink(target, link); err != nil {
		t.Fatal(err)
	}
	file, err := Load(link)
	if err != nil {
		t.Fatal(err)
	}
	save(t, file, State{CurrentEpoch: 9})
	if again, err := Load(target); err != nil || again.State.CurrentEpoch != 9 {
		t.Fatalf("got %v, %v", again, err)
	}
}

func TestAnyTextSurvivesASave(t *testing.T) {
	dir := t.TempDir()
	word := rapid.Map(rapid.SliceOfN(rapid.SampledFrom([]byte("a# \n\r\t\"'\\x\x00\xff")), 1, 8),
		func(b []byte) string { return string(b) })
	rapid.Check(t, func(t *rapid.T) {
		m := NewMaster(word.Draw(t, "name"), Addr{word.Draw(t, "host"), 1}, 1)
		m.AuthPass = word.Draw(t, "password")
		m.RenamedCommands = map[string]string{"CONFIG": word.Draw(t, "rename")}
		m.Peers = []Peer{{word.Draw(t, "id"), Addr{"::1", 2}}}
		m.Extra = map[string]string{word.Draw(t, "key"): word.Draw(t, "value")}
		state := State{Globals: Globals{ResolveHostnames: true, SentinelPass: word.Draw(t, "pass")}, Masters: []Master{m}}
		text := rewrite(rewrite(sample, state, nil), state, nil)
		file, err := Parse(filepath.Join(dir, "f"), text)
		if err != nil || !reflect.DeepEqual(file.State, state) {
			t.Fatalf("%v from:\n%s", err, text)
		}
	})
}

func TestAPeriodThatMeansNeverDoesNotOverflow(t *testing.T) {
	m := load(t, "sentinel monitor m 127.0.0.1 6379 2\nsentinel down-after-milliseconds m 9223372036854\n").State.Masters[0]
	if multiple := 20 * m.DownAfter; multiple/20 != m.DownAfter || m.DownAfter < 365*24*time.Hour {
		t.Errorf("got %v", m.DownAfter)
	}
}
