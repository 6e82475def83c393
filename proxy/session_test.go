package proxy_test

import (
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

func TestBothProtocolsShareOnePort(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	a, b := d.connect(), d.connect()
	a.expect("HELLO 3; HSET h f v; ZADD z 1.5 m", "{server …; 1; 1")
	d.waitForSplitting(a, "HGETALL h", "{f v}")
	d.waitForSplitting(b, "HGETALL h", "[f v]")
	a.expect("ZRANGE z 0 -1 WITHSCORES", "[[m 1.5]]")
	b.expect("ZRANGE z 0 -1 WITHSCORES", "[m 1.5]")
	for c, want := range map[*conn]string{a: "_\r\n", b: "$-1\r\n"} {
		c.send("GET nokey")
		if string(c.receive()) != want {
			t.Errorf("a missing key is not %q", want)
		}
	}
}

func TestHandshakeErrorsAreRedisOwn(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{redis: withPassword})
	d.connect().expect("HELLO 3 AUTH default pw SETNAME x; NOSUCH; HELLO 4; PING; CLIENT GETNAME",
		"{server …; -ERR unknown command 'NOSUCH'…; -NOPROTO…; PONG; x")
	d.expectAsDirect("NOSUCH; GET; EXEC")
	d.connect().expect("GET k; HELLO 3; AUTH no; MULTI; AUTH pw; GET k; RESET; GET k",
		"-NOAUTH Authentication required.; -NOAUTH HELLO…; -WRONGPASS…; -NOAUTH…; OK; nil; RESET; -NOAUTH…")
}

func TestNamesBelongToTheClient(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	old := d.connect()
	const handshake, want = "CLIENT NOSUCH ON; CLIENT SETNAME a; CLIENT SETNAME 'b c'; CLIENT GETNAME", "-ERR unknown subcommand…; OK; -ERR Client names…; a"
	old.expect(handshake, want)
	setInfo := old.do("CLIENT SETINFO LIB-NAME x")
	d.connect().expect("CLIENT GETNAME", "nil")
	if links := d.direct(d.master, "CLIENT LIST"); strings.Contains(links, "name=a ") {
		t.Errorf("a link took the client's name:\n%s", links)
	}
	d.failOver()
	old.expect("CLIENT GETNAME", "a")
	d.connect().expect("CLIENT SETINFO LIB-NAME x; "+handshake, setInfo+"; "+want)
}

func TestServerCommandsShowTheMaster(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	c := d.connect()
	_, port := localredis.HostPort(d.master.Addr)
	for range 20 {
		c.expect("ROLE; CONFIG GET port; LATENCY LATEST", "[master …; [port "+port+"]; []")
		if hello := c.do("HELLO"); !strings.Contains(hello, "role master") || !strings.Contains(hello, "id "+c.do("CLIENT ID")+" ") {
			t.Fatalf("HELLO: %s", hello)
		}
		if info := c.do("INFO ALL"); !strings.Contains(info, "tcp_port:"+port) || !strings.Contains(info, "\r\n# Proxy\r\n") {
			t.Fatalf("INFO ALL: %s", info)
		}
	}
	if info := c.do("INFO"); strings.Contains(info, "proxy_") {
		t.Errorf("plain INFO is not the master's own: %s", info)
	}
}

func TestDatabaseSurvivesFailover(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	a, b := d.connect(), d.connect()
	a.expect("SELECT 1; SET k a", "OK; OK")
	b.expect("SET k b", "OK")
	d.failOver()
	a.expect("SELECT 9999; GETEX k", "-ERR DB index is out of range; a")
	b.expect("GETEX k", "b")
	d.waitForSplitting(a, "GET k", "a")
	d.waitForSplitting(b, "GET k", "b")
}

func TestCommandsMaySplitAnywhere(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, redis: withPassword})
	inline := d.connect()
	inline.sendRaw([]byte("AUTH pw\r\nSET k 1\r\nGET k\r\n"))
	inline.await("OK; OK; 1")

	wire := resp.AppendCommand(resp.AppendCommand(resp.AppendCommand(nil, "AUTH", "pw"), "SET", "k", "a\r\nb"), "GET", "k")
	for cut := 1; cut < len(wire); cut++ {
		c := d.connect()
		c.sendRaw(wire[:cut])
		inline.expect("PING", "PONG")
		c.sendRaw(wire[cut:])
		c.await("OK; OK; a\r\nb")
	}
}

func TestMalformedInputClosesAfterEarlierReplies(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	c := d.connect()
	c.sendRaw([]byte("INCR n\r\n*1\r\nx\r\nINCR n\r\n"))
	c.await("1; -ERR Protocol error: expected '$', got 'x'")
	c.awaitClose()

	browser := d.connect()
	browser.sendRaw([]byte("POST / HTTP/1.1\r\nINCR n\r\n"))
	browser.awaitClose()
	d.connect().expect("GET n; QUIT; INCR n", "1; OK")
}

