package proxy_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

// expectAsDirect sends commands to the master and through the proxy, and compares the replies.
func (d *deployment) expectAsDirect(lines string) {
	d.t.Helper()
	direct, proxied := d.connectToMaster(), d.connect()
	for line := range strings.SplitSeq(lines, "; ") {
		proxied.expect(line, direct.do(line))
	}
}

func TestWaitAOFClaimsNoWriteThatIsNotOnDisk(t *testing.T) {
	t.Parallel()
	for _, fsync := range []string{"no", "always"} {
		d := deploy(t, setup{redis: args("--appendonly", "yes", "--appendfsync", fsync)})
		d.expectAsDirect("SET k v; WAITAOF 1 0 100")
		if fsync == "always" {
			d.expectAsDirect("ACL SETUSER app on >pw ~* &* +@all -@dangerous; AUTH app pw; SET k v; WAITAOF 1 0 100")
		}
	}
}

func TestWaitInAScriptCoversTheCallersWrite(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	d.holdBack()
	d.expectAsDirect(`SET k v; EVAL "return redis.pcall('WAIT', 1, 0)" 0`)
	d.expectAsDirect("SET k v; SUBSCRIBE c; MULTI")
}

func TestStaleOKSeesItsOwnPipeline(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2, configure: reads(config.ReadsStaleOK)})
	d.waitForSplitting(d.connect(), "GET k", "nil")
	d.holdBack()
	for i, between := range []string{times(15, "GET other"), "SELECT 0", times(2000, "GET other")} {
		c := d.connect()
		c.send(fmt.Sprintf("SET k %d; %s; GET k", i, between))
		for range strings.SplitSeq("SET; "+between, "; ") {
			c.receive()
		}
		c.await(fmt.Sprint(i))
	}
	d.connect().expect("GET k", "nil")
}

func linearizable(_ *config.Config, m *config.Master) {
	m.Reads, m.WriteAcks, m.RequireMajority = config.ReadsAllWrites, 1, true
}

func TestLinearizableRepliesRevealNoWriteThatIsUndone(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	d.stop()
	d.feed.publish(func(s *topology.Snapshot) { s.Lease = time.Now().Add(time.Hour) })
	d.start(setup{configure: linearizable})
	d.connect().expect("SET a 1; RPUSH q item; SET n 1; SET w 1; XADD x 1-1 f v", "OK; 1; OK; OK; 1-1")
	calls := map[string]string{
		"RENAME a b": "OK", "BLPOP q 0.01": "[q item]", "INCR n": "2", "OBJECT ENCODING w": "int", "XINFO GROUPS x": "[]",
	}
	redistest.WaitInSync(t, d.master, d.replicas...)
	for _, replica := range d.replicas {
		d.direct(replica, "REPLICAOF NO ONE")
	}
	d.direct(d.master, "DEL a q w x")
	d.direct(d.master, "SET n text")
	conns := map[string]*conn{}
	for call := range calls {
		conns[call] = d.connect()
		conns[call].send(call)
	}
	redistest.WaitFor(t, "the old master to have answered", func() bool {
		return redistest.Calls(t, d.master, "rename", "blpop", "incr", "object|encoding", "xinfo|groups") == len(calls) &&
			d.info(d.master, "blocked_clients") == 0
	})
	d.connect().expect("PING", "PONG")
	d.promote()
	d.announce()
	for call, want := range calls {
		conns[call].await(want)
	}
}

func (d *deployment) makeReplicasWritable() {
	d.onAll("CONFIG SET replica-read-only no")
	d.stop()
	d.start(setup{})
}

func TestAWritableNodeThatWasDemotedAcknowledgesNothing(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, relayed: true})
	d.makeReplicasWritable()
	c := d.connect()
	c.expect("SET k before", "OK")
	redistest.WaitInSync(t, d.master, d.replicas...)
	// The proxy hears nothing of the switchover, and the write reaches the node just after it.
	relay := d.relays[d.master]
	relay.Stall(localredis.Both)
	c.send("SET k after")
	d.waitForBytes()
	former := d.promote()
	d.follow(former)
	redistest.Heal(t, relay)
	d.waitUntil("the proxy to notice", func(m traffic.Master) bool { return !m.Writable })
	d.announce(func(s *topology.Snapshot) { s.HandedOverFrom = redistest.Info(t, former, "run_id") })
	if reply, stored := show(c.receive()), d.direct(d.master, "GET k"); !strings.HasPrefix(reply, "-UNCERTAIN") && stored != "after" {
		t.Errorf("the write got %s, and the master has %q", reply, stored)
	}
}

