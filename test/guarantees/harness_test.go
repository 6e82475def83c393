package guarantees

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

const (
	// soon is down_after where the master fails. It leaves room for a loaded machine's pauses.
	soon = 2 * time.Second
	// never is for settings that must not come into play.
	never = 2 * redistest.Patience

	loadSeed = 1
	someOps  = 200
)

var (
	stall = rig.Damage{Stall: true}
	reset = rig.Damage{Reset: true}
)

var must = redistest.Must

// connection never reconnects or retries, so a test sees exactly what the proxy does.
type connection struct {
	conn *redisconn.Conn
	t    testing.TB
}

func connect(t testing.TB, p *rig.Proxy) connection {
	t.Helper()
	conn, err := redisconn.Connect(t.Context(), p.Addr, nil)
	must(t, err)
	c := connection{conn: redisconn.New(conn), t: t}
	t.Cleanup(c.conn.Close)
	c.expect("PONG", "PING")
	return c
}

func connectAll(t testing.TB, d *rig.Deployment) (clients []connection) {
	t.Helper()
	for _, p := range d.Proxies {
		clients = append(clients, connect(t, p))
	}
	return clients
}

func (c connection) send(args ...string) {
	c.t.Helper()
	must(c.t, c.conn.Send(time.Now().Add(never), resp.AppendCommand(nil, args...)))
}

func (c connection) receive() string {
	c.t.Helper()
	reply, err := c.conn.Receive()
	must(c.t, err)
	return string(reply.Text())
}

func (c connection) do(args ...string) string {
	c.t.Helper()
	c.send(args...)
	return c.receive()
}

func (c connection) expect(want string, args ...string) {
	c.t.Helper()
	if got := c.do(args...); got != want {
		c.t.Fatalf("%v = %q, want %q", args, got, want)
	}
}

func (c connection) expectReply(prefix string) {
	c.t.Helper()
	if got := c.receive(); !strings.HasPrefix(got, prefix) {
		c.t.Fatalf("the reply is %q, want %s", got, prefix)
	}
}

// stored returns a key's value on a node, or "".
func stored(t testing.TB, n *rig.Node, key string) string {
	t.Helper()
	values, err := n.Server.Client.MGet(t.Context(), key).Result()
	must(t, err)
	value, _ := values[0].(string)
	return value
}

func awaitStored(t testing.TB, n *rig.Node, key, want string) {
	t.Helper()
	redistest.WaitFor(t, key+" to be "+want+" on "+n.Public, func() bool { return stored(t, n, key) == want })
}

func requireStored(t testing.TB, n *rig.Node, key, want string) {
	t.Helper()
	if got := stored(t, n, key); got != want {
		t.Fatalf("%s is %q on %s, want %q", key, got, n.Public, want)
	}
}

func members(nodes ...*rig.Node) (side []*rig.Member) {
	for _, n := range nodes {
		side = append(side, n.Member)
	}
	return side
}

func proxyMembers(proxies ...*rig.Proxy) (side []*rig.Member) {
	for _, p := range proxies {
		side = append(side, p.Member)
	}
	return side
}

func cutReplication(d *rig.Deployment, damage rig.Damage, master *rig.Node) (heal func()) {
	return d.Network.Impair(damage, members(master), members(d.Replicas(master)...))
}

func awaitReplication(t testing.TB, d *rig.Deployment, master *rig.Node) {
	t.Helper()
	for _, replica := range d.Replicas(master) {
		redistest.WaitInSync(t, master.Server, replica.Server)
	}
}

// awaitReplicaRead waits until a proxy reads a key on a replica.
func awaitReplicaRead(d *rig.Deployment, c connection, key, want string) {
	c.t.Helper()
	before := d.ReplicaReads()
	redistest.WaitFor(c.t, "a replica to serve "+key, func() bool {
		c.expect(want, "GET", key)
		return d.ReplicaReads() > before
	})
}

func awaitState(d *rig.Deployment, p *rig.Proxy, state string) {
	d.AwaitView(p, "the master to be "+state, func(m status.Master) bool { return m.State == state })
}

func awaitHeld(d *rig.Deployment, p *rig.Proxy) {
	d.AwaitView(p, "a command to be held", func(m status.Master) bool { return m.Traffic.Held > 0 })
}

func awaitEvent(t testing.TB, event string, proxies ...*rig.Proxy) {
	t.Helper()
	redistest.WaitFor(t, event, func() bool {
		return slices.ContainsFunc(proxies, func(p *rig.Proxy) bool { return strings.Contains(p.Log(), event) })
	})
}

// askUntil repeats SENTINEL FAILOVER until done, since a loaded machine can make a leader give up.
func askUntil(t testing.TB, d *rig.Deployment, leader *rig.Member, target *rig.Node, done func() bool) {
	t.Helper()
	command := []string{"SENTINEL", "FAILOVER", rig.MasterName}
	if target != nil {
		host, port := localredis.HostPort(target.Public)
		command = append(command, "TO", host, port)
	}
	redistest.WaitFor(t, "SENTINEL FAILOVER to take effect", func() bool {
		view, err := d.Ask(leader, "SENTINEL", "MASTER", rig.MasterName)
		if done() {
			return true
		}
		if err == nil && view.Field("failover-state") == nil {
			_, _ = d.Ask(leader, command...)
		}
		return false
	})
}

// switchOver has leader move the master away from former, to target unless that is nil.
func switchOver(t testing.TB, d *rig.Deployment, leader *rig.Proxy, former, target *rig.Node) {
	t.Helper()
	askUntil(t, d, leader.Member, target, func() bool { return d.View(leader).Nodes[0].Address != former.Public })
}

func isClosed(c <-chan struct{}) func() bool {
	return func() bool {
		select {
		case <-c:
			return true
		default:
			return false
		}
	}
}

// requireFlawless ends a load that must have seen no error and lost nothing.
func requireFlawless(t testing.TB, load *rig.Load) {
	t.Helper()
	history, tally := load.Finish()
	history.Forbid(t, "errors", slices.Concat(tally.Uncertain, tally.Refused))
	history.Forbid(t, "acknowledged writes lost", tally.Lost)
	history.Forbid(t, "reads that missed a write through the same proxy", tally.StaleOwn)
}
