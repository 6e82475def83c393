package nodes

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
)

const (
	password = `first "password"`
	logins   = "username = \"sentinel-proxy\"\npassword = \"internal\"\n"
)

var must = redistest.Must

// group is three nodes and three voters, none of which runs at first.
type group struct {
	t       *testing.T
	dir     string
	nodes   []*node
	voters  []*localredis.Process
	clients []string
	dialer  remote.Dialer
}

type node struct {
	*localredis.Process
	t    *testing.T
	addr string
}

type settings struct {
	master string
	redis  string
	flags  []string
	tls    *redistest.Certificate
}

func newGroup(t *testing.T, s settings) *group {
	g := &group{t: t, dir: t.TempDir(), dialer: remote.Dialer{Password: password}}
	_, port := localredis.HostPort(redistest.FreeAddr(t))
	_, statusPort := localredis.HostPort(redistest.FreeAddr(t))
	var nodes, voters []string
	for i := range 3 {
		nodes = append(nodes, fmt.Sprintf("127.0.0.%d:%s", i+2, port))
		voters, g.clients = append(voters, redistest.FreeAddr(t)), append(g.clients, redistest.FreeAddr(t))
	}
	var outgoing, incoming string
	if c := s.tls; c != nil {
		pair := fmt.Sprintf("cert_file = %q\nkey_file = %q\n", c.CertFile, c.KeyFile)
		outgoing = fmt.Sprintf("[redis_tls]\nserver_name = \"localhost\"\nca_file = %q\n%s", c.CAFile, pair)
		incoming = "[sentinel.tls]\n" + pair + "[proxy.tls]\n" + pair
		settings := c.Client()
		settings.ServerName = "localhost"
		var err error
		g.dialer.TLS, err = tlsconf.NewClient(settings)
		must(t, err)
	}
	for i, addr := range voters {
		g.voters = append(g.voters, g.process(addr, g.write(fmt.Sprintf("voter-%d.toml", i), fmt.Sprintf(
			"[sentinel]\nlisten = %q\nexpected_voters = 3\npassword = \"voters\"\n[admin]\nlisten = \"\"\n%s"+
				"[[master]]\naddress = %q\nlisten = %q\nhold_timeout = \"60s\"\n%s%s", addr, outgoing+incoming, nodes[0], g.clients[i], logins, s.master))))
	}
	config := g.write("node.toml", fmt.Sprintf("[sentinel]\npeer_password = \"voters\"\n%s[[master]]\nsentinels = %q\n%s",
		outgoing, strings.Join(voters, ","), logins))
	for _, addr := range nodes {
		host, _ := localredis.HostPort(addr)
		args := slices.Concat([]string{
			"node", "run", "--config", config, "--address", addr, "--nodes", strings.Join(nodes, ","), "--bind", host, "--status-port", statusPort,
			"--redis-config", g.write("redis.conf", "appendonly yes\nrepl-diskless-sync-delay 0\n"+s.redis),
			"--client-password-file", g.write("password", password+"\n"), "--client-password-file", filepath.Join(g.dir, "second"),
		}, s.flags, []string{"--", localredis.Program("redis-server")})
		n := &node{t: t, addr: addr, Process: g.process(net.JoinHostPort(host, statusPort), args...)}
		g.nodes = append(g.nodes, n)
	}
	return g
}

// startGroup returns a whole group, whose master is the first node.
func startGroup(t *testing.T, s settings) *group {
	g := newGroup(t, s)
	g.startVoters()
	start(g.nodes...)
	awaitReady(g.nodes...)
	g.awaitVoters(2)
	return g
}

func (g *group) process(addr string, args ...string) *localredis.Process {
	// A node that is killed leaves its scratch directory, so that goes where the test removes it.
	p, err := redistest.Group(g.t).NewProcess("env", addr, append([]string{"TMPDIR=.", redistest.Binary(g.t)}, args...)...)
	must(g.t, err)
	p.Name = addr
	return p
}

// write replaces a file at one stroke, as the kubelet does.
func (g *group) write(name, text string) string {
	path := filepath.Join(g.dir, name)
	must(g.t, errors.Join(os.WriteFile(path+".new", []byte(text), 0o600), os.Rename(path+".new", path)))
	return path
}

func (g *group) startVoters() {
	for _, voter := range g.voters {
		redistest.Restart(g.t, voter)
	}
}

func (g *group) killVoters() {
	for _, voter := range g.voters {
		voter.Kill()
	}
}

func (g *group) wipeVoters() {
	g.killVoters()
	for _, voter := range g.voters {
		must(g.t, os.Remove(filepath.Join(voter.Dir, "sentinel-proxy.state")))
	}
}

// awaitVoters waits until each knows the others, and so many replicas.
func (g *group) awaitVoters(replicas int) {
	dialer := remote.Dialer{TLS: g.dialer.TLS, Password: "voters"}
	for _, voter := range g.voters {
		redistest.Eventually(g.t, func() error {
			reply, err := do(g.t.Context(), dialer, voter.Addr, "SENTINEL", "MASTER", "mymaster")
			if string(reply.Field("num-other-sentinels").Text()) != "2" || string(reply.Field("num-slaves").Text()) != strconv.Itoa(replicas) {
				return fmt.Errorf("%s: %q, %w", voter.Addr, reply, err)
			}
			return nil
		})
	}
}

