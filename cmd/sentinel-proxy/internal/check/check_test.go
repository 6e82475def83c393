package check_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/check"
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// findings returns one line for each finding, beginning with its severity.
func findings(t *testing.T, overrides ...string) string {
	t.Helper()
	overrides = append([]string{"sentinel.state_file=" + filepath.Join(t.TempDir(), "state"), "sentinel.listen=" + redistest.FreeAddr(t)}, overrides...)
	cfg, err := config.Source{Overrides: overrides}.Load()
	if err != nil {
		t.Fatal(err)
	}
	var text strings.Builder
	for _, f := range check.Run(t.Context(), cfg, true) {
		if (f.Fix == "") != (f.Severity == check.OK) {
			t.Errorf("%q has the fix %q", f.What, f.Fix)
		}
		fmt.Fprintf(&text, "%s: %s (%s)\n", f.Severity, f.What, f.Fix)
	}
	return text.String()
}

func expect(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing from:\n%s", want, text)
		}
	}
}

func do(t *testing.T, server *localredis.Server, command string) {
	t.Helper()
	var args []any
	for word := range strings.FieldsSeq(command) {
		args = append(args, word)
	}
	if err := server.Client.Do(t.Context(), args...).Err(); err != nil {
		t.Fatal(err)
	}
}

func stockQuorum(t *testing.T, masterAddr string, size int) []*localredis.Server {
	t.Helper()
	sentinels := make([]*localredis.Server, size)
	for i := range sentinels {
		sentinels[i] = redistest.Sentinel(t, localredis.Monitor("mymaster", masterAddr, 2, time.Minute, time.Minute))
	}
	for _, s := range sentinels {
		redistest.WaitFor(t, "the Sentinels to meet", func() bool {
			return strings.HasSuffix(redistest.Info(t, s, "master0"), fmt.Sprint("sentinels=", size))
		})
	}
	return sentinels
}

func TestHealthyThenDeadVoters(t *testing.T) {
	t.Parallel()
	nodes := redistest.ReplicatedWith(t, 1, localredis.Options{Args: []string{"--appendonly", "yes"}, ConfigFile: true})
	sentinels := stockQuorum(t, nodes.Master.Addr, 3)
	text := findings(t, "master.address="+nodes.Replicas[0].Addr)
	expect(t, text, "ok: "+nodes.Master.Addr+" is the master", "can take over", "ok: 4 of 4 voters")
	if strings.Contains(text, "warning:") || strings.Contains(text, "problem:") {
		t.Errorf("a healthy deployment gave:\n%s", text)
	}
	expect(t, redistest.Info(t, sentinels[0], "master0"), "sentinels=3")

	expect(t, findings(t, "master.address="+nodes.Master.Addr, "sentinel.listen="+sentinels[0].Addr), "ok: 3 of 3 voters")

	sentinels[1].Kill()
	sentinels[2].Kill()
	expect(t, findings(t, "master.sentinels="+sentinels[0].Addr, "sentinel.role=observer"),
		"voter "+sentinels[1].Addr+" does not answer", "problem: 1 of 3 voters are usable")
}

func TestVoterAtAnUnreachableAddress(t *testing.T) {
	t.Parallel()
	master, closed := redistest.Server(t), redistest.FreeAddr(t)
	_, port := localredis.HostPort(closed)
	redistest.Sentinel(t, localredis.Monitor("mymaster", master.Addr, 1, time.Minute, time.Minute), "sentinel announce-port "+port)
	redistest.WaitFor(t, "a hello to be heard", func() bool {
		return strings.Contains(findings(t, "master.address="+master.Addr), "problem: voter "+closed+" runs, but")
	})
}

func TestNodesThatDiffer(t *testing.T) {
	t.Parallel()
	nodes := redistest.ReplicatedWith(t, 1, localredis.Options{Password: "hunter2"})
	replica := nodes.Replicas[0]
	do(t, replica, "CONFIG SET replica-priority 0 maxmemory-policy allkeys-lru")
	do(t, nodes.Master, "ACL SETUSER app on >hunter3 +get ~*")
	if err := nodes.Master.Client.ConfigSet(t.Context(), "masterauth", "").Err(); err != nil {
		t.Fatal(err)
	}
	address := "master.address=" + nodes.Master.Addr
	text := findings(t, address, "master.password=hunter2", "master.write_acks=1")
	expect(t, text, "problem: no replica could take over", `problem: user "app"`, `maxmemory-policy is "allkeys-lru"`,
		"has no masterauth", "problem: write_acks is 1", "saves nothing")
	if strings.Contains(text, "hunter") {
		t.Errorf("a password shows in:\n%s", text)
	}
	expect(t, findings(t, address), "NOAUTH", "correct the master's username and password")
	expect(t, findings(t, address, "master.password=wrong"), "WRONGPASS")
}

func TestMissingPermissionsAreFoundWithoutRunningAnything(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 1, "--rename-command", "CONFIG", "secret-config")
	replica := nodes.Replicas[0]
	do(t, nodes.Master, "ACL SETUSER watcher on >pw +@all allchannels -slaveof")
	do(t, replica, "ACL SETUSER watcher on >pw +@all resetchannels")
	text := findings(t, "master.address=redis://watcher:pw@"+nodes.Master.Addr)
	expect(t, text, nodes.Master.Addr+" refuses SLAVEOF",
		replica.Addr+" refuses SUBSCRIBE", "has no CONFIG")
	if stats := redistest.Info(t, replica, "cmdstat_slaveof"); stats != "" {
		t.Errorf("SLAVEOF ran: %s", stats)
	}
}

