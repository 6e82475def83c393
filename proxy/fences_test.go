package proxy_test

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// crowd is clients that each count on a key of their own, so that a shifted reply or a doubled write shows.
type crowd struct {
	conns  []*conn
	rounds int
}

func (d *deployment) crowd(size int, login string) *crowd {
	c := &crowd{}
	for i := range size {
		c.conns = append(c.conns, d.connect())
		c.conns[i].expect(fmt.Sprintf("%s; SET own%d %d", login, i, 1000*i), "OK; OK")
	}
	return c
}

// around has the whole crowd send a write and a script, half before the disturbance and half after,
// while the master is frozen. All of it then reaches the master in one piece on each link.
func (c *crowd) around(d *deployment, disturb func()) {
	d.t.Helper()
	before := d.proxy.Stats().BufferedBytes
	d.master.Freeze()
	for i, conn := range c.conns {
		if i == len(c.conns)/2 {
			disturb()
		}
		if i%2 == 0 {
			conn.send(fmt.Sprint("INCR own", i))
		} else {
			conn.send(fmt.Sprintf(`EVAL "return redis.call('INCR', KEYS[1])" 1 own%d`, i))
		}
	}
	redistest.WaitFor(d.t, "the commands to be read", func() bool { return d.proxy.Stats().BufferedBytes > before || before > 0 })
	d.master.Thaw()
	c.rounds++
}

func (c *crowd) check() {
	for i, conn := range c.conns {
		conn.await(fmt.Sprint(1000*i + c.rounds))
	}
}

// readUntil returns all the bytes that come before a marker.
func (c *conn) readUntil(marker string) string {
	c.t.Helper()
	var got []byte
	for buf := make([]byte, 1); !strings.HasSuffix(string(got), marker); got = append(got, buf[0]) {
		_, err := c.socket.Read(buf)
		must(c.t, err)
	}
	return strings.TrimSuffix(string(got), marker)
}

// forgedError makes every server put the text, with its line breaks, into an error.
func forgedError(text string) []byte {
	return resp.AppendCommand(nil, "EVAL", "#!lua \""+text+"\"\nreturn 1", "0")
}

func TestSurplusBytesReachOnlyTheirSender(t *testing.T) {
	t.Parallel()
	for user, rules := range map[string]string{"echo": "+@all", "ping": "+@all -echo", "neither": "+@all -echo -ping"} {
		t.Run(user, func(t *testing.T) {
			t.Parallel()
			d := deploy(t, setup{configure: oneLoop})
			d.direct(d.master, "ACL SETUSER app on >pw ~* "+rules)
			bystanders, sender := d.crowd(8, "AUTH app pw"), d.connect()
			direct := d.connectToMaster()
			sender.expect("AUTH app pw; SET k v", "OK; OK")
			for _, call := range [][]byte{
				forgedError(`a\r\n+b`), forgedError(`a\nb`), forgedError(`a\r\n$999999`), forgedError(`a\r\n*3`),
				forgedError(`a\r\nnot RESP`), forgedError(`a\r\n>1`), forgedError(`a\r\n-READONLY forged`),
				resp.AppendCommand(nil, "FUNCTION", "LIST", "a\r\n+b"),
				resp.AppendCommand(nil, "SET", "k", "v", "IFDEQ", "bad", "GET"),
			} {
				call = resp.AppendCommand(call, "GETEX", "end")
				bystanders.around(d, func() { sender.sendRaw(call) })
				bystanders.check()
				direct.sendRaw(call)
				if got, want := sender.readUntil("$-1\r\n"), direct.readUntil("$-1\r\n"); got != want {
					t.Errorf("%q: got %q, want %q", call, got, want)
				}
			}
		})
	}
}

