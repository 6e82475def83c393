package proxy_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

func TestMasterModeSplitsNothing(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: reads(config.ReadsMaster)})
	d.connect().expect(times(100, "GET k"), times(100, "nil"))
	if served := d.calls("get", d.master); served != 100 {
		t.Errorf("the master served %d of 100", served)
	}
}

func TestNoReadIsStaleWhileReplicasAreHeldBack(t *testing.T) {
	forModes(t, func(t *testing.T, mode config.ReadMode) {
		d := deploy(t, setup{replicas: 3, configure: reads(mode)})
		a, b := d.connect(), d.connect()
		for round := range 2 {
			d.waitForSplitting(b, "GET untouched", "nil")
			release := d.holdBack()
			for i, write := range []string{"SET k %d", "MSET j 0 k %d", "EVAL \"redis.call('SET', 'k', %d)\" 0", "MULTI; SET k %d; EXEC"} {
				value := 10*round + i
				a.doAll(fmt.Sprintf(write, value))
				b.expect("GET k; MGET nokey k; EVAL_RO \"return redis.call('GET', 'k')\" 0", fmt.Sprintf("%d; [nil %[1]d]; %[1]d", value))
			}
			a.expect("FLUSHALL", "OK")
			b.expect("DBSIZE; EXISTS k", "0; 0")
			if pool := inPool(d.stats()); pool != len(d.replicas) {
				t.Fatalf("only %d replicas stayed in the pool, so the test proves nothing", pool)
			}
			release()
			d.failOver()
			d.waitForPool(len(d.replicas))
		}
	}, config.ReadsOwnWrites, config.ReadsAllWrites)
}

func TestAllWritesSeesWritesMadeElsewhere(t *testing.T) {
	forModes(t, func(t *testing.T, mode config.ReadMode) {
		d := deploy(t, setup{replicas: 1, configure: reads(mode)})
		c := d.connect()
		d.waitForSplitting(c, "GET k", "nil")
		d.holdBack()
		d.direct(d.master, "SET k v")
		c.expect("GET k", map[config.ReadMode]string{config.ReadsAllWrites: "v", config.ReadsOwnWrites: "nil"}[mode])
	}, config.ReadsOwnWrites, config.ReadsAllWrites)
}

func TestUntouchedKeysStayOnReplicasUnderWrites(t *testing.T) {
	forModes(t, func(t *testing.T, mode config.ReadMode) {
		d := deploy(t, setup{replicas: 2, configure: reads(mode)})
		c := d.connect()
		d.waitForSplitting(c, "GET cold", "nil")
		stop := d.load("INCR hot", succeeds)
		// Under all-writes, a machine too busy to replicate in time rightly sends reads to the master.
		redistest.WaitFor(t, "replicas to serve nine reads in ten", func() bool {
			before := d.calls("get", d.replicas...)
			for i := range 100 {
				c.expect(fmt.Sprint("GET cold", i), "nil")
			}
			return d.calls("get", d.replicas...)-before >= 90
		})
		if stop() == 0 {
			t.Error("nothing was written")
		}
	}, config.ReadsOwnWrites, config.ReadsAllWrites)
}

func TestAPipelineKeepsItsOrder(t *testing.T) {
	forModes(t, func(t *testing.T, mode config.ReadMode) {
		d := deploy(t, setup{replicas: 1, relayed: true, configure: reads(mode)})
		c := d.connect()
		d.waitForSplitting(c, "GET k", "nil")
		const pipeline, want = "GET k; SET k 1; GET k; DEL k; GET k", "nil; OK; 1; 1; nil"
		d.relays[d.replicas[0]].Delay(localredis.ToServer, 100*time.Millisecond)
		c.expect(pipeline, want)
		redistest.Heal(t, d.relays[d.replicas[0]])
		redistest.WaitInSync(t, d.master, d.replicas...)
		d.waitForSplitting(c, "GET k", "nil")
		d.holdBack()
		c.expect(pipeline, want)
	}, config.ReadsOwnWrites, config.ReadsAllWrites, config.ReadsStaleOK)
}

