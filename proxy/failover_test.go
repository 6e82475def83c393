package proxy_test

import (
	"context"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

func TestCommandsAreHeldInOrderWhileReadsGoOn(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	writer, reader := d.connect(), d.connect()
	writer.expect("SET old v", "OK")
	d.waitForSplitting(reader, "GET old", "v")
	d.killMaster()
	writer.send("INCR n; GET n; MULTI; INCR n; EXEC; INCR n")
	d.waitForHeld(6)
	reader.expect("GET old; PING", "v; PONG")
	d.promote()
	d.announce()
	writer.await("1; 1; OK; QUEUED; [2]; 3")
}

func TestHoldingIsBoundedInTimeAndSize(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: func(c *config.Config, _ *config.Master) { c.Proxy.MaxHeld = 10 * config.KiB }})
	c := d.connect()
	c.expect("PING", "PONG")
	d.setState(topology.MasterDown)
	c.expect("SET k "+strings.Repeat("v", 20_000), "-MASTERDOWN no master is available and max_held…")
	d.config.Masters[0].HoldTimeout = 200 * time.Millisecond
	d.reload()
	c.expect("INCR n; GET n; MULTI; INCR n; EXEC", "-MASTERDOWN…; -MASTERDOWN…; OK; QUEUED; -MASTERDOWN…")
	c.expect("MULTI", "OK")
	d.setState(topology.MasterUp)
	c.expect("INCR n; EXEC; DBSIZE", "QUEUED; -MASTERDOWN…; 0")
}

func TestAWriteOnTheWireIsNeverSentAgain(t *testing.T) {
	t.Parallel()
	for lines, want := range map[string]string{
		"INCR n; GET other":                      "-UNCERTAIN…; nil",
		"GET n; INCR n":                          "-UNCERTAIN…; -UNCERTAIN…",
		"MULTI; INCR n; EXEC; ECHO end":          "OK; QUEUED; -UNCERTAIN…; end",
		`EVAL "return redis.call('INCR','n')" 0`: "-UNCERTAIN…",
	} {
		t.Run(lines, func(t *testing.T) {
			t.Parallel()
			d := deploy(t, setup{relayed: true})
			c, relay := d.connect(), d.relays[d.master]
			c.expect("EVAL 'return 1' 0", "1")
			relay.Stall(localredis.ToClient)
			c.send(lines)
			redistest.WaitFor(t, "the write to arrive", func() bool { return d.direct(d.master, "GET n") == "1" })
			relay.Disconnect()
			redistest.Heal(t, relay)
			c.await(want)
			c.expect("GET n", "1")
		})
	}
}

func TestAReadOnAFrozenMasterIsRetried(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: reads(config.ReadsMaster)})
	reader, writer := d.connect(), d.connect()
	reader.expect("SET k v", "OK")
	writer.expect("PING", "PONG")
	redistest.WaitInSync(t, d.master, d.replicas...)
	d.master.Freeze()
	reader.send("GET k")
	writer.send("INCR n")
	d.waitUntil("the read to be sent", func(m traffic.Master) bool { return m.MasterReads[traffic.ReadMode] == 1 })
	d.promote()
	d.announce()
	reader.await("v")
	if reply := show(writer.receive()); reply != "1" && !strings.HasPrefix(reply, "-UNCERTAIN") {
		t.Errorf("the write got %s", reply)
	}
}

func TestADemotedMastersRefusalsAreNotSeen(t *testing.T) {
	t.Parallel()
	for lines, want := range map[string]string{
		"SET k new; GET k; INCR n":             "OK; new; 1",
		"MULTI; INCR a; INCR b; EXEC; GET a":   "OK; QUEUED; QUEUED; [1 1]; 1",
		"SET k new; MULTI; GET k; EXEC; GET k": "OK; OK; QUEUED; [new]; new",
		// The publish took effect, so the write can no longer go before it.
		"SET k new; PUBLISH c x; GET k": "-READONLY…; 0; old",
	} {
		t.Run(lines, func(t *testing.T) {
			t.Parallel()
			d := deploy(t, setup{replicas: 1, relayed: true, configure: reads(config.ReadsMaster)})
			c, relay := d.connect(), d.relays[d.master]
			c.expect("SET k old", "OK")
			redistest.WaitInSync(t, d.master, d.replicas...)
			// With the relay stalled, the proxy cannot see the demotion before the commands do.
			relay.Stall(localredis.ToClient)
			former := d.promote()
			d.follow(former)
			c.send(lines)
			redistest.WaitFor(t, "the refusal", func() bool { return d.info(former, "total_error_replies") > 0 && d.refusedWrites(former) })
			redistest.Heal(t, relay)
			d.waitUntil("the proxy to sort it out", func(m traffic.Master) bool { return m.Retried > 0 || m.Latency[traffic.Local].Count() > 0 })
			if d.feed.suspects.Load() == 0 {
				t.Error("the Sentinel was not told")
			}
			d.announce()
			c.await(want)
		})
	}
}

func (d *deployment) refusedWrites(server *localredis.Server) bool {
	stats, err := server.Info(context.Background(), "errorstats")
	return err == nil && stats["errorstat_READONLY"] != ""
}

func TestAScriptIsNotRepeatedForItsErrorText(t *testing.T) {
	t.Parallel()
	c := deploy(t, setup{}).connect()
	c.expect(`EVAL "redis.call('INCR','n') return redis.error_reply('READONLY made up')" 0; GET n`, "-READONLY made up; 1")
}