func do(ctx context.Context, dialer remote.Dialer, addr string, args ...string) (resp.Value, error) {
	client, err := dialer.Dial(ctx, addr)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	return client.DoUntil(time.Now().Add(redistest.Patience), args...)
}

func (g *group) do(addr string, args ...string) resp.Value {
	g.t.Helper()
	reply, err := do(g.t.Context(), g.dialer, addr, args...)
	must(g.t, err)
	return reply
}

// master fails the test unless exactly one of the running nodes has that role.
func (g *group) master() *node {
	g.t.Helper()
	var masters []*node
	for _, n := range g.nodes {
		if n.Running() && redisconn.Info(g.do(n.addr, "INFO").Text()).Text("role") == "master" {
			masters = append(masters, n)
		}
	}
	if len(masters) != 1 {
		g.t.Fatalf("there are %d masters", len(masters))
	}
	return masters[0]
}

// set changes the value of the one key, so the number of keys never tells which copy is the newest. It
// returns once the running nodes have it in their files, and have recorded that.
func (g *group) set(value string) {
	g.t.Helper()
	master := g.master()
	g.do(master.addr, "SET", "key", value)
	offset := redisconn.Info(g.do(master.addr, "INFO").Text()).Int("master_repl_offset")
	for _, n := range g.nodes {
		redistest.WaitFor(g.t, "the position of "+n.addr, func() bool { return !n.Running() || n.recordedOffset() >= offset })
	}
}

func (g *group) expect(master *node, value string) {
	g.t.Helper()
	running := slices.DeleteFunc(slices.Clone(g.nodes), func(n *node) bool { return !n.Running() })
	awaitReady(running...)
	if got := g.master(); master != nil && got != master {
		g.t.Errorf("the master is %s, want %s", got.addr, master.addr)
	}
	for _, n := range running {
		if got := string(g.do(n.addr, "GET", "key").Text()); got != value {
			g.t.Errorf("%s has %q, want %q", n.addr, got, value)
		}
	}
}

func (n *node) recordedOffset() int64 {
	text, _ := os.ReadFile(filepath.Join(n.Dir, "sentinel-proxy.position"))
	_, rest, _ := strings.Cut(string(text), `"offset":`)
	number, _, _ := strings.Cut(rest, ",")
	offset, _ := strconv.ParseInt(number, 10, 64)
	return offset
}

func (n *node) ready() error {
	if output, err := exec.Command(redistest.Binary(n.t), "node", "ready", "--status", n.Addr).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %s", n.addr, output)
	}
	return nil
}

// awaitRefusal waits until the node says why it is not ready.
func (n *node) awaitRefusal(reason string) {
	n.t.Helper()
	redistest.Eventually(n.t, func() error {
		if err := n.ready(); err == nil || !strings.Contains(err.Error(), reason) {
			return fmt.Errorf("want %q from %s: %w", reason, n.addr, err)
		}
		return nil
	})
}

func (n *node) stop() {
	n.t.Helper()
	n.Signal(syscall.SIGTERM)
	ctx, cancel := context.WithTimeout(n.t.Context(), redistest.Patience)
	defer cancel()
	must(n.t, n.Wait(ctx))
}

func (n *node) wipe() {
	for _, name := range []string{"appendonlydir", "appendonly.aof", "dump.rdb", "sentinel-proxy.position"} {
		must(n.t, os.RemoveAll(filepath.Join(n.Dir, name)))
	}
}

func start(nodes ...*node) {
	for _, n := range nodes {
		redistest.Restart(n.t, n)
	}
}

func kill(nodes ...*node) {
	for _, n := range nodes {
		n.Kill()
	}
}

func awaitReady(nodes ...*node) {
	for _, n := range nodes {
		redistest.Eventually(n.t, n.ready)
	}
}

// count increments a counter through a proxy, on one connection and with no retry. The function that it
// returns fails the test if a reply was an error, or not the next number.
func (g *group) count() (finish func()) {
	client, err := g.dialer.Dial(g.t.Context(), g.clients[0])
	must(g.t, err)
	ctx, cancel := context.WithCancel(g.t.Context())
	var writer sync.WaitGroup
	writer.Go(func() {
		defer client.Close()
		for want, last := int64(1), false; !last; want++ {
			last = ctx.Err() != nil
			if reply, err := client.DoUntil(time.Now().Add(redistest.Patience), "INCR", "counter"); reply.Int() != want {
				g.t.Errorf("INCR = %q, %v; want %d", reply, err, want)
				return
			}
			time.Sleep(5 * time.Millisecond)
		}
	})
	g.t.Cleanup(writer.Wait)
	return func() {
		cancel()
		writer.Wait()
	}
}