func TestUserWithoutFailoverOnlyGetsAWarning(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	do(t, master, "ACL SETUSER watcher on >pw +@all allchannels -failover")
	expect(t, findings(t, "master.address=redis://watcher:pw@"+master.Addr),
		"warning: node "+master.Addr+" refuses FAILOVER", "grant +failover")
	without := redistest.Server(t, "--rename-command", "FAILOVER", "")
	for _, addr := range []string{master.Addr, without.Addr} {
		if text := findings(t, "master.address="+addr); strings.Contains(text, "FAILOVER") {
			t.Errorf("FAILOVER is named in:\n%s", text)
		}
	}
}

func TestPermissionsThatWouldHelpReplay(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	for _, user := range []string{
		"own on >pw +@all &__sentinel__:*", "writer on nopass +set ~app:*", "reader on nopass +get ~*",
		"publisher on nopass +set ~* +spublish &__sentinel-proxy__:*", "retired off +set ~*",
	} {
		do(t, master, "ACL SETUSER "+user)
	}
	address := "master.address=redis://own:pw@" + master.Addr
	text := findings(t, address)
	expect(t, text, "needed to replay most lost writes (grant +ssubscribe &__sentinel-proxy__:*",
		`user "writer" may not publish`, "(grant it +spublish +publish &__sentinel-proxy__:* on every node)")
	for _, user := range []string{"reader", "publisher", "retired", "default"} {
		if strings.Contains(text, `"`+user+`" may not publish`) {
			t.Errorf("%s is named in:\n%s", user, text)
		}
	}
	if text := findings(t, address, "master.replay=false"); strings.Contains(text, "replay") {
		t.Errorf("with replay off:\n%s", text)
	}
}

func TestFilesAndAddresses(t *testing.T) {
	t.Parallel()
	_, port := localredis.HostPort(redistest.FreeAddr(t))
	certificate := redistest.NewAuthority(t).Issue(t)
	expect(t, findings(t, "master.address="+redistest.FreeAddr(t), "sentinel.listen=:"+port, "sentinel.state_file=/absent/state",
		"log.file=/absent/log", "proxy.max_links=9", "proxy.threads=2",
		"proxy.tls.cert_file="+certificate.CertFile, "proxy.tls.key_file="+certificate.KeyFile),
		"connection refused", "with no password", "cannot be saved in /absent", "log /absent/log cannot be written", "expires on",
		"max_links is 9; it must be at least 10")
}

func TestOpenSentinelPort(t *testing.T) {
	t.Parallel()
	const warning = "with no password"
	state := filepath.Join(t.TempDir(), "sentinel.conf")
	if err := os.WriteFile(state, []byte("requirepass secret\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	authority := redistest.NewAuthority(t)
	certificate := authority.Issue(t)
	tls := " sentinel.tls.cert_file=" + certificate.CertFile + " sentinel.tls.key_file=" + certificate.KeyFile
	mutual := tls + " sentinel.tls.client_ca_file=" + authority.CAFile
	for settings, open := range map[string]bool{
		"sentinel.listen=:1":                                 true,
		"sentinel.listen=:1 sentinel.password=secret":        false,
		"sentinel.listen=:1 sentinel.state_file=" + state:    false,
		"sentinel.listen=:1" + mutual:                        false,
		"sentinel.listen=:1 sentinel.tls_listen=:2" + mutual: true,
		"sentinel.tls_listen=:2" + tls:                       true,
		"sentinel.tls_listen=:2" + mutual:                    false,
	} {
		cfg, err := config.Source{Overrides: strings.Fields("master.address=127.0.0.1:3 " + settings)}.Load()
		if err != nil {
			t.Fatal(err)
		}
		if text := fmt.Sprint(check.Run(t.Context(), cfg, false)); strings.Contains(text, warning) != open {
			t.Errorf("%s: got %s", settings, text)
		}
	}
}

func TestNodeSettingsThatStillMatter(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 1, "--enable-debug-command", "local", "--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")
	do(t, nodes.Master, "CONFIG SET maxmemory-clients 8mb min-replicas-to-write 1 notify-keyspace-events KEm maxclients 10")
	do(t, nodes.Replicas[0], "CONFIG SET replica-read-only no replica-ignore-maxmemory no set-max-intset-entries 1")
	expect(t, findings(t, "master.address="+nodes.Master.Addr),
		"maxmemory-clients is", "min-replicas-to-write is", "notify-keyspace-events is", "maxclients is", "enable-debug-command is",
		"replica-read-only is", "replica-ignore-maxmemory is", `set-max-intset-entries is "1"`, "so that replica serves no reads",
		"has no configuration file")
}

func TestFailingSavesAreAProblem(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	redistest.WaitFor(t, "it to have looked for a snapshot", func() bool { return master.Client.Ping(t.Context()).Err() == nil })
	if err := os.Mkdir(filepath.Join(master.Dir, "dump.rdb"), 0o700); err != nil {
		t.Fatal(err)
	}
	do(t, master, "BGSAVE")
	redistest.WaitFor(t, "the save to fail", func() bool { return redistest.Info(t, master, "rdb_last_bgsave_status") == "err" })
	expect(t, findings(t, "master.address="+master.Addr), "problem: "+master.Addr+" cannot save")
}
