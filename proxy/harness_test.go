package proxy_test

import (
	"context"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy"
)

// These tests run real Redis servers, but play the Sentinel themselves, so that each step of a
// failover happens exactly where the test wants it.

func TestMain(m *testing.M) {
	useStubResolver()
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/redis/go-redis/v9/internal/pool.(*ConnPool).tryDial"))
}

// scriptedFeed is a Sentinel that says what the test tells it to.
type scriptedFeed struct {
	mu       sync.Mutex
	latest   atomic.Pointer[topology.Snapshot]
	changed  chan struct{}
	settled  atomic.Uint64
	suspects atomic.Int64
}

func (f *scriptedFeed) Feed(string) (topology.Feed, bool) { return f, true }
func (f *scriptedFeed) Latest() *topology.Snapshot        { return f.latest.Load() }
func (f *scriptedFeed) Changed() <-chan struct{}          { return f.changed }
func (f *scriptedFeed) Suspect(string)                    { f.suspects.Add(1) }
func (f *scriptedFeed) Settled(seq uint64)                { f.settled.Store(seq) }

func (f *scriptedFeed) publish(change func(*topology.Snapshot)) (seq uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	next := *f.latest.Load()
	next.Seq++
	change(&next)
	f.latest.Store(&next)
	select {
	case f.changed <- struct{}{}:
	default:
	}
	return next.Seq
}

// setup describes a deployment.
type setup struct {
	replicas int
	redis    localredis.Options
	// nodes are used in place of new ones. replicas must still say how many serve reads.
	nodes *localredis.Replicated
	// relayed puts a relay between the proxy and each node.
	relayed   bool
	configure func(*config.Config, *config.Master)
}

// deployment is Redis servers with a proxy in this process.
type deployment struct {
	t        testing.TB
	master   *localredis.Server
	replicas []*localredis.Server
	relays   map[*localredis.Server]*localredis.Relay
	feed     *scriptedFeed
	config   config.Config
	proxy    *proxy.Proxy
	addr     string
	stop     func()
}

func deploy(t testing.TB, s setup) *deployment {
	t.Helper()
	nodes := s.nodes
	if nodes == nil {
		nodes = redistest.ReplicatedWith(t, s.replicas, s.redis)
	}
	d := &deployment{t: t, master: nodes.Master, replicas: nodes.Replicas, relays: map[*localredis.Server]*localredis.Relay{}}
	if s.relayed {
		for _, server := range d.nodes() {
			d.relays[server] = redistest.Relay(t, server.Addr)
		}
	}
	d.feed = &scriptedFeed{changed: make(chan struct{}, 1)}
	d.feed.latest.Store(&topology.Snapshot{Password: config.Secret(s.redis.Password)})
	d.announce()
	d.start(s)
	d.waitForPool(s.replicas)
	return d
}

func (d *deployment) start(s setup) {
	d.config = config.Default()
	d.config.Proxy.Threads, d.config.RedisTLS = 2, s.redis.TLS
	master := config.DefaultMaster("test", d.master.Addr)
	// A loaded machine must not make a replica look late.
	master.Listen, master.MaxLag, master.HoldTimeout = []string{"127.0.0.1:0"}, redistest.Patience/4, redistest.Patience
	if s.configure != nil {
		s.configure(&d.config, &master)
	}
	d.config.Masters = []config.Master{master}
	var err error
	d.proxy, err = proxy.New(d.config, d.feed, slog.New(slog.NewTextHandler(d.t.Output(), nil)))
	must(d.t, err)
	d.addr = d.stats().Listen[0]
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- d.proxy.Run(ctx) }()
	d.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			d.t.Error(err)
		}
	})
	d.t.Cleanup(d.stop)
}

var must = redistest.Must

// reload applies the test's changes to d.config.
func (d *deployment) reload() {
	d.t.Helper()
	must(d.t, d.proxy.Reload(d.config))
}

func (d *deployment) nodes() []*localredis.Server {
	return append([]*localredis.Server{d.master}, d.replicas...)
}

func (d *deployment) addrOf(server *localredis.Server) string {
	if relay := d.relays[server]; relay != nil {
		return relay.Addr
	}
	return server.Addr
}

// announce tells the proxy that d.master is up, with d.replicas.
func (d *deployment) announce(changes ...func(*topology.Snapshot)) (seq uint64) {
	runID := redistest.Info(d.t, d.master, "run_id")
	return d.feed.publish(func(s *topology.Snapshot) {
		s.Master, s.State, s.Replicas = topology.Node{Addr: d.addrOf(d.master), RunID: runID}, topology.MasterUp, nil
		for _, replica := range d.replicas {
			s.Replicas = append(s.Replicas, topology.Node{Addr: d.addrOf(replica)})
		}
		for _, change := range changes {
			change(s)
		}
	})
}

func (d *deployment) setState(state topology.MasterState) {
	d.feed.publish(func(s *topology.Snapshot) { s.State = state })
	d.waitUntil("the proxy to follow the Sentinel", func(m traffic.Master) bool { return m.Writable == (state == topology.MasterUp) })
}

// killMaster kills it once the replicas have all its data.
func (d *deployment) killMaster() {
	redistest.WaitInSync(d.t, d.master, d.replicas...)
	d.master.Kill()
	d.setState(topology.MasterDown)
}

// promote makes the first replica the master, without telling the proxy.
func (d *deployment) promote() (former *localredis.Server) {
	former, d.master, d.replicas = d.master, d.replicas[0], d.replicas[1:]
	d.direct(d.master, "REPLICAOF NO ONE")
	for _, replica := range d.replicas {
		d.follow(replica)
	}
	return former
}