func TestWritableReplicasCostASwitchoverNoError(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	d.makeReplicasWritable()
	stop := d.load("INCR n", succeeds)
	for range 3 {
		before := d.calls("incr", d.master)
		redistest.WaitFor(t, "writes", func() bool { return d.calls("incr", d.master) > before+5 })
		d.switchOver()
	}
	if rounds := stop(); d.direct(d.master, "GET n") != fmt.Sprint(rounds) {
		t.Errorf("%d writes were acknowledged, and the master has %s", rounds, d.direct(d.master, "GET n"))
	}
}

func TestASubscriberThatRedisDropsIsClosed(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{redis: args("--client-output-buffer-limit", "pubsub", "1mb", "0", "0")})
	subscriber := d.connect()
	subscriber.expect("SUBSCRIBE news", "[subscribe news 1]")
	d.connect().expect(`EVAL "for i = 1, 4000 do redis.call('PUBLISH', 'news', string.rep('x', 1000)) end" 0`, "nil")
	subscriber.awaitClose()
}

func TestAReadAfterAnAnnouncementSeesTheWrite(t *testing.T) {
	forModes(t, func(t *testing.T, mode config.ReadMode) {
		for listen, announced := range map[string]string{
			"HELLO 3; CLIENT TRACKING ON BCAST": ">invalidate [k]",
			"SUBSCRIBE __keyspace@0__:k":        "[message __keyspace@0__:k set]",
			"PSUBSCRIBE __keyevent@*":           "[pmessage __keyevent@* __keyevent@0__:set k]",
		} {
			d := deploy(t, setup{replicas: 1, redis: args("--notify-keyspace-events", "KE$"), configure: reads(mode)})
			listener, reader := d.connect(), d.connect()
			listener.doEach(listen)
			d.waitForSplitting(reader, "GET k", "nil")
			d.holdBack()
			d.direct(d.master, "SET k new")
			listener.await(announced)
			reader.expect("GET k", "new")
		}
	}, config.ReadsOwnWrites, config.ReadsStaleOK)
}

func TestIdleLinksOutlastTheNodesTimeout(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, redis: args("--timeout", "1")})
	listener, tracker, watcher, opener := d.connect(), d.connect(), d.connect(), d.connect()
	id := listener.do("CLIENT ID")
	listener.expect("SUBSCRIBE __redis__:invalidate", "[subscribe __redis__:invalidate 1]")
	tracker.expect("CLIENT TRACKING ON REDIRECT "+id+"; GET tracked", "OK; nil")
	watcher.expect("WATCH w", "OK")
	opener.expect("MULTI; INCR n", "OK; QUEUED")
	// A connection that is opened now and says nothing is closed after all those would have been.
	d.connectToMaster().awaitClose()
	d.connectToMaster().awaitClose()
	watcher.expect("MULTI; SET tracked 1; EXEC", "OK; QUEUED; [OK]")
	opener.expect("EXEC", "[1]")
	listener.await("[message __redis__:invalidate [tracked]]")
}

func TestABlockedStreamReadSkipsNothing(t *testing.T) {
	t.Parallel()
	ids := []string{"$"}
	if release := redistest.Version(t); release.AtLeast(7, 4) || release.ValkeyAtLeast(8, 1) {
		ids = append(ids, "+")
	}
	for _, id := range ids {
		d := deploy(t, setup{replicas: 1})
		d.onAll("ACL SETUSER blind on >pw ~* +xread")
		reader, blind := d.connect(), d.connect()
		reader.send("XREAD BLOCK 0 STREAMS s " + id)
		blind.expect("AUTH blind pw; XREAD BLOCK 0 STREAMS s "+id, "OK")
		d.waitForInfo(d.master, "blocked_clients", 2)
		d.killMaster()
		d.promote()
		d.direct(d.master, "XADD s 1-1 f v")
		d.direct(d.master, "XADD s 2-2 f v")
		d.announce()
		reader.await("[[s [[1-1 [f v]] [2-2 [f v]]]]]")
		blind.awaitClose()
	}
}

func TestAPublishFindsASubscriptionThatWasSentBeforeIt(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	client := redis.NewClient(&redis.Options{Addr: d.addr})
	defer client.Close()
	for i := range 200 {
		channel := fmt.Sprint("channel", i)
		subscription := client.Subscribe(t.Context(), channel)
		if receivers, err := client.Publish(t.Context(), channel, "m").Result(); receivers != 1 {
			t.Fatalf("message %d reached %d subscribers (%v)", i, receivers, err)
		}
		must(t, subscription.Close())
	}
}

func TestASubscriptionThatIsStuckDelaysNoPublisher(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	stuck := d.connect()
	stuck.send("BLPOP q 0; SUBSCRIBE news")
	d.waitForInfo(d.master, "blocked_clients", 1)
	d.connect().expect("PUBLISH news m; SUBSCRIBE news", "0; [subscribe news 1]")
}