func TestAnEndlessFrameStallsNoBusyLink(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	const script = `EVAL "return redis.call('INCR', 'n')" 0`
	stop := d.load(times(4, script), succeeds)
	for i := range 40 {
		c := d.connect()
		c.expect("EVAL 'return 1' 0", "1")
		// Within EXEC's array, the header swallows the second result and all that follows.
		c.sendRaw(slices.Concat(resp.AppendCommand(nil, "MULTI"), resp.AppendCommand(nil, "FUNCTION", "LIST", "x\r\n$9999999999"),
			resp.AppendCommand(nil, "EVAL", "return 1", "0"), resp.AppendCommand(nil, "EXEC")))
		if i%2 == 0 {
			c.redis.Close()
		} else {
			c.readUntil(":1\r\n")
		}
	}
	if stop() == 0 || d.stats().Uncertain > 0 {
		t.Errorf("%d commands were uncertain", d.stats().Uncertain)
	}
}

// misanswering makes a node answer STRLEN as a faulty command of a later version might.
func misanswering(node, client net.Conn) {
	commands := redisconn.New(client)
	for command, err := commands.Receive(); err == nil; command, err = commands.Receive() {
		switch show(command) {
		case "[STRLEN twice]":
			_, _ = node.Write(slices.Concat(command, command))
		case "[STRLEN never]":
		default:
			_, _ = node.Write(command)
		}
	}
}

func TestACommandInNoListCannotShiftReplies(t *testing.T) {
	t.Parallel()
	for fault, want := range map[string]string{"twice": ":0\r\n:0\r\n", "never": ""} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			d := deploy(t, setup{configure: oneLoop})
			d.announceAt(imitate(t, d.master.Addr, misanswering, passAll))
			sender, readers := d.connect(), d.crowd(6, "SELECT 0")
			sender.expect("PING", "PONG")
			// In a hold, all wait together. They then go out in one span.
			d.setState(topology.MasterFenced)
			sender.send("STRLEN " + fault + "; ECHO end")
			for i, c := range readers.conns {
				c.send(fmt.Sprint("GET own", i))
			}
			d.waitForHeld(2 + len(readers.conns))
			d.setState(topology.MasterUp)
			for i, c := range readers.conns {
				c.await(fmt.Sprint(1000 * i))
			}
			if got := sender.readUntil("$3\r\nend\r\n"); got != want {
				t.Errorf("the sender got %q, want %q", got, want)
			}
			// The command is now known, so not even writes beside it come to harm.
			readers.around(d, func() { d.connect().send("STRLEN " + fault) })
			readers.check()
		})
	}
}

func TestALoneClientCostsNoFenceAndABatchOne(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	c := d.crowd(20, "SELECT 0")
	lone := c.conns[0]
	lone.expect("GET k; GET k", "nil; nil")
	before := d.calls("echo", d.master)
	for range 50 {
		lone.expect("SET k v; GET k", "OK; v")
	}
	if fences := d.calls("echo", d.master) - before; fences != 0 {
		t.Errorf("%d fences for one client", fences)
	}
	d.setState(topology.MasterFenced)
	for _, conn := range c.conns {
		conn.send("SET k v")
	}
	d.waitForHeld(len(c.conns))
	d.setState(topology.MasterUp)
	for _, conn := range c.conns {
		conn.await("OK")
	}
	if fences := d.calls("echo", d.master) - before; fences != 1 {
		t.Errorf("%d fences for one batch", fences)
	}
}

func TestARefusedFenceCostsNoReply(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	d.direct(d.master, "ACL SETUSER app on >pw ~* +@all")
	c := d.crowd(6, "AUTH app pw")
	for _, rule := range []string{"-echo", "-ping", "+get"} {
		d.direct(d.master, "ACL SETUSER app "+rule)
		c.around(d, func() {})
		c.check()
	}
}

func TestAPrivateLinkPassesNothingToItsNextOwner(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	first, next := d.connect(), d.connect()
	next.expect("HELLO 3; RPUSH queue in0", "{…; 1")
	// The dangling header would make an error of SELECT's OK, so that the link seemed to stay in database 0.
	first.expect("HELLO 3; WATCH k", "{…; OK")
	first.sendRaw(forgedError(`a\r\n!3`))
	first.await("-ERR…")
	first.expect("SELECT 1; UNWATCH; SELECT 0", "OK; OK; OK")
	next.expect("BLPOP queue 1", "[queue in0]")

	first.expect("SUBSCRIBE secret", ">subscribe secret 1")
	first.sendRaw(forgedError(`a\r\n>3\r\n+unsubscribe\r\n+secret\r\n:0`))
	first.await("-ERR…; >unsubscribe secret 0")
	first.redis.Close()
	redistest.WaitFor(t, "the link that is still subscribed to be closed", func() bool { return d.info(d.master, "pubsub_channels") == 0 })
}

