package nodes

import (
	"crypto/tls"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
)

func inBothModes(t *testing.T, test func(*testing.T, settings)) {
	for name, s := range map[string]settings{"default": {}, "write_acks": {master: "write_acks = 1"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, s)
		})
	}
}

func TestFirstStartInReverseOrder(t *testing.T) {
	t.Parallel()
	g := newGroup(t, settings{})
	start(g.nodes[2], g.nodes[1])
	g.nodes[2].awaitRefusal("too few voters")
	g.startVoters()
	g.nodes[2].awaitRefusal("newer data may be on " + g.nodes[0].addr)
	start(g.nodes[0])
	g.expect(g.nodes[0], "")
}

func TestRollingRestartLosesNothing(t *testing.T) {
	t.Parallel()
	inBothModes(t, func(t *testing.T, s settings) {
		g := startGroup(t, s)
		finish := g.count()
		for range 2 {
			master := g.master()
			master.stop()
			if log := master.Log(); strings.Contains(log, "without a switchover") {
				t.Fatal(log)
			}
			start(master)
			awaitReady(g.nodes...)
		}
		finish()
	})
}

func TestMasterReturnsEmptyAtOnce(t *testing.T) {
	t.Parallel()
	inBothModes(t, func(t *testing.T, s settings) {
		g := startGroup(t, s)
		g.set("kept")
		// With the voters away, nothing replaces the master before it is back.
		g.killVoters()
		kill(g.nodes[0])
		g.nodes[0].wipe()
		start(g.nodes[0])
		g.startVoters()
		g.expect(nil, "kept")
	})
}

// outage leaves "oldest" on the second node, "older" on the third, and "newest" on the master.
func outage(t *testing.T, s settings) *group {
	g := startGroup(t, s)
	g.set("oldest")
	kill(g.nodes[1])
	g.set("older")
	kill(g.nodes[2])
	g.set("newest")
	g.killVoters()
	kill(g.nodes[0])
	return g
}

func TestReplicasWaitForTheMastersFiles(t *testing.T) {
	t.Parallel()
	g := outage(t, settings{})
	g.startVoters()
	start(g.nodes[1], g.nodes[2])
	g.nodes[2].awaitRefusal("newer data may be on " + g.nodes[0].addr)
	start(g.nodes[0])
	g.expect(g.nodes[0], "newest")
}

func TestNewestReplicaReplacesAnEmptyMaster(t *testing.T) {
	t.Parallel()
	inBothModes(t, func(t *testing.T, s settings) {
		g := outage(t, s)
		g.nodes[0].wipe()
		g.startVoters()
		start(g.nodes[0], g.nodes[1])
		g.nodes[0].awaitRefusal("newer data may be on " + g.nodes[2].addr)
		start(g.nodes[2])
		g.expect(g.nodes[2], "older")
	})
}

func TestPatienceEnds(t *testing.T) {
	t.Parallel()
	g := outage(t, settings{flags: []string{"--patience", "3s"}})
	start(g.nodes[1], g.nodes[2])
	g.startVoters()
	g.expect(g.nodes[2], "older")
}

func TestVotersLoseTheirStateInAnOutage(t *testing.T) {
	t.Parallel()
	g := startGroup(t, settings{})
	g.set("old")
	g.nodes[0].stop()
	awaitReady(g.nodes[1:]...)
	g.set("new")
	g.wipeVoters()
	kill(g.nodes...)
	g.startVoters()
	start(g.nodes...)
	g.expect(nil, "new")
}

func TestOnlyReplicasSurvive(t *testing.T) {
	t.Parallel()
	g := startGroup(t, settings{})
	g.set("kept")
	g.wipeVoters()
	kill(g.nodes[0])
	g.nodes[0].wipe()
	g.startVoters()
	start(g.nodes[0])
	g.expect(nil, "kept")
	g.awaitVoters(2)
}

func TestCacheReturnsEmptyAndServes(t *testing.T) {
	t.Parallel()
	g := startGroup(t, settings{master: "write_acks = 1", redis: "appendonly no\nsave \"\"\n"})
	g.do(g.clients[0], "SET", "key", "cached")
	kill(g.nodes...)
	for _, n := range g.nodes {
		n.wipe()
	}
	start(g.nodes...)
	g.expect(nil, "")
	g.count()()
}

func TestAllStopTogetherWithSnapshotsOnly(t *testing.T) {
	t.Parallel()
	g := startGroup(t, settings{redis: "appendonly no\nsave 3600 1\n"})
	g.do(g.clients[0], "SET", "key", "saved")
	for _, n := range g.nodes {
		n.Signal(syscall.SIGTERM)
	}
	for _, n := range g.nodes {
		must(t, n.Wait(t.Context()))
	}
	start(g.nodes[2], g.nodes[1], g.nodes[0])
	g.expect(nil, "saved")
}

