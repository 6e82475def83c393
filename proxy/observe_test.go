package proxy_test

import (
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

func (c *conn) ownAddr() string {
	return regexp.MustCompile(` addr=(\S+)`).FindStringSubmatch(c.do("CLIENT INFO"))[1]
}

// shownUntil returns, without their times, the lines of the given sources up to the first that has the text.
func (c *conn) shownUntil(text string, sources ...string) (lines []string) {
	for {
		_, line, _ := strings.Cut(string(c.receive().Text()), " ")
		if strings.Contains(line, topology.ChannelPrefix) || strings.Contains(line, "fence-") {
			c.t.Errorf("MONITOR shows %s", line)
		}
		if slices.ContainsFunc(sources, func(source string) bool { return strings.Contains(line, " "+source+"] ") }) {
			lines = append(lines, line)
		}
		if strings.Contains(line, text) {
			return lines
		}
	}
}

func TestMonitorShowsWhatOneRedisWould(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2, configure: reads(config.ReadsStaleOK)})
	odd := make([]byte, 256)
	for i := range odd {
		odd[i] = byte(i)
	}
	play := func(addr string) []string {
		d.addr = addr
		a, b, monitor := d.connect(), d.connect(), d.connect()
		b.expect("SELECT 3", "OK")
		sources := []string{a.ownAddr(), b.ownAddr(), "lua"}
		monitor.expect("MONITOR", "OK")
		for round := range 20 {
			a.do(fmt.Sprint("SET k ", round))
			b.do("GET other")
			a.sendRaw(fmt.Appendf(nil, "*2\r\n$3\r\nget\r\n$256\r\n%s\r\n", odd))
			a.receive()
			b.do(`EVAL "return redis.call('GET','inner')" 0`)
			a.expect("MULTI; INCR n; DEL n; EXEC", "OK; QUEUED; QUEUED; [1 1]")
			b.expect("WATCH w; MULTI; GET w; EXEC", "OK; OK; QUEUED; [nil]")
		}
		a.do("GET last")
		shown := strings.Join(monitor.shownUntil(`"last"`, sources...), "\n")
		monitor.redis.Close()
		return strings.Split(strings.NewReplacer(sources[0], "a", sources[1], "b").Replace(shown), "\n")
	}
	proxied := d.addr
	want := play(d.master.Addr)
	got := play(proxied)
	for i := range max(len(got), len(want)) {
		if i >= len(got) || i >= len(want) || got[i] != want[i] {
			t.Fatalf("from line %d on it shows\n%q\nwant\n%q", i, got[i:min(i+3, len(got))], want[i:min(i+3, len(want))])
		}
	}
	if d.calls("get", d.replicas...) == 0 {
		t.Error("no replica served a read")
	}
	c := d.connect()
	redistest.WaitFor(t, "the labels to stop", func() bool {
		before := d.calls("echo", d.master)
		c.expect("SET k 1", "OK")
		return d.calls("echo", d.master) == before
	})
}

func TestMonitorShowsOnceAReadThatAReplicaRefused(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: reads(config.ReadsStaleOK)})
	d.onAll("ACL SETUSER app on >pw ~* &* +@all -strlen")
	monitor, c := d.connect(), d.connect()
	c.expect("AUTH app pw", "OK")
	source := c.ownAddr()
	d.waitForSplitting(c, "GET k", "nil")
	monitor.expect("MONITOR", "OK")
	reads := 0
	redistest.WaitFor(t, "a replica to refuse a read", func() bool {
		reads++
		c.expect("GETRANGE k 0 x", "-ERR…")
		return d.calls("getrange", d.replicas...) > 0
	})
	// The master's stream lacks the read that the user may not run, and nothing may be hidden in its place.
	c.doEach("SET a 1; STRLEN k; SET b 1; GET last")
	var shown string
	for !strings.Contains(shown, `"last"`) {
		shown += show(monitor.receive()) + "\n"
	}
	for text, want := range map[string]int{`"GETRANGE"`: reads, `"SET" "a"`: 1, `"SET" "b"`: 1} {
		if all, own := strings.Count(shown, text), strings.Count(shown, source+"] "+text); all != want || own != want {
			t.Errorf("%s is shown %d times, %d of them as the client's, want %d", text, all, own, want)
		}
	}
}

func TestSlowlogCoversReadsOnReplicas(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	c := d.connect()
	d.waitForSplitting(c, "GET k", "nil")
	d.direct(d.master, "CONFIG SET slowlog-log-slower-than 0")
	c.expect("SET early 1", "OK")
	d.direct(d.master, "CONFIG SET slowlog-log-slower-than -1")
	for _, replica := range d.replicas {
		d.direct(replica, "CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 10000")
	}
	c.expect("SET replicated 1", "OK")
	d.waitForSplitting(c, "GET slow", "nil")
	redistest.WaitInSync(t, d.master, d.replicas...)
	for _, replica := range d.replicas {
		d.direct(replica, "CONFIG SET slowlog-log-slower-than -1")
	}

	c.send("SLOWLOG GET -1; SLOWLOG GET 2; SLOWLOG LEN")
	all, two, length := c.receive(), c.receive(), c.receive()
	text := show(all)
	if !strings.Contains(text, "[SET early 1]") || !strings.Contains(text, "[GET slow]") || strings.Contains(text, "replicated") ||
		!strings.Contains(text, topology.LinkName+"@127.0.0.1:") {
		t.Errorf("the log is %s", text)
	}
	if len(two.Elements()) != 2 || int(length.Int()) != len(all.Elements()) {
		t.Errorf("of %d entries it gives %d for two, and a length of %d", len(all.Elements()), len(two.Elements()), length.Int())
	}
	d.onAll("ACL SETUSER app on >p ~* +@all -slowlog")
	d.connect().expect("AUTH app p; SLOWLOG GET; SLOWLOG RESET", "OK; -NOPERM…; -NOPERM…")
	c.expect("SLOWLOG LEN; SLOWLOG RESET; SLOWLOG LEN; SLOWLOG GET", fmt.Sprint(length.Int(), "; OK; 0; []"))
}