func TestOneBusyConnectionStillSplits(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	c := d.connect()
	d.waitForSplitting(c, "GET cold", "nil")
	before := d.calls("get", d.replicas...)
	var pipeline []string
	for i := range 200 {
		pipeline = append(pipeline, fmt.Sprint("SET hot 1; GET cold", i))
	}
	c.expect(strings.Join(pipeline, "; "), times(200, "OK; nil"))
	if served := d.calls("get", d.replicas...) - before; served < 190 {
		t.Errorf("the replica served %d of 200 reads", served)
	}
}

func TestCommandsAreRoutedByWhatTheyDo(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, redis: args("--rename-command", "LLEN", "NEWREAD")})
	c := d.connect()
	c.expect("GEOADD g 1 1 m; RPUSH l 1; SET s 1; XADD x 1-1 f v; XGROUP CREATE x grp 0; PFADD p 1", "1; 1; OK; 1-1; OK; 1")
	for line, want := range map[string]string{
		"GEORADIUS_RO g 1 1 1 km": "[m]", "SORT_RO l": "[1]", "BITFIELD_RO s GET u1 0": "[0]", "EVAL_RO 'return 1' 0": "1",
		"XREAD STREAMS x 0": "[[x…", "ZUNION 1 g": "[m]", "DBSIZE": "5",
	} {
		d.waitForSplitting(c, line, want)
	}
	// A command that is in no table may do anything, so it runs on the master.
	d.connect().expect("NEWREAD l", "1")
	if d.calls("llen", d.master) != 1 {
		t.Error("an unknown command did not run on the master")
	}
	for _, line := range []string{
		"GEORADIUS g 1 1 1 km", "SORT l", "BITFIELD s GET u1 0", "GETEX s", "XREADGROUP GROUP grp c STREAMS x >",
		"EVAL 'return 1' 0", "TOUCH s", "PFCOUNT p", "SCAN 0",
	} {
		if reply, name := c.do(line), strings.ToLower(strings.Fields(line)[0]); !succeeds(reply) || d.calls(name, d.master) != 1 {
			t.Errorf("%s gave %s and did not run on the master", line, reply)
		}
	}
}

func TestAReplicaThatFailsCostsNoError(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2, configure: func(_ *config.Config, m *config.Master) { m.MaxLag = time.Second }})
	c := d.connect()
	c.expect("SET k v", "OK")
	stop := d.load(times(8, "GET k"), is("v"))
	victim := d.replicas[0]
	serveAgain := func() {
		before := d.calls("get", victim)
		redistest.WaitFor(t, "the replica to serve", func() bool { return d.calls("get", victim) > before })
	}
	leave := func() {
		d.waitUntil("the replica to leave", func(m traffic.Master) bool {
			return !strings.Contains(fmt.Sprint(m.Replicas), "{"+victim.Addr+" true")
		})
	}
	for _, stale := range []string{"yes", "no"} {
		serveAgain()
		d.direct(victim, "CONFIG SET replica-serve-stale-data "+stale)
		d.direct(d.master, "CONFIG SET repl-diskless-sync-delay 600")
		d.direct(victim, "REPLICAOF NO ONE")
		d.follow(victim)
		leave()
		d.direct(d.master, "CONFIG SET repl-diskless-sync-delay 0")
	}
	serveAgain()
	victim.Freeze()
	leave()
	victim.Thaw()
	serveAgain()

	// It comes back empty, answers PING, and must not be read from before it has synced.
	d.direct(d.master, "CONFIG SET repl-diskless-sync-delay 600")
	must(t, victim.Wipe())
	redistest.Restart(t, victim)
	d.waitUntil("the proxy to see the empty replica", func(m traffic.Master) bool { return len(m.Replicas) == 2 && inPool(m) == 1 })
	c.expect(times(200, "GET k"), times(200, "v"))
	d.direct(d.master, "CONFIG SET repl-diskless-sync-delay 0")
	serveAgain()

	for _, replica := range d.replicas {
		replica.Kill()
	}
	c.expect(times(200, "GET k"), times(200, "v"))
	if stop() == 0 {
		t.Error("no load ran")
	}
}