func TestPasswordAndCertificateChange(t *testing.T) {
	t.Parallel()
	authority := redistest.NewAuthority(t)
	first, second := authority.Issue(t), authority.Issue(t, "renewed", "localhost")
	g := startGroup(t, settings{tls: &first})
	finish := g.count()
	next := remote.Dialer{TLS: g.dialer.TLS, Password: "next"}

	g.write("second", "next")
	must(t, errors.Join(os.Rename(second.KeyFile, first.KeyFile), os.Rename(second.CertFile, first.CertFile)))
	for _, n := range g.nodes {
		redistest.Eventually(t, func() error {
			_, err := do(t.Context(), next, n.addr, "PING")
			return err
		})
		g.do(n.addr, "PING")
		redistest.WaitFor(t, "the new certificate", func() bool {
			conn, err := tls.Dial("tcp", n.addr, g.dialer.TLS.Config(n.addr))
			must(t, err)
			defer conn.Close()
			return conn.ConnectionState().PeerCertificates[0].Subject.CommonName == "renewed"
		})
	}
	finish()

	g.write("password", "next")
	for _, n := range g.nodes {
		redistest.WaitFor(t, "the end of the old password", func() bool {
			_, err := do(t.Context(), g.dialer, n.addr, "PING")
			return remote.Refused(err, "WRONGPASS")
		})
	}
	g.dialer = next

	// A ConfigMap changes under the old pods too, which must still hand over.
	config, err := os.ReadFile(filepath.Join(g.dir, "node.toml"))
	must(t, err)
	g.write("node.toml", strings.Replace(string(config), `"sentinel-proxy"`, `"another"`, 1))
	redistest.WaitFor(t, "the refusal", func() bool { return strings.Contains(g.nodes[0].Log(), "needs a restart") })
	g.nodes[0].stop()
	if log := g.nodes[0].Log(); strings.Contains(log, "without a switchover") {
		t.Error(log)
	}
	g.write("node.toml", string(config))
	start(g.nodes[0])
	g.expect(nil, "")
}

func TestOnlyAReplicaWhoseNameIsGoneIsForgotten(t *testing.T) {
	t.Parallel()
	g := startGroup(t, settings{})
	// No resolver is asked about a name with an empty label.
	removed := redistest.Replica(t, g.nodes[0].addr, "--masterauth", password, "--replica-announce-ip", "no..name")
	g.awaitVoters(3)
	kill(g.nodes[2])
	removed.Kill()
	g.awaitVoters(2)
	for _, voter := range g.voters {
		replicas, err := do(t.Context(), remote.Dialer{Password: "voters"}, voter.Addr, "SENTINEL", "REPLICAS", "mymaster")
		if err != nil || !strings.Contains(string(replicas), g.nodes[2].addr) || strings.Contains(string(replicas), "no..name") {
			t.Errorf("%s knows %q, %v", voter.Addr, replicas, err)
		}
	}
}

func TestReplicaThatNoVoterKnowsFindsTheMaster(t *testing.T) {
	t.Parallel()
	g := startGroup(t, settings{})
	host, port := localredis.HostPort(g.nodes[2].addr)
	g.do(g.nodes[2].addr, "REPLICAOF", "127.0.0.1", strings.Split(redistest.FreeAddr(t), ":")[1])
	g.nodes[2].awaitRefusal("does not follow")
	for _, voter := range g.voters {
		redistest.Eventually(t, func() error {
			_, err := do(t.Context(), remote.Dialer{Password: "voters"}, voter.Addr, "SENTINEL", "FORGET", "mymaster", "REPLICA", host, port)
			return err
		})
	}
	awaitReady(g.nodes[2])
}

func TestTwoServersNeverShareADirectory(t *testing.T) {
	t.Parallel()
	g := newGroup(t, settings{})
	start(g.nodes[0])
	second := g.process(g.nodes[0].Addr, "node", "run", "--config", filepath.Join(g.dir, "node.toml"), "--dir", g.nodes[0].Dir,
		"--address", g.nodes[0].addr, "--nodes", g.nodes[0].addr, "--", "redis-server")
	redistest.Restart(t, second)
	redistest.WaitFor(t, "the wait for the lock", func() bool { return strings.Contains(second.Log(), "another server is using") })
}

func TestMistakesAreNamed(t *testing.T) {
	t.Parallel()
	g := newGroup(t, settings{})
	addr := g.nodes[0].addr
	good := "--config node.toml --address " + addr + " --nodes " + addr
	g.write("role.conf", "SLAVEOF 127.0.0.1 1\n")
	g.write("user.conf", "user sentinel-proxy off\n")
	g.write("include.conf", "include role.conf\n")
	g.write("rename.conf", "rename-command FLUSHALL \"\"\nrename-command CONFIG \"\"\n")
	g.write("empty", "\n")
	for args, want := range map[string]string{
		"-- redis-server":                              "give --config",
		good:                                           "give the server's command",
		good + " --address redis-1 -- true":            `host:port, not "redis-1"`,
		good + " --address 127.0.0.1:1 -- true":        "--nodes must list every node",
		good + " --config voter-0.toml -- true":        "every voter in its `sentinels`",
		good + " --dir missing -- true":                "--dir",
		good + " --redis-config role.conf -- true":     "remove slaveof",
		good + " --redis-config user.conf -- true":     "remove user sentinel-proxy",
		good + " --redis-config include.conf -- true":  "remove include",
		good + " --redis-config rename.conf -- true":   "remove rename-command config",
		good + " --client-password-file empty -- true": "empty is empty",
		good + " -- no-such-server":                    "no-such-server",
	} {
		cmd := exec.Command(redistest.Binary(t), append([]string{"node", "run"}, strings.Fields(args)...)...)
		cmd.Dir = g.dir
		if output, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(output), want) {
			t.Errorf("%s: %v: %s", args, err, output)
		}
	}
}

func TestInstall(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	must(t, exec.Command(redistest.Binary(t), "node", "install", dir).Run())
	must(t, exec.Command(filepath.Join(dir, "sentinel-proxy"), "version").Run())
}
