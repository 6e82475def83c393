package proxy_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

func withCache(c *config.Config, m *config.Master) {
	oneLoop(c, m)
	m.Cache = 8 * config.MiB
}

// heat repeats a read until the cache answers it. Every reply must be the one given.
func (d *deployment) heat(c *conn, line, want string) {
	d.t.Helper()
	redistest.WaitFor(d.t, "a hit for "+line, func() bool {
		before := d.stats().CacheHits
		c.expect(times(8, line), times(8, want))
		return d.stats().CacheHits > before
	})
}

func TestAWriteThroughTheProxyShowsAtOnceInTheCache(t *testing.T) {
	t.Parallel()
	for _, replicas := range []int{0, 2} {
		d := deploy(t, setup{replicas: replicas, configure: func(c *config.Config, m *config.Master) { m.Cache, c.Proxy.Threads = config.MiB, 2 }})
		writer, reader := d.connect(), d.connect()
		d.heat(reader, "MGET other k", "[nil nil]")
		for i, write := range []string{"SET k 0", "INCR k", `EVAL "redis.call('INCR','k')" 0`, "MULTI; INCR k; EXEC", "SET new 4; RENAME new k"} {
			writer.doEach(write)
			d.heat(reader, "MGET other k", fmt.Sprintf("[nil %d]", i))
		}
		reader.expect("MGET other k; SET other 1; MGET other k; FLUSHALL; MGET other k", "[nil 4]; OK; [1 4]; OK; [nil nil]")
	}
}

func TestAHotKeyHardlyReachesTheNodes(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2, configure: withCache})
	c := d.connect()
	c.expect("SET k v", "OK")
	d.heat(c, "GET k", "v")
	before := d.calls("get", d.nodes()...)
	const rounds, depth = 300, 20
	for range rounds {
		// A fetch must not disturb the writes around it.
		c.expect("SET a 1; "+times(depth, "GET k")+"; SET b 1", "OK; "+times(depth, "v")+"; OK")
	}
	if reached := d.calls("get", d.nodes()...) - before; reached > rounds*depth/10 {
		t.Errorf("%d reads reached the nodes", reached)
	}
}

func TestAnotherWriteShowsInTheCacheWithinMaxLag(t *testing.T) {
	t.Parallel()
	const maxLag = 600 * time.Millisecond
	d := deploy(t, setup{replicas: 1, configure: func(c *config.Config, m *config.Master) {
		withCache(c, m)
		m.MaxLag = maxLag
	}})
	c := d.connect()
	d.heat(c, "GET k", "nil")
	// The replica goes on being read while it falls behind, which must count towards an entry's age.
	defer d.holdBack()()
	d.direct(d.master, "SET k new")
	for written := time.Now(); ; {
		if asked := time.Now(); c.do("GET k") == "new" {
			break
		} else if asked.Sub(written) > maxLag {
			t.Fatalf("%v after the write it is still not seen", asked.Sub(written))
		}
	}
}

func TestTheCacheServesNothingThatHasExpired(t *testing.T) {
	t.Parallel()
	type shape struct{ expire, read, alive string }
	shapes := []shape{
		{"PEXPIREAT k %d", "GET k", "v"}, {"PEXPIREAT k %d", "MGET none k", "[nil v]"},
		{"PEXPIREAT h %d", "HGETALL h", "[f v]"}, {"PEXPIREAT h %d", "HGET h f", "v"},
	}
	d := deploy(t, setup{replicas: 1, configure: withCache})
	c := d.connect()
	if !strings.HasPrefix(c.do("HPTTL none FIELDS 1 f"), "-") {
		shapes = append(shapes, shape{"HPEXPIREAT h %d FIELDS 1 f", "HGETALL h", "[f v]"}, shape{"HPEXPIREAT h %d FIELDS 1 f", "HMGET h none f", "[nil v]"})
	}
	for _, s := range shapes {
		redistest.WaitFor(t, "hits for "+s.read+" until its end", func() bool {
			c.do("DEL h")
			c.expect("SET k v; HSET h f v", "OK; 1")
			end := time.Now().Add(400 * time.Millisecond).UnixMilli()
			c.do(fmt.Sprintf(s.expire, end))
			for before := d.stats().CacheHits; ; {
				hits := d.stats().CacheHits
				if asked := time.Now().UnixMilli(); c.do(s.read) != s.alive {
					return hits > before
				} else if asked > end {
					t.Fatalf("%s was served %d ms after %s; by the cache: %t", s.read, asked-end, s.expire, d.stats().CacheHits > hits)
				}
			}
		})
	}
}

func TestTheCacheKeepsUsersDatabasesAndProtocolsApart(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: withCache})
	d.onAll("ACL SETUSER app on >p ~* +@all")
	d.onAll("ACL SETUSER guest on >p ~public +@all")
	admin, app, guest, elsewhere, modern := d.connect(), d.connect(), d.connect(), d.connect(), d.connect()
	admin.expect("ZADD z 1.5 m", "1")
	app.expect("AUTH app p", "OK")
	guest.expect("AUTH guest p", "OK")
	elsewhere.expect("SELECT 1", "OK")
	modern.do("HELLO 3 AUTH app p")
	d.heat(app, "ZSCORE z m", "1.5")
	guest.expect(times(10, "ZSCORE z m"), times(10, "-NOPERM…"))
	elsewhere.expect("ZSCORE z m", "nil")
	if modern.send("ZSCORE z m"); string(modern.receive()) != ",1.5\r\n" {
		t.Error("a RESP3 client got another's reply")
	}
	app.expect("MULTI; ZSCORE z m; EXEC", "OK; QUEUED; [1.5]")
	d.heat(app, "ZSCORE z m", "1.5")
	admin.expect("ACL SETUSER app resetkeys", "OK")
	app.expect("ZSCORE z m", "-NOPERM…")
}