func (d *deployment) follow(server *localredis.Server) {
	host, port := localredis.HostPort(d.master.Addr)
	d.direct(server, "REPLICAOF "+host+" "+port)
}

func (d *deployment) failOver() {
	d.killMaster()
	d.promote()
	d.announce()
}

// crash replaces the master without waiting for its replicas.
func (d *deployment) crash() {
	d.master.Kill()
	d.setState(topology.MasterDown)
	d.promote()
	d.announce()
}

// switchOver takes the steps of a planned switchover.
func (d *deployment) switchOver() {
	settle := func(seq uint64) {
		redistest.WaitFor(d.t, "the proxy to settle", func() bool { return d.feed.settled.Load() >= seq })
	}
	settle(d.feed.publish(func(s *topology.Snapshot) { s.Hold = true }))
	redistest.WaitInSync(d.t, d.master, d.replicas...)
	formerID := redistest.Info(d.t, d.master, "run_id")
	former := d.promote()
	d.follow(former)
	d.replicas = append(d.replicas, former)
	settle(d.announce(func(s *topology.Snapshot) { s.HandedOverFrom = formerID }))
	d.feed.publish(func(s *topology.Snapshot) { s.Hold, s.HandedOverFrom = false, "" })
}

// direct runs a command on a node, past the proxy.
func (d *deployment) direct(server *localredis.Server, line string) string {
	d.t.Helper()
	var args []any
	for word := range strings.FieldsSeq(line) {
		args = append(args, word)
	}
	result, err := server.Client.Do(context.Background(), args...).Result()
	if err != nil && err.Error() != "redis: nil" {
		d.t.Fatalf("%s on %s: %v", line, server.Addr, err)
	}
	return fmt.Sprint(result)
}

func (d *deployment) onAll(line string) {
	for _, server := range d.nodes() {
		d.direct(server, line)
	}
}

// holdBack stops the replicas from applying writes while they go on serving reads.
func (d *deployment) holdBack() (release func()) {
	for _, replica := range d.replicas {
		d.direct(replica, "CLIENT PAUSE 600000 WRITE")
	}
	replicas := d.replicas
	return func() {
		for _, replica := range replicas {
			d.direct(replica, "CLIENT UNPAUSE")
		}
	}
}

func (d *deployment) stats() traffic.Master { return d.proxy.Stats().Masters[0] }

func (d *deployment) waitUntil(what string, condition func(traffic.Master) bool) {
	d.t.Helper()
	redistest.WaitFor(d.t, what, func() bool { return condition(d.stats()) })
}

func (d *deployment) waitForPool(size int) {
	d.t.Helper()
	d.waitUntil(fmt.Sprint("a pool of ", size), func(m traffic.Master) bool { return m.Writable && inPool(m) == size })
}

func inPool(m traffic.Master) (count int) {
	for _, replica := range m.Replicas {
		if replica.InPool {
			count++
		}
	}
	return count
}

func (d *deployment) waitForHeld(commands int) {
	d.t.Helper()
	d.waitUntil("commands to be held", func(m traffic.Master) bool { return m.Holding >= commands })
}

func (d *deployment) waitForInfo(server *localredis.Server, field string, want int) {
	d.t.Helper()
	redistest.WaitFor(d.t, fmt.Sprint(field, " to be ", want), func() bool { return d.info(server, field) == want })
}

func (d *deployment) info(server *localredis.Server, field string) int {
	n, _ := strconv.Atoi(redistest.Info(d.t, server, field))
	return n
}

// calls returns how often the servers have executed a command.
func (d *deployment) calls(command string, servers ...*localredis.Server) (total int) {
	for _, server := range servers {
		total += redistest.Calls(d.t, server, command)
	}
	return total
}

// waitForSplitting repeats a read until a replica serves it.
func (d *deployment) waitForSplitting(c *conn, line, want string) {
	d.t.Helper()
	command := strings.ToLower(strings.Fields(line)[0])
	before := d.calls(command, d.replicas...)
	redistest.WaitFor(d.t, "a replica to serve "+line, func() bool {
		c.expect(line, want)
		return d.calls(command, d.replicas...) > before
	})
}

// waitForBytes waits until the proxy holds commands that a frozen or stalled node has not answered.
func (d *deployment) waitForBytes() {
	redistest.WaitFor(d.t, "commands to be in flight", func() bool { return d.proxy.Stats().BufferedBytes > 0 })
}

func (d *deployment) waitForValue(server *localredis.Server, key, want string) {
	d.t.Helper()
	redistest.WaitFor(d.t, key+" to be "+want, func() bool { return d.direct(server, "GET "+key) == want })
}

// awaitAudits returns once the proxy has read the master's users and settings anew.
func (d *deployment) awaitAudits() {
	before := d.calls("acl|list", d.master)
	redistest.WaitFor(d.t, "two audits", func() bool { return d.calls("acl|list", d.master) >= before+2 })
}

// outwait is for timeouts, which are a matter of time alone.
func (d *deployment) outwait(since time.Time, wait time.Duration) {
	redistest.WaitFor(d.t, "the time to pass", func() bool { return time.Since(since) > wait })
}

func (d *deployment) fillList(key string, count int, value string) {
	for range count {
		d.direct(d.master, "RPUSH "+key+" "+value)
	}
	redistest.WaitInSync(d.t, d.master, d.replicas...)
}