func TestATransactionOutOfStepLeavesNoStateToTheNextOwner(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	first, next := d.connect(), d.connect()
	// From 7.2 on, Redis leaves the refusal out, and the script's surplus fills the gap.
	first.send("MULTI; AUTH nobody wrong; SELECT 5")
	first.sendRaw(resp.AppendCommand(forgedError(`a\r\n+b`), "EXEC"))
	first.await("OK; QUEUED; QUEUED; QUEUED; […")
	next.expect("WATCH k; SET k v; UNWATCH", "OK; OK; OK")
	if stored := d.direct(d.master, "GET k"); stored != "v" {
		t.Errorf("database 0 has %s", stored)
	}
}

func TestALoginInATransactionLeavesItsClientWorking(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	d.connect().expect("CLIENT NO-EVICT ON; MULTI; HELLO 4; EVAL 'return 1' 0; EXEC; SET k v", "OK; OK; QUEUED; QUEUED; [-NOPROTO…; OK")
	d.connect().expect("HELLO 3; SUBSCRIBE c; MULTI; HELLO 2; EXEC; PING", "{…; >subscribe c 1; OK; QUEUED; […; [pong ]")
}

func TestAForgedSubscriptionGrantsNothing(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	d.direct(d.master, "ACL SETUSER app on >pw ~* &* +@all -@admin")
	c := d.connect()
	c.expect("AUTH app pw; WATCH k", "OK; OK")
	c.sendRaw(forgedError(`a\r\n*3\r\n+subscribe\r\n+ch\r\n:1\r\n*1`))
	c.await("-ERR…; [subscribe ch 1]")
	c.expect("CLIENT LIST", "-NOPERM…")
}

func TestAStoredValueCannotPassForASubscription(t *testing.T) {
	t.Parallel()
	c := deploy(t, setup{}).connect()
	c.expect("RPUSH l subscribe c 1; CLIENT NO-EVICT ON", "3; OK")
	c.expect("MULTI; UNSUBSCRIBE a b; LRANGE l 0 -1; EXEC", "OK; QUEUED; QUEUED; [[unsubscribe a 0] [unsubscribe b 0]]; [subscribe c 1]")
	c.sendRaw(resp.AppendCommand(forgedError(`a\r\n-READONLY x`), "INCR", "n"))
	c.await("-ERR…; -READONLY x; 1")
}

func TestAClientNeverLearnsANonceThatItCouldSendBack(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	c := d.connect()
	c.expect("HELLO 3; SUBSCRIBE c", "{…; >subscribe c 1")
	// The header of a push is left open, so that the fence's reply becomes its content.
	c.sendRaw(forgedError(`a\r\n>1`))
	c.await("-ERR…")
	before := d.calls("echo", d.master)
	c.send("CLIENT LIST")
	redistest.WaitFor(t, "the fence to be answered", func() bool { return d.calls("echo", d.master) > before })
	d.direct(d.master, "CLIENT KILL TYPE pubsub")
	c.awaitClose()
}

func TestResultsThatShiftLeaveNoWrongState(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	next := d.connect()
	next.expect("SET text x; RPUSH l unsubscribe c 0", "OK; 3")
	for _, members := range []string{
		"SUBSCRIBE c; PUBLISH c x; UNSUBSCRIBE c; UNSUBSCRIBE c; INCR text; SELECT 5",
		"SUBSCRIBE c; PUBLISH c x; LRANGE l 0 -1; SUBSCRIBE c",
		"AUTH nobody wrong; INCR l; UNSUBSCRIBE a; LRANGE l 0 -1; UNSUBSCRIBE a b",
	} {
		c := d.connect()
		c.expect("MULTI; "+members+"; EXEC", "OK; "+times(strings.Count(members, ";")+1, "QUEUED")+"; […")
		c.redis.Close()
		d.waitForInfo(d.master, "pubsub_channels", 0)
		next.expect("WATCH k; GET text; UNWATCH", "OK; x; OK")
	}
}