func TestAUserWhoMayNotAskForExpiryGetsNoCache(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: withCache})
	d.onAll("ACL SETUSER app on >p ~* +@all -pttl")
	c := d.connect()
	c.expect("AUTH app p", "OK")
	redistest.WaitFor(t, "a fetch", func() bool { return c.do("GET k") == "nil" && d.stats().CacheFetches > 0 })
	for i := range 200 {
		c.expect("GET "+strconv.Itoa(i/10), "nil")
	}
	if stats := d.stats(); stats.CacheHits > 0 || stats.CacheFetches > 3 {
		t.Errorf("%d hits and %d fetches", stats.CacheHits, stats.CacheFetches)
	}
}

func TestTheCacheForgetsWhatAFailoverLoses(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: withCache})
	c := d.connect()
	d.relayReplication().Stall(localredis.ToClient)
	c.expect("SET k lost", "OK")
	d.heat(c, "GET k", "lost")
	d.crash()
	c.expect("SET other 1; GET k", "OK; nil")
}

func TestTheCacheIsOffWhereEveryWriteMustShow(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: withCache})
	c := d.connect()
	d.heat(c, "GET k", "nil")
	for i, mode := range []config.ReadMode{config.ReadsAllWrites, config.ReadsMaster} {
		d.config.Masters[0].Reads = mode
		d.reload()
		d.direct(d.master, "INCR k")
		before := d.stats().CacheHits
		for range 100 {
			c.expect("GET k", strconv.Itoa(i+1))
		}
		if stats := d.stats(); stats.CacheHits > before || stats.CacheBytes > 0 {
			t.Errorf("under %s: %d hits, and %d bytes", mode, stats.CacheHits-before, stats.CacheBytes)
		}
	}
}

func TestAHitKeepsItsKeyAlive(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: withCache, redis: args("--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")})
	c := d.connect()
	c.expect("SET k v", "OK")
	d.heat(c, "GET k", "v")
	touches, hits := d.calls("touch", d.master), d.stats().CacheHits
	misses := func() uint64 { return d.stats().Latency[traffic.ToReplica].Count() }
	redistest.WaitFor(t, "a TOUCH after nothing but hits", func() bool {
		before := misses()
		c.expect("SET a 1; GET k; SET b 1", "OK; v; OK")
		if misses() > before {
			touches = d.calls("touch", d.master) + 1
		}
		return d.calls("touch", d.master) > touches+1 && d.stats().CacheHits > hits
	})
}

func TestScriptsThatDeclareTheirKeysLeaveOtherReadsOnReplicas(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: func(_ *config.Config, m *config.Master) {
		m.ScriptsDeclareKeys, m.UndeclaredPrefixes, m.MaxLag = true, []string{"job:"}, time.Minute
	}})
	c := d.connect()
	d.waitForSplitting(c, "GET other", "nil")
	defer d.holdBack()()
	c.expect(`EVAL "redis.call('SET', KEYS[1], 1) redis.call('SET', 'job:1', 2)" 1 declared`, "nil")
	c.expect("GET declared; GET job:1", "1; 2")
	d.waitForSplitting(c, "GET other", "nil")
	c.expect("SET job:2 3", "OK")
	c.expect(times(2, `EVAL_RO "return redis.call('GET', 'job:2')" 0`), "3; 3")
}

func TestFetchesBreakNoLinkOfAMasterThatLimitsReplies(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: withCache, redis: args("--client-output-buffer-limit", "normal", "512kb", "0", "0")})
	const lists = 16
	var readers []*conn
	for i := range lists {
		// Valkey sends longer strings without a copy, and does not count those.
		d.fillList(fmt.Sprint("list", i), 20, hundredKB[:10_000])
		readers = append(readers, d.connect())
	}
	stop := d.load("INCR n", succeeds)
	for range 20 {
		d.master.Freeze()
		for i, c := range readers {
			c.send(fmt.Sprint("LRANGE list", i, " 0 -1"))
		}
		d.master.Thaw()
		for _, c := range readers {
			c.await("[…")
		}
	}
	if stop(); d.stats().Uncertain > 0 {
		t.Errorf("%d writes were uncertain", d.stats().Uncertain)
	}
}

func TestAReadOnlyScriptSeesAnAnnouncedWriteToAnUndeclaredKey(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, redis: args("--notify-keyspace-events", "K$"), configure: func(_ *config.Config, m *config.Master) {
		m.ScriptsDeclareKeys, m.UndeclaredPrefixes = true, []string{"job:"}
	}})
	const read = `EVAL_RO "return redis.call('GET', 'job:1')" 0`
	listener, c := d.connect(), d.connect()
	listener.expect("SUBSCRIBE __keyspace@0__:job:1", "[subscribe…")
	d.waitForSplitting(c, read, "nil")
	defer d.holdBack()()
	d.direct(d.master, "SET job:1 new")
	listener.await("[message…")
	c.expect(read, "new")
}
