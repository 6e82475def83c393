package proxy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

// A read on a replica must give what the master would, and leave the master as it would.

func TestKeysThatReplicasServeAreNotIdleOnTheMaster(t *testing.T) {
	t.Parallel()
	for user, rules := range map[string]string{"touches": "+@all", "may not": "+@all -touch"} {
		t.Run(user, func(t *testing.T) {
			t.Parallel()
			d := deploy(t, setup{replicas: 2, redis: args("--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")})
			d.onAll("ACL SETUSER app on >pw ~* " + rules)
			c, idle := d.connect(), func(key string) int { return atoi(t, d.direct(d.master, "OBJECT IDLETIME "+key)) }
			c.expect("AUTH app pw; MSET plain v scripted v checked v", "OK; OK")
			const script = `EVAL_RO "return redis.call('GET', KEYS[1])" 1 scripted`
			d.waitForSplitting(c, script, "v")
			stop := d.load("AUTH app pw; GET plain; "+script+"; EXISTS checked", succeeds)
			redistest.WaitFor(t, "a key that is only checked for to grow idle", func() bool { return idle("checked") >= 3 })
			if plain, scripted := idle("plain"), idle("scripted"); plain > 1 || scripted > 1 {
				t.Errorf("keys in use have been idle for %d and %d s", plain, scripted)
			}
			stop()
			redistest.WaitFor(t, "replicas to serve nine reads in ten", func() bool {
				before := d.calls("get", d.replicas...)
				c.expect(times(100, "GET plain"), times(100, "v"))
				return d.calls("get", d.replicas...)-before >= 90
			})
		})
	}
}

func TestHotKeysSurviveEviction(t *testing.T) {
	t.Parallel()
	const hot = 500
	d := deploy(t, setup{replicas: 2, redis: args("--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")})
	c, value := d.connect(), strings.Repeat("v", 1000)
	each := func(format string, count int) (lines string) {
		var all []string
		for i := range count {
			all = append(all, fmt.Sprintf(format, i))
		}
		return strings.Join(all, "; ")
	}
	// The hot keys are the oldest, so that only their reads can save them.
	c.expect(each("SET hot%d "+value, hot), times(hot, "OK"))
	c.expect(each("SET cold%d "+value, 10*hot), times(10*hot, "OK"))
	redistest.WaitFor(t, "the keys to age", func() bool { return atoi(t, d.direct(d.master, fmt.Sprint("OBJECT IDLETIME cold", 10*hot-1))) >= 2 })
	before := d.calls("get", d.replicas...)
	c.expect(each("GET hot%d", hot), times(hot, value))
	// The replicas answer in any order, so the last key need not be the last to be touched.
	const allTouched = `local cold = redis.call('OBJECT', 'IDLETIME', 'cold' .. 10 * ARGV[1] - 1)
		for i = 0, ARGV[1] - 1 do if redis.call('OBJECT', 'IDLETIME', 'hot' .. i) >= cold then return 0 end end
		return 1`
	redistest.WaitFor(t, "the master to be told", func() bool { return d.master.Client.Eval(t.Context(), allTouched, nil, hot).Val() == int64(1) })
	d.direct(d.master, fmt.Sprint("CONFIG SET maxmemory ", d.info(d.master, "used_memory")-4*hot*len(value)))
	redistest.WaitFor(t, "keys to be evicted", func() bool { return d.info(d.master, "evicted_keys") > 2*hot })
	survivors := atoi(t, d.direct(d.master, "EXISTS "+strings.ReplaceAll(each("hot%d", hot), "; ", " ")))
	if split := d.calls("get", d.replicas...) - before; survivors < hot*95/100 || split < hot*95/100 {
		t.Errorf("of %d keys, %d were read on replicas and %d survived %d evictions", hot, split, survivors, d.info(d.master, "evicted_keys"))
	}
}

func TestReadsThatDependOnTheirNodeStayOnTheMaster(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	c := d.connect()
	function := func(name, body string) string {
		return fmt.Sprintf(`FUNCTION LOAD REPLACE "#!lua name=%s\nredis.register_function{function_name='%[1]s', flags={'no-writes'}, callback=function() %s end}"`, name, body)
	}
	c.expect("HSET h f v; SADD s m; "+function("plain", "return redis.call('HGET', 'h', 'f')")+"; "+function("scans", "return redis.call('HSCAN', 'h', 0)"), "1; 1; plain; scans")
	d.waitForSplitting(c, "FCALL_RO plain 0", "v")
	staysOnMaster := func(line string) {
		t.Helper()
		before := d.stats().Latency[traffic.ToReplica].Count()
		for range 3 {
			if reply := c.do(line); !succeeds(reply) {
				t.Errorf("%s: %s", line, reply)
			}
		}
		if d.stats().Latency[traffic.ToReplica].Count() != before {
			t.Errorf("a replica served %s", line)
		}
	}
	for _, line := range []string{
		`EVAL_RO "return redis.call('HSCAN', 'h', 0)" 0`, `EVAL_RO "return redis.call(ARGV[1], 'h', 0)" 0 HSCAN`,
		`EVAL_RO "return redis.call('TIME')" 0`, `EVAL_RO "return math.random(9)" 0`, "FCALL_RO scans 0",
		"RANDOMKEY", "HKEYS h", "HVALS h", "SORT_RO s BY nosort LIMIT 0 1", "SORT_RO s ALPHA",
	} {
		staysOnMaster(line)
	}
	c.expect(function("plain", "return redis.call('TIME')"), "plain")
	d.waitForSplitting(c, "HGET h f", "v")
	staysOnMaster("FCALL_RO plain 0")
}

func TestAReplicaThatWouldAnswerOtherwiseServesNoReads(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, redis: args("--maxmemory", "100mb", "--maxmemory-policy", "allkeys-random")})
	for setting, values := range map[string][2]string{
		"replica-read-only": {"no", "yes"}, "replica-ignore-maxmemory": {"no", "yes"}, "set-max-intset-entries": {"1", "512"},
	} {
		d.direct(d.replicas[0], "CONFIG SET "+setting+" "+values[0])
		d.waitUntil("the replica to leave for "+setting, func(m traffic.Master) bool {
			return inPool(m) == 0 && strings.Contains(m.Replicas[0].Difference, setting)
		})
		d.direct(d.replicas[0], "CONFIG SET "+setting+" "+values[1])
		d.waitForPool(1)
	}
}

func TestACommandThatTheMasterLacksIsRefused(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{redis: args("--rename-command", "KEYS", "")})
	d.replicas = append(d.replicas, redistest.Replica(t, d.master.Addr))
	d.announce()
	c := d.connect()
	d.waitForSplitting(c, "DBSIZE", "0")
	c.expect("KEYS *", "-ERR unknown command…")
}