func TestAMasterThatRestartsGetsNothingUnannounced(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	c := d.connect()
	c.expect("SET n 10", "OK")
	redistest.WaitInSync(t, d.master, d.replicas...)
	former := d.promote()
	must(t, former.Wipe())
	redistest.Restart(t, former)
	d.waitUntil("the proxy to notice another process", func(m traffic.Master) bool { return !m.Writable })
	c.send("INCR n")
	d.waitForHeld(1)
	d.announce()
	c.await("11")
	if keys := d.direct(former, "DBSIZE"); keys != "0" {
		t.Errorf("the restarted node has %s keys", keys)
	}
}

func TestAClientThatLeavesHasNothingRunInItsName(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	blocked, held, other := d.connect(), d.connect(), d.connect()
	blocked.send("BLPOP q 0; INCR n")
	d.waitForInfo(d.master, "blocked_clients", 1)
	blocked.redis.Close()
	d.waitForInfo(d.master, "blocked_clients", 0)

	held.expect("PING", "PONG")
	d.killMaster()
	held.send("INCR n")
	d.waitForHeld(1)
	held.redis.Close()
	d.waitUntil("the client to be gone", func(m traffic.Master) bool { return m.Clients == 1 })
	d.promote()
	d.announce()
	other.expect("LPUSH q x; LLEN q; GETEX n", "1; 1; nil")
}

func TestCommandsSentJustBeforeClosingStillRun(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	c := d.connect()
	c.send(times(3000, "INCR n"))
	must(t, c.socket.(*net.TCPConn).CloseWrite())
	for range 2999 {
		c.receive()
	}
	c.await("3000")
	c.awaitClose()
}

func TestSwitchoverUnderLoadLosesAndDoublesNothing(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	subscriber := d.connect()
	subscriber.expect("SUBSCRIBE c", "[subscribe c 1]")
	loads := map[string]func() int{
		"plain":  d.load("INCR plain; GET plain", succeeds),
		"whole":  d.load("MULTI; INCR whole; EXEC", succeeds),
		"pinned": d.load("MULTI; SELECT 0; INCR pinned; EXEC", succeeds),
		"script": d.load(`EVAL "return redis.call('INCR','script')" 0`, succeeds),
		"sent":   d.load("INCR sent; PUBLISH c x", succeeds),
		"popped": d.load("LPUSH q x; BLPOP q 0; INCR popped", succeeds),
	}
	for range 3 {
		before := d.calls("publish", d.master)
		redistest.WaitFor(t, "load", func() bool { return d.calls("publish", d.master) > before+20 })
		d.switchOver()
		d.waitForPool(2)
	}
	c := d.connect()
	for key, stop := range loads {
		if rounds, counted := stop(), atoi(t, c.do("GET "+key)); rounds != counted {
			t.Errorf("%s: %d were acknowledged and %d counted", key, rounds, counted)
		}
	}
	c.expect("PUBLISH c end; LLEN q", "1; 0")
	subscriber.await(times(loads["sent"](), "[message c x]") + "; [message c end]")
}

func TestNothingIsServedWithoutALease(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	reader, writer := d.connect(), d.connect()
	d.waitForSplitting(reader, "GET k", "nil")
	writer.expect("PING", "PONG")
	d.config.Masters[0].RequireMajority = true
	d.reload()
	reader.send("GET k")
	writer.send("INCR n")
	d.waitForHeld(2)
	d.announce(func(s *topology.Snapshot) { s.Lease = time.Now().Add(redistest.Patience) })
	reader.await("nil")
	writer.await("1")
}

func TestWriteAcksHoldTheReplyNotOthersReads(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2, configure: func(_ *config.Config, m *config.Master) { m.WriteAcks = 2 }})
	writer, reader := d.connect(), d.connect()
	writer.expect("SET k 1", "OK")
	for _, replica := range d.replicas {
		if value := d.direct(replica, "GET k"); value != "1" {
			t.Fatalf("an acknowledged write is %s on a replica", value)
		}
	}
	answered := d.stats().Latency[traffic.ToMaster].Count()
	d.direct(d.replicas[1], "CLIENT PAUSE 600000 WRITE")
	writer.send("SET k 2")
	redistest.WaitFor(t, "one replica to have it", func() bool { return d.direct(d.replicas[0], "GET k") == "2" })
	d.waitForSplitting(reader, "GET untouched", "nil")
	if now := d.stats(); now.Latency[traffic.ToMaster].Count()-answered != now.MasterReads[traffic.RecentWrite] {
		t.Error("the write was acknowledged by one replica")
	}
	d.direct(d.replicas[1], "CLIENT UNPAUSE")
	writer.await("OK")

	release := d.holdBack()
	writer.send("SET k 3")
	redistest.WaitFor(t, "the write to execute", func() bool { return d.direct(d.master, "GET k") == "3" })
	d.master.Kill()
	release()
	d.promote()
	d.announce()
	d.waitForPool(1)
	// The one replica that is left cannot give two acknowledgements.
	d.config.Masters[0].HoldTimeout = 200 * time.Millisecond
	d.reload()
	writer.await("-UNCERTAIN the master executed…")
	writer.expect("SET k 4", "-UNCERTAIN the master executed…")
}
