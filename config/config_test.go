package config

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

const clean = `# A comment
[sentinel]
listen = "127.0.0.1:26401"
role = "observer"

[proxy]
max_held = "64MiB"

[[master]]
name = "orders"
address = "localhost:6379"
listen = "127.0.0.1:6401"
quorum = 2
down_after = "1500ms"
reads = "all-writes"
require_majority = true
`

const cleanStock = `port 26380
dir /
logfile sentinel.log
loglevel warning
daemonize yes
sentinel monitor orders 127.0.0.1 6379 2
sentinel down-after-milliseconds orders 1500
`

func write(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func mustLoad(t *testing.T, source Source) Config {
	t.Helper()
	cfg, err := source.Load()
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func loadTOML(t *testing.T, text string) Config {
	t.Helper()
	return mustLoad(t, Source{File: write(t, "proxy.toml", text)})
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func TestTOML(t *testing.T) {
	want := Default()
	want.Sentinel.Listen, want.Sentinel.Role, want.Proxy.MaxHeld = []string{"127.0.0.1:26401"}, Observer, 64*MiB
	m := DefaultMaster("orders", "localhost:6379")
	m.Listen, m.Quorum, m.Reads, m.RequireMajority = []string{"127.0.0.1:6401"}, 2, ReadsAllWrites, true
	m.DownAfter = 1500 * time.Millisecond
	m.Named = SettingQuorum | SettingDownAfter
	want.Masters = []Master{m}
	equal(t, "configuration", loadTOML(t, clean), want)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, mark).NewEncoder().String(strings.ReplaceAll(clean, "\n", "\r\n"))
		return text
	}
	swap := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	want := loadTOML(t, clean)
	for name, text := range map[string]string{
		"byte order mark": "\ufeff" + clean,
		"UTF-16 LE":       utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16 BE bare":  utf16(unicode.BigEndian, unicode.IgnoreBOM),
		"CRLF":            swap("\n", "\r\n"),
		"Latin-1 comment": swap("A comment", "caf\xe9"),
		"letter case":     swap("observer", "Observer", "all-writes", "ALL_WRITES", "true", "True", "ms", "MS", "localhost", "LocalHost"),
		"stray spaces":    swap(`= "`, `= " `, "\"\n", "\u00a0\"  \n", "quorum =", "\u00a0quorum\u00a0="),
		"quoted scalars":  swap("= 2", `= "2"`, "true", `"yes"`),
		"units":           swap("1500ms", "1.5 seconds", "64MiB", "64 mb"),
		"URL":             swap("localhost:6379", "redis://localhost/0"),
		"bare port":       swap(`"127.0.0.1:6401"`, "6401", `"127.0.0.1:26401"`, `["26401"]`),
		"single table":    swap("[[master]]", "[master]"),
	} {
		equal(t, name, loadTOML(t, text), want)
	}
	equal(t, "TOML under another extension", mustLoad(t, Source{File: write(t, "proxy.conf", clean)}), want)
}

func TestRefusals(t *testing.T) {
	const master = "[[master]]\nname = \"m\"\naddress = \"127.0.0.1:6379\"\n"
	for text, want := range map[string]string{
		master + "down_after = 5000":               `master "m": down_after: 5000 has no unit`,
		master + `down_after = "5"`:                "has no unit",
		master + `down_after = "1,5s"`:             "not a duration",
		master + `down_after = "-1s"`:              "less than",
		master + "down_after = 5s":                 "in quotes",
		master + "reads = “master”":                "straight quotes",
		master + `dwon_after = "1s"`:               `did you mean "down_after"`,
		master + "down-after-milliseconds = 1":     `did you mean "down_after"`,
		master + "max_clients = 1":                 "belongs under [proxy]",
		master + `reads = "replica"`:               "is not one of",
		master + "quorum = 1.000":                  "without a point",
		master + "quorum = -1":                     "whole number",
		master + master:                            "is used twice",
		master + `sentinels = ["127.0.0.1"]`:       "keep one of the two",
		master + `listen = ":26400"`:               "also taken by sentinel.listen",
		master + "listen = 6379":                   "own",
		master + `username = "u"`:                  "needs a password",
		master + `notification_script = "/absent"`: "not an executable",
		"[[master]]\nname = \"a b\"":               "one word",
		"[[master]]\nname = \"caf\xe9\"":           ":2: not UTF-8",
		"[[master]]":                               "address: is missing",
		"[[master]]\naddress = \"::1:6379\"":       "brackets",
		"[[master]]\naddress = \"6379\"":           "host:port",
		"[[master]]\naddress = \"redis://h/3\"":    "names a database",
		"":                                         "none is configured",
		"[[masters]]":                              `did you mean "master"`,
		"[proxy]\nmax_memory = 512":                "give a unit",
		"[proxy.tls]\ncert_file = \"c\"":           "needs cert_file and key_file",
		"[redis_tls]\nany_name = true":             "needs ca_file",
		"[sentinel]\nstate_file = \"\"":            `role = "observer"`,
	} {
		path := write(t, "proxy.toml", text)
		_, err := Load(path)
		if err == nil || !strings.HasPrefix(err.Error(), path) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q:\n got %v\nwant the file and %q", text, err, want)
		}
	}
}