func TestLargeFirstCommandNeedsLoginOnlyWhereRedisDoes(t *testing.T) {
	t.Parallel()
	large := "SET k " + strings.Repeat("v", 100_000)
	deploy(t, setup{}).connect().expect(large, "OK")
	d := deploy(t, setup{redis: withPassword})
	d.connect().expect("AUTH pw; "+large, "OK; OK")
	d.connect().expect(large[:20_000], "-ERR Protocol error: unauthenticated bulk length")
}

func TestHandshakesCostNoConnectionsAndNoSplitting(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, redis: withPassword})
	session := func() {
		c := d.connect()
		c.expect("HELLO 3 AUTH default pw; CLIENT SETNAME n; CLIENT NOSUCH; SELECT 2", "{…; OK; -ERR…; OK")
		c.expect("MULTI; SET a 1; EXEC; EVAL 'return 1' 0; WATCH a; MULTI", "OK; QUEUED; [OK]; 1; OK; OK")
		c.expect("SET a 2; EXEC; LPUSH q x; BLPOP q 0", "QUEUED; [OK]; 1; [q x]")
		d.waitForSplitting(c, "GET a", "2")
		c.redis.Close()
	}
	for range 2 * d.config.Proxy.Threads {
		session()
	}
	before := d.info(d.master, "total_connections_received")
	for range 20 {
		session()
	}
	if opened := d.info(d.master, "total_connections_received") - before; opened > 0 {
		t.Errorf("20 more clients opened %d connections to the master", opened)
	}
}

func TestClientReplyModes(t *testing.T) {
	t.Parallel()
	c := deploy(t, setup{replicas: 1}).connect()
	c.expect("CLIENT REPLY OFF; INCR n; GET n; CLIENT REPLY ON; CLIENT REPLY SKIP; INCR n; INCR n; CLIENT REPLY NO", "OK; 3; -ERR syntax error")
	c.expect("CLIENT REPLY OFF; SUBSCRIBE c; CLIENT REPLY ON; UNSUBSCRIBE; CLIENT REPLY ON", "[subscribe c 1]; [unsubscribe c 0]; OK")
	c.expect("CLIENT REPLY OFF; MULTI; SUBSCRIBE c; CLIENT REPLY ON; DISCARD; CLIENT REPLY ON; ECHO queued", "OK; queued")
	c.expect("CLIENT REPLY OFF; RESET; CLIENT REPLY SKIP; RESET; ECHO reset", "RESET; reset")
}

func TestSilencedClientHearsNoRefusal(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	d.onAll("ACL SETUSER app on >secret resetchannels +@all")
	c := d.connect()
	c.expect("AUTH app secret; SUBSCRIBE c", "OK; -NOPERM…")
	c.expect("CLIENT REPLY SKIP; SUBSCRIBE c; ECHO skip", "skip")
	c.expect("CLIENT REPLY OFF; SUBSCRIBE c; CLIENT REPLY ON; ECHO off", "OK; off")
}

func TestClientsSeeAndKillEachOtherAcrossLoops(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	a, b := d.connect(), d.connect()
	id := a.do("CLIENT ID")
	a.expect("CLIENT SETNAME worker; SELECT 3", "OK; OK")
	a.send("BLPOP q 0")
	d.waitForInfo(d.master, "blocked_clients", 1)
	line := b.do("CLIENT LIST ID " + id)
	for _, want := range []string{"id=" + id + " ", "addr=" + a.socket.LocalAddr().String(), " name=worker ", " flags=b ", " db=3 ", " cmd=blpop "} {
		if !strings.Contains(line, want) {
			t.Errorf("no %q in %q", want, line)
		}
	}
	if list := b.do("CLIENT LIST"); strings.Count(list, "\n") != 2 {
		t.Errorf("CLIENT LIST: %s", list)
	}
	b.expect("CLIENT UNBLOCK "+id+" ERROR; CLIENT UNBLOCK "+id, "1; 0")
	a.await("-UNBLOCKED…")
	b.expect("CLIENT KILL USER nosuch; CLIENT KILL 127.0.0.1:1; CLIENT KILL TYPE normal", "-ERR No such user…; -ERR No such client; 1")
	a.awaitClose()
	b.expect("CLIENT KILL "+b.socket.LocalAddr().String(), "OK")
	b.awaitClose()
}