func TestTopNamesWhoMakesTheLoad(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	busy, other := d.connect(), d.connect()
	busy.expect("CLIENT SETNAME shop; SELECT 1; GET unseen", "OK; OK; nil")
	d.config.Admin.Top = true
	d.reload()
	top := func() traffic.Top { return d.proxy.Top()[0] }
	redistest.WaitFor(t, "both clients to be counted", func() bool {
		busy.expect(times(10, "GET hot"), times(10, "nil"))
		other.expect("GET cold", "nil")
		return len(top().Keys) == 2 && top().Keys[0].Of.Name == "hot"
	})
	other.expect("SETRANGE large 999999 x; AUTH secret; EVAL \"for i=1,3000000 do end\" 0", "1000000; -ERR…; nil")
	other.do("GET large")

	got := top()
	if got.Keys[0].Of.Database != 1 || got.Callers[0].Of != (traffic.Caller{Host: "127.0.0.1", Name: "shop", User: "default"}) {
		t.Errorf("the keys are %v, and the callers %v", got.Keys, got.Callers)
	}
	if reply := got.Replies[0]; reply.Call.Key.Name != "large" || reply.Value != 1000012 || len(got.Replies) > 1 {
		t.Errorf("the replies are %v", got.Replies)
	}
	if text := fmt.Sprint(got); !strings.Contains(fmt.Sprint(got.Commands), "eval") || strings.Contains(text, "secret") || strings.Contains(text, "unseen") {
		t.Errorf("got %s", text)
	}
	d.config.Admin.Top = false
	d.reload()
	redistest.WaitFor(t, "the keys to be forgotten", func() bool { return len(top().Keys) == 0 })
}

func TestCommandsAreCountedByName(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	d.connect().expect("SET k 1; GET k; get k; NOSUCH; CLIENT GETNAME", "OK; 1; 1; -ERR…; nil")
	got := map[string]uint64{}
	for number, count := range d.stats().Commands {
		if count > 0 {
			got[command.Number(number).String()] = count
		}
	}
	if fmt.Sprint(got) != "map[client|getname:1 get:2 other:1 set:1]" {
		t.Errorf("got %v", got)
	}
}

func TestMonitorShowsNoPasswordThatAReplicaHasJudged(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: oneLoop})
	d.onAll("ACL SETUSER app on >secret ~* +@all")
	monitor, c := d.connect(), d.connect()
	c.expect("AUTH app secret", "OK")
	d.waitForSplitting(c, "GET k", "nil")
	monitor.expect("MONITOR", "OK")
	d.killMaster()
	c.expect("AUTH app secret; HELLO 2 AUTH app secret; GET last", "OK; […; nil")
	for line := ""; !strings.Contains(line, `"last"`); {
		if line = show(monitor.receive()); strings.Contains(line, "secret") {
			t.Errorf("MONITOR shows %s", line)
		}
	}
}

// answeringLate makes a node answer STRLEN a second time, ahead of its next reply.
func answeringLate(node, client net.Conn) {
	commands := redisconn.New(client)
	var again []byte
	for command, err := commands.Receive(); err == nil; command, err = commands.Receive() {
		_, _ = node.Write(slices.Concat(again, command))
		if again = nil; strings.HasPrefix(show(command), "[STRLEN ") {
			again = slices.Clone(command)
		}
	}
}

func TestASurplusFrameOpensNoMonitor(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	d.direct(d.master, "ACL SETUSER app on >pw ~own +@all -@admin")
	d.announceAt(imitate(t, d.master.Addr, answeringLate, passAll))
	c := d.connect()
	c.expect("AUTH app pw; WATCH own; STRLEN own", "OK; OK; 0")
	c.expect("MONITOR", "-NOPERM…")
}

func TestMonitorHidesOnlyTheProxiesOwnCommands(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	monitor, c := d.connect(), d.connect()
	monitor.expect("MONITOR", "OK")
	c.expect("DEL "+topology.ChannelPrefix+"x precious; SET last 1", "0; OK")
	for line := ""; !strings.Contains(line, `"precious"`); {
		if line = show(monitor.receive()); strings.Contains(line, `"last"`) {
			t.Fatal("the DEL was not shown")
		}
	}
}

func TestAMonitorLeavesAReplicationStreamAlone(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: func(_ *config.Config, m *config.Master) { m.AllowTopologyCommands = true }})
	d.connect().expect("MONITOR", "OK")
	d.connect().expect("REPLCONF rdb-only 1", "OK")
}