func TestALaggingReplicaLeavesAndReturns(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: func(_ *config.Config, m *config.Master) {
		m.Reads, m.MaxLag = config.ReadsStaleOK, 500*time.Millisecond
	}})
	c := d.connect()
	release := d.holdBack()
	d.direct(d.master, "SET k v")
	d.waitForPool(0)
	c.expect("GET k", "v")
	release()
	d.waitForSplitting(c, "GET k", "v")
}

func TestASlowReplicaIsAvoided(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2, relayed: true})
	c, slow := d.connect(), d.replicas[0]
	share := func() int {
		before := d.calls("get", slow)
		c.expect(times(100, "GET k"), times(100, "nil"))
		return d.calls("get", slow) - before
	}
	d.relays[slow].Delay(localredis.ToClient, 100*time.Millisecond)
	redistest.WaitFor(t, "the slow replica to be avoided", func() bool { return share() == 0 && inPool(d.stats()) == 2 })
	redistest.Heal(t, d.relays[slow])
	redistest.WaitFor(t, "it to get reads again", func() bool { return share() > 0 })
}

func TestReadsPreferTheOwnZone(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	near, far := d.replicas[0], d.replicas[1]
	d.stop()
	d.start(setup{configure: func(c *config.Config, m *config.Master) {
		c.Proxy.Zone, m.Zones = "a", map[string][]string{"a": {near.Addr, d.master.Addr}, "b": {far.Addr}}
	}})
	c := d.connect()
	servesAll := func(servers ...*localredis.Server) {
		t.Helper()
		redistest.WaitFor(t, "the preferred nodes to serve all reads", func() bool {
			before := d.calls("get", servers...)
			c.expect(times(100, "GET k"), times(100, "nil"))
			return d.calls("get", servers...)-before == 100
		})
	}
	servesAll(near)
	near.Kill()
	servesAll(far)
	d.config.Masters[0].ReadFromMaster = true
	d.reload()
	servesAll(d.master)
}

func TestScansAreCompleteAcrossConnectionsAndFailover(t *testing.T) {
	t.Parallel()
	for scan, fill := range map[string]string{"SCAN": "SET m%d 1", "HSCAN c": "HSET c m%d 1", "SSCAN c": "SADD c m%d", "ZSCAN c": "ZADD c 1 m%d"} {
		t.Run(scan, func(t *testing.T) {
			t.Parallel()
			d := deploy(t, setup{replicas: 2})
			conns := []*conn{d.connect(), d.connect()}
			missing := map[string]bool{}
			for i := range 1000 {
				conns[0].do(fmt.Sprintf(fill, i))
				missing[fmt.Sprint("m", i)] = true
			}
			for step, cursor := 0, "0"; step == 0 || cursor != "0"; step++ {
				if step == 30 {
					d.failOver()
				}
				conns[step%2].send(scan + " " + cursor + " COUNT 10")
				reply := conns[step%2].receive().Elements()
				cursor = show(reply[0])
				if atoi(t, cursor) >= 1<<53 {
					t.Fatalf("cursor %s is too large for JavaScript", cursor)
				}
				for _, element := range reply[1].Elements() {
					delete(missing, show(element))
				}
			}
			if len(missing) > 0 || len(d.replicas) != 1 {
				t.Errorf("%d elements were skipped", len(missing))
			}
		})
	}
}

func TestAWriteFromBeforeAReplicaJoinedIsStillSeen(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	replicas := d.replicas
	release := d.holdBack()
	d.replicas = nil
	d.announce()
	d.waitUntil("the replica to be forgotten", func(m traffic.Master) bool { return len(m.Replicas) == 0 })
	blocked, c := d.connect(), d.connect()
	blocked.send("BLPOP never 0")
	d.waitForInfo(d.master, "blocked_clients", 1)
	c.expect("SET k v", "OK")
	d.replicas = replicas
	d.announce()
	d.waitForPool(1)
	c.expect("GET k", "v")
	release()
	d.waitForSplitting(c, "GET k", "v")
}