func TestSecrets(t *testing.T) {
	t.Setenv("TEST_PASSWORD", "hunter 2")
	const master = "[[master]]\naddress = \"127.0.0.1:6379\"\n"
	for _, text := range []string{
		master + `password = "hunter 2"`,
		master + `password_env = "TEST_PASSWORD"`,
		master + fmt.Sprintf("password_file = %q", write(t, "secret", "\ufeffhunter 2\r\n")),
		"[[master]]\naddress = \"redis://:hunter%202@127.0.0.1\"",
	} {
		cfg := loadTOML(t, text)
		if m := cfg.Masters[0]; m.Password != "hunter 2" || !m.Named.Has(SettingPassword) || m.Address != "127.0.0.1:6379" {
			t.Errorf("%q gave %+v", text, m)
		}
		asJSON, _ := json.Marshal(cfg)
		if shown := fmt.Sprintf("%v %#v %s", cfg, cfg, asJSON); strings.Contains(shown, "hunter") {
			t.Errorf("the password shows in %s", shown)
		}
	}
	for _, text := range []string{
		master + "password = hunter",
		master + `password = ["hunter"]`,
		master + `pasword = "hunter"`,
		master + `password_env = "hunter"`,
		master + "password = \"hunter\"\npassword_env = \"TEST_PASSWORD\"",
		"[[master]]\naddress = \"redis://u:hunter%zz@h\"",
		"[[master]]\naddress = \"redis://u:hunter/x@h\"",
		"[[master]]\naddress = \"redis://hunter@h\"",
		"[[master]]\naddress = \"u:hunter@h:1\"",
		"[[master]]\nsentinels = \"redis://u:hunter,hunter@h\"",
		"[[master]]\naddress = \"redis://:hunter@h\"\npassword = \"other\"",
	} {
		if _, err := Load(write(t, "proxy.toml", text)); err == nil || strings.Contains(err.Error(), "hunter") {
			t.Errorf("%q: want an error without the password, got %v", text, err)
		}
	}
}

func TestOverrides(t *testing.T) {
	cfg := mustLoad(t, Source{Overrides: []string{
		"master.name=a.b", "master.sentinels=rediss://:pw@one, two:1", "master.a.b.listen=:1,/run/r.sock",
		"admin.listen=", "proxy.tls.cert_file=c", "proxy.tls.key_file=k", "proxy.tls.min_version=1.3",
	}})
	equal(t, "sentinels", cfg.Masters[0].Sentinels, []string{"one:26379", "two:1"})
	equal(t, "listen", cfg.Masters[0].Listen, []string{":1", "/run/r.sock"})
	equal(t, "peer password", cfg.Sentinel.PeerPassword, "pw")
	equal(t, "TLS to Redis", cfg.RedisTLS, &ClientTLS{})
	equal(t, "TLS to clients", cfg.Proxy.TLS, &ServerTLS{CertFile: "c", KeyFile: "k", MinVersion: tls.VersionTLS13})
	equal(t, "admin", cfg.Admin.Listen, "")

	cfg = mustLoad(t, Source{File: write(t, "proxy.toml", clean), Overrides: []string{"master.down_after=3s"}})
	equal(t, "down_after", cfg.Masters[0].DownAfter, 3*time.Second)
}

func TestSentinelConf(t *testing.T) {
	path := write(t, "sentinel.conf", cleanStock)
	cfg := mustLoad(t, Source{File: path, Directives: []string{"bind 127.0.0.1 -::1"}})
	equal(t, "listen", cfg.Sentinel.Listen, []string{"127.0.0.1:26380", "-[::1]:26380"})
	equal(t, "state file", cfg.Sentinel.StateFile, path)
	equal(t, "log", cfg.Log, Log{Level: slog.LevelWarn, Format: LogRedis, File: "/sentinel.log", SyslogIdent: cfg.Log.SyslogIdent})
	equal(t, "down_after", cfg.Masters[0].DownAfter, 1500*time.Millisecond)
	equal(t, "ports not asked for", append(cfg.Masters[0].Listen, cfg.Admin.Listen), []string{""})

	cfg = mustLoad(t, Source{File: path, Overrides: []string{"master.orders.listen=:6400"}})
	equal(t, "listen for clients", cfg.Masters[0].Listen, []string{":6400"})
	for override, want := range map[string]string{
		"master.quorum=1":          "belongs in the sentinel.conf",
		"master.other.listen=6400": `no master is named "other"`,
	} {
		if _, err := (Source{File: path, Overrides: []string{override}}).Load(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", override, err, want)
		}
	}
}

func TestEveryKeyIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for heading, known := range allKeys() {
		for key := range known {
			if !strings.Contains(string(page), "`"+key+"`") && key != "tls" {
				t.Errorf("%s %s is missing", heading, key)
			}
		}
	}
}