func TestConnectionFlagsMoveToTheNewMaster(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	c := d.connect()
	c.expect("CLIENT NO-EVICT ON", "OK")
	d.failOver()
	c.expect("SET k v", "OK")
	if links := d.direct(d.master, "CLIENT LIST"); strings.Count(links, "flags=e") != 1 {
		t.Errorf("links on the new master:\n%s", links)
	}
	d.waitForSplitting(c, "GET k", "v")
}

func TestClientsConnectWhileTheMasterIsDown(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, redis: withPassword})
	for range d.config.Proxy.Threads {
		c := d.connect()
		c.expect("AUTH pw; SET k v", "OK; OK")
		d.waitForSplitting(c, "GET k", "v")
	}
	d.killMaster()
	c := d.connect()
	if hello := c.do("HELLO 3 AUTH default pw"); !strings.Contains(hello, "role master") {
		t.Errorf("HELLO: %s", hello)
	}
	c.expect("CLIENT SETNAME n; CLIENT NOSUCH; SELECT 0; PING; GET k", "OK; -ERR…; OK; PONG; v")
}

func TestTopologyCommandsAreRefusedUnlessAllowed(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	d.connect().expect("REPLICAOF NO ONE; slaveof no one; FAILOVER; SHUTDOWN; SYNC; PSYNC ? -1; PING",
		times(6, "-ERR this command would take replication…")+"; PONG")

	d = deploy(t, setup{configure: func(_ *config.Config, m *config.Master) { m.AllowTopologyCommands = true }})
	c := d.connect()
	c.expect("REPLICAOF NO ONE; SET k needle", "OK; OK")
	c.send("SYNC")
	var stream []byte
	for !strings.Contains(string(stream), "needle") {
		buf := make([]byte, 4096)
		n, err := c.socket.Read(buf)
		must(t, err)
		stream = append(stream, buf[:n]...)
	}
}

func TestIdleClientsOutlastEveryTimeout(t *testing.T) {
	t.Parallel()
	const short = 200 * time.Millisecond
	configure := func(c *config.Config, _ *config.Master) { c.Proxy.StalledClientTimeout = short }
	d := deploy(t, setup{redis: args("--timeout", "3"), configure: configure})
	idle, subscriber, blocked := d.connect(), d.connect(), d.connect()
	idle.expect("PING", "PONG")
	subscriber.expect("SUBSCRIBE c", "[subscribe c 1]")
	blocked.send("BLPOP q 0")
	d.waitForInfo(d.master, "blocked_clients", 1)
	links := d.stats().Links
	d.config.Masters[0].HoldTimeout = short
	d.reload()

	// Redis closes a connection that is as idle as they are.
	d.connectToMaster().awaitClose()
	if now := d.stats().Links; now != links {
		t.Errorf("%d links became %d", links, now)
	}
	idle.expect("PING", "PONG")

	d.config.Proxy.IdleTimeout = short
	d.reload()
	idle.awaitClose()
	d.direct(d.master, "PUBLISH c x")
	d.direct(d.master, "LPUSH q x")
	subscriber.await("[message c x]")
	blocked.await("[q x]")
}

func TestShutdownAnswersWhatItHasTaken(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	held, idle, blocked := d.connect(), d.connect(), d.connect()
	held.expect("PING", "PONG")
	idle.expect("PING", "PONG")
	blocked.send("BLPOP q 0")
	d.waitForInfo(d.master, "blocked_clients", 1)
	d.setState(topology.MasterDown)
	held.send("INCR n")
	d.waitForHeld(1)
	go d.stop()
	idle.awaitClose()
	blocked.awaitClose()
	d.announce()
	held.await("1")
	held.awaitClose()
}

func TestReloadChangesTheReadMode(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: reads(config.ReadsStaleOK)})
	c := d.connect()
	d.waitForSplitting(c, "GET k", "nil")
	defer d.holdBack()()
	c.expect("SET k v", "OK")
	c.expect("GET k", "nil")
	d.config.Masters[0].Reads = config.ReadsOwnWrites
	d.reload()
	c.expect("GET k", "v")
	if recent := d.stats().MasterReads[traffic.RecentWrite]; recent != 1 {
		t.Errorf("%d reads were counted as following a write", recent)
	}
}

func TestKeywordsEndAtANulAsOnRedis(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	d.connect().expect(`CLIENT REPLY "OFF\x00x"; PING; CLIENT REPLY ON`, "OK")
	d.connect().expect("SELECT 1; PING", "OK; PONG")
}

func TestALinkBorrowedForUnpauseIsNotKept(t *testing.T) {
	t.Parallel()
	c := deploy(t, setup{}).connect()
	c.expect("RPUSH l zero; SELECT 1; RPUSH l one; CLIENT UNPAUSE; BLPOP l 0", "1; OK; 1; OK; [l one]")
}
