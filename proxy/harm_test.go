package proxy_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

func shortLag(_ *config.Config, m *config.Master) { m.MaxLag = 300 * time.Millisecond }

func TestASlowReadRunsOnce(t *testing.T) {
	t.Parallel()
	// A replica that is frozen for a while looks just like one that works on the read.
	d := deploy(t, setup{replicas: 1, configure: shortLag})
	slow, fast, replica := d.connect(), d.connect(), d.replicas[0]
	const script = `EVAL_RO "return redis.call('GET', 'k')" 0`
	d.waitForSplitting(slow, script, "nil")
	d.waitForSplitting(fast, "GET k", "nil")
	var onMaster, onReplica int
	redistest.WaitFor(t, "the script to be on the frozen replica", func() bool {
		replica.Thaw()
		d.waitForSplitting(slow, script, "nil")
		onMaster, onReplica = d.calls("eval_ro", d.master), d.calls("eval_ro", replica)
		sent := d.stats().Replicas[0].Reads
		replica.Freeze()
		slow.send(script)
		d.waitUntil("the script to be sent", func(m traffic.Master) bool {
			return len(m.Replicas) == 0 || m.Replicas[0].Reads > sent || d.calls("eval_ro", d.master) > onMaster
		})
		if d.calls("eval_ro", d.master) == onMaster {
			return true
		}
		slow.await("nil")
		return false
	})
	fast.expect("GET k", "nil")
	d.waitUntil("the replica to leave the route", func(m traffic.Master) bool { return len(m.Replicas) == 0 })
	replica.Thaw()
	slow.await("nil")
	if m, r := d.calls("eval_ro", d.master)-onMaster, d.calls("eval_ro", replica)-onReplica; m != 0 || r != 1 {
		t.Errorf("it ran %d times on the master and %d on the replica", m, r)
	}
}

func TestASlowReadLeavesAReplicaThatStaysSilent(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: shortLag})
	c := d.connect()
	d.waitForSplitting(c, "HGETALL h", "[]")
	d.replicas[0].Freeze()
	c.expect("HGETALL h", "[]")
}

const shortDownAfter = 200 * time.Millisecond

// stallOn makes the first so many masters fall silent on a link that sends the command. The function
// that it returns waits for that, and then replaces the master.
func (d *deployment) stallOn(t *testing.T, command string, masters int) (failOverAfterStall func()) {
	swallowed := make(chan struct{}, masters)
	for _, node := range d.nodes()[:masters] {
		d.relays[node] = &localredis.Relay{Addr: imitate(t, node.Addr, swallowing(command, swallowed), passAll)}
	}
	d.feed.publish(func(s *topology.Snapshot) { s.DownAfter = shortDownAfter })
	d.announceAt(d.addrOf(d.master))
	return func() {
		redistest.WaitFor(t, "the master to be sent "+command, func() bool { return len(swallowed) > 0 })
		<-swallowed
		silentSince := time.Now()
		redistest.WaitInSync(t, d.master, d.replicas...)
		d.outwait(silentSince, shortDownAfter)
		d.promote()
		redistest.WaitInSync(t, d.master, d.replicas...)
		d.announce()
	}
}

func TestAReadThatStalledAMasterSparesTheNext(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2, configure: oneLoop})
	failOver, c := d.stallOn(t, "EVAL_RO", 1), d.connect()
	c.expect(`SET k v; EVAL_RO "redis.call('TIME') return redis.call('GET', 'k')" 0`, "OK")
	failOver()
	c.await("v")
	if m, r := d.calls("eval_ro", d.master), d.calls("eval_ro", d.replicas...); m != 0 || r != 1 {
		t.Errorf("it ran %d times on the new master and %d on its replica", m, r)
	}
}

func TestAReadThatStalledTwoMastersIsGivenUp(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2, configure: oneLoop})
	failOver, c := d.stallOn(t, "SCAN", 2), d.connect()
	c.send("SCAN 0")
	failOver()
	failOver()
	c.await("-ERR the nodes that were sent this command stopped answering…")
	c.expect("SCAN 0", "[0 []]")
}

func TestAReplyPastRedissLimitClosesOnlyItsClient(t *testing.T) {
	t.Parallel()
	for name, setting := range map[string][]string{
		"all":  {"--maxmemory-clients", "8mb"},
		"each": {"--client-output-buffer-limit", "normal", "8mb", "0", "0"},
	} {
		for _, replicas := range []int{0, 2} {
			t.Run(fmt.Sprint(name, replicas), func(t *testing.T) {
				t.Parallel()
				d := deploy(t, setup{replicas: replicas, redis: localredis.Options{Args: setting}, configure: oneLoop})
				d.fillList("big", 300, hundredKB)
				writes, reads := d.load("INCR n", succeeds), d.load("GET k; INCR m", succeeds)
				c := d.connect()
				c.send("LRANGE big 0 -1")
				c.awaitClose()
				if writes() == 0 || reads() == 0 {
					t.Error("no bystander ran")
				}
				if runs := d.calls("lrange", d.nodes()...); runs > 3 {
					t.Errorf("it ran %d times", runs)
				}
			})
		}
	}
}

func TestEveryKindOfLargeReplyGetsFewTries(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{redis: args("--client-output-buffer-limit", "normal", "1mb", "0", "0"), configure: oneLoop})
	d.fillList("big", 60, hundredKB)
	// Valkey sends longer strings without a copy, and does not count those.
	subscriber, tenKB := d.connect(), hundredKB[:10_000]
	for i := range 200 {
		d.direct(d.master, "XADD stream * f "+tenKB)
		subscriber.expect(fmt.Sprint("SUBSCRIBE ", i, tenKB), "[subscribe…")
	}
	stop := d.load("INCR n", succeeds)
	for call, most := range map[string]int{"BLMPOP 0 1 big LEFT COUNT 20": 1, "XREAD BLOCK 1000 STREAMS stream 0": 1, "PUBSUB CHANNELS": 3} {
		c, name := d.connect(), strings.ToLower(strings.Fields(call)[0])
		c.send(call)
		c.awaitClose()
		if runs := redistest.Calls(t, d.master, name, name+"|channels"); runs == 0 || runs > most {
			t.Errorf("%s ran %d times", call, runs)
		}
	}
	if stop() == 0 {
		t.Error("no bystander ran")
	}
}

func TestKillReachesAScriptOnAReplica(t *testing.T) {
	t.Parallel()
	const loop = `while redis.call('EXISTS', 'spin') == 1 do end return 1`
	for kill, call := range map[string]string{"FUNCTION KILL": "FCALL_RO spin 0", "SCRIPT KILL": `EVAL_RO "` + loop + `" 0`} {
		t.Run(kill, func(t *testing.T) {
			t.Parallel()
			d := deploy(t, setup{replicas: 2, redis: args("--busy-reply-threshold", "50")})
			c, operator := d.connect(), d.connect()
			c.expect(`FUNCTION LOAD "#!lua name=lib\nredis.register_function{function_name='spin', flags={'no-writes'}, callback=function() `+loop+` end}"`, "lib")
			d.waitForSplitting(c, call, "1")
			d.direct(d.master, "SET spin 1")
			redistest.WaitInSync(t, d.master, d.replicas...)
			c.send(call)
			d.waitUntil("one replica to be busy", func(m traffic.Master) bool { return len(m.Replicas) == 1 })
			operator.expect(kill, "OK")
			if reply := show(c.receive()); !strings.Contains(reply, "killed by user") {
				t.Errorf("the caller got %s", reply)
			}
			d.waitForPool(2)
			operator.expect(kill, "-NOTBUSY…")
		})
	}
}