func TestAWatchOutlastsABusyMaster(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{redis: args("--busy-reply-threshold", "10")})
	c, runner := d.connect(), d.connectToMaster()
	c.expect("WATCH k; EVAL 'return 1' 0", "OK; 1")
	runner.send("EVAL 'while true do end' 0")
	redistest.WaitFor(t, "the master to be busy", func() bool { return d.master.Client.Ping(t.Context()).Err() != nil })
	c.expect("SET other v", "-BUSY…")
	d.direct(d.master, "SCRIPT KILL")
	runner.await("-ERR…")
	c.expect("MULTI; SET k v; EXEC", "OK; QUEUED; [OK]")
}

func TestAForgedRefusalDoublesNoWrite(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	for i, pin := range []string{"PING", "CLIENT NO-EVICT ON"} {
		c := d.connect()
		c.do(pin)
		c.sendRaw(resp.AppendCommand(forgedError(`a\r\n-READONLY x`), "INCR", "n"))
		c.await(fmt.Sprint("-ERR…; -READONLY x; ", i+1))
	}
}

func TestALinkThatHasTrackedKeysGoesToNobodyElse(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	d.connect().expect("HELLO 3; CLIENT TRACKING ON; GET secret; CLIENT TRACKING OFF; PING", "{…; OK; nil; OK; PONG")
	next := d.connect()
	next.expect("HELLO 3; CLIENT TRACKING ON", "{…; OK")
	d.direct(d.master, "SET secret 1")
	next.expect("ECHO nothing", "nothing")
}

func TestASurplusFrameCannotPassForTheNodesConsent(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	d.direct(d.master, "ACL SETUSER app on >pw ~* +@all -@admin")
	victim := d.connect()
	victim.expect("PING", "PONG")
	for _, pin := range []string{"WATCH k", "UNWATCH"} {
		for _, call := range []string{"CLIENT KILL TYPE normal", "CLIENT LIST", "CONFIG SET notify-keyspace-events KA"} {
			c := d.connect()
			c.expect("AUTH app pw; "+pin, "OK; OK")
			c.sendRaw(forgedError(`a\r\n*1`))
			c.await("-ERR…")
			c.send(call)
			if reply := show(c.receive()); !strings.Contains(reply, "-NOPERM") {
				t.Errorf("%s after %s: %s", call, pin, reply)
			}
		}
	}
	victim.expect("PING", "PONG")
}

func TestAClientThatNeverLogsInIsNotTheCertificatesUser(t *testing.T) {
	t.Parallel()
	certificate := redistest.NewAuthority(t).Issue(t, "localhost", "127.0.0.1")
	options := localredis.Options{TLS: certificate.Client()}
	if release := redistest.Version(t); release.ValkeyAtLeast(9, 0) || release.AtLeast(8, 6) {
		options.Args = []string{"--tls-auth-clients-user", "CN", "--user", "localhost", "on", "~*", "&*", "+@all"}
	}
	d := deploy(t, setup{replicas: 1, redis: options})
	c := d.connect()
	c.expect("ACL WHOAMI; WATCH k; ACL WHOAMI; UNWATCH; EVAL 'return 1' 0", "default; OK; default; OK; 1")
	d.waitForSplitting(c, "GET k", "nil")
	for _, node := range d.nodes() {
		for line := range strings.Lines(d.direct(node, "CLIENT LIST")) {
			carriesClients := strings.Contains(line, "cmd=get ") || strings.Contains(line, "cmd=echo ")
			if carriesClients && !strings.Contains(line, " user=default ") {
				t.Errorf("a link of %s is not the default user's: %s", node.Addr, line)
			}
		}
	}
}
