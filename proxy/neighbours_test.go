package proxy_test

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

// hugeSize is beyond what socket buffers hold, and many times the max_memory of littleMemory.
const hugeSize = 40_000_000

func littleMemory(c *config.Config, _ *config.Master) {
	c.Proxy.Threads, c.Proxy.MaxMemory = 1, 24*config.MiB
}

// storeHuge gives a string and a list of hugeSize, and returns the commands that read them.
func (d *deployment) storeHuge() (reads []string) {
	d.direct(d.master, fmt.Sprint("SETRANGE string ", hugeSize-3, " end"))
	d.fillList("list", hugeSize/len(hundredKB), hundredKB)
	return []string{"GET string", "LRANGE list 0 -1"}
}

// take reads so many bytes of a reply.
func (c *conn) take(size int) []byte {
	c.t.Helper()
	must(c.t, c.socket.SetDeadline(time.Now().Add(redistest.Patience)))
	part := make([]byte, size)
	_, err := io.ReadFull(c.socket, part)
	must(c.t, err)
	return part
}

func TestAHugeReplyNeedsLittleMemory(t *testing.T) {
	t.Parallel()
	for name, s := range map[string]setup{
		"master": {}, "replica": {replicas: 1}, "tracking": {},
		"tls to Redis": {redis: localredis.Options{TLS: redistest.NewAuthority(t).Issue(t).Client()}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s.configure = littleMemory
			d := deploy(t, s)
			reads, direct := d.storeHuge(), d.master.Client
			writes, bystander := d.load("INCR n", succeeds), d.load("GET none", is("nil"))
			for _, read := range reads {
				c := d.connect()
				if name == "tracking" {
					c.expect("CLIENT TRACKING ON", "OK")
				}
				c.send("ECHO before; " + read + "; ECHO after")
				c.await("before")
				if got := c.receive(); len(got) < hugeSize || len(got) > hugeSize+hugeSize/100 {
					t.Errorf("%s gave %d bytes", read, len(got))
				}
				c.await("after")
			}
			if n := direct.Get(t.Context(), "n").Val(); bystander() == 0 || writes() < atoi(t, n) || d.stats().Uncertain > 0 {
				t.Errorf("the bystanders suffered: %+v", d.stats().Counters)
			}
		})
	}
}

func TestAHugeReplyWaitsForItsTurnOnTheNode(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: littleMemory})
	d.storeHuge()
	c := d.connect()
	d.waitForSplitting(c, "GET string", "\x00…")
	served := d.calls("get", d.replicas...)
	d.direct(d.master, "CLIENT PAUSE 600000 WRITE")
	c.send("INCR n; GET string")
	redistest.WaitFor(t, "the read to be served", func() bool { return d.calls("get", d.replicas...) > served })
	d.awaitAudits()
	d.direct(d.master, "CLIENT UNPAUSE")
	c.await("1; \x00…")
}

func TestASlowReaderOfAHugeReplyHoldsUpNobody(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: littleMemory})
	d.storeHuge()
	slow, other := d.connect(), d.connect()
	other.expect("PING", "PONG")
	slow.expect(askForNotifications, "{server …; OK")
	slow.send("GET string")
	header := "$" + strconv.Itoa(hugeSize) + "\r\n"
	if got := slow.take(len(header)); string(got) != header {
		t.Fatalf("the reply begins with %q", got)
	}
	other.expect("INCR n; GET n", "1; 1")

	// No push may come in the middle of the reply.
	other.expect(askForNotifications, "{server …; OK")
	d.setState(topology.MasterDown)
	other.await(">FAILING_OVER …")
	d.setState(topology.MasterUp)
	if body := slow.take(hugeSize + 2); string(bytes.TrimLeft(body, "\x00")) != "end\r\n" {
		t.Errorf("the value has %.100q in it", bytes.TrimLeft(body, "\x00"))
	}
	slow.await(">FAILING_OVER …; >FAILED_OVER …")
}

func TestAReplyThatIsCutOffClosesItsClient(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: reads(config.ReadsMaster)})
	d.storeHuge()
	c := d.connect()
	c.send("GET string; PING")
	c.take(1)
	d.failOver()
	if rest, err := io.ReadAll(c.socket); err != nil || len(rest) >= hugeSize || len(bytes.Trim(rest[len(rest)-100:], "\x00")) > 0 {
		t.Errorf("%d more bytes came, and then %v", len(rest), err)
	}
}

func TestASlowReaderDoesNotHoldUpASwitchover(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: reads(config.ReadsMaster)})
	d.storeHuge()
	c := d.beginHugeRead("GET string")
	d.switchOver()
	c.finishHugeRead()
}

func TestAClientThatLeavesEndsItsHugeReply(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: littleMemory})
	d.storeHuge()
	c := d.connect()
	c.send("GET string")
	c.take(1)
	c.redis.Close()
	redistest.WaitFor(t, "the node to drop the reply", func() bool { return !strings.Contains(d.direct(d.master, "CLIENT LIST"), "cmd=get ") })
	d.connect().expect("STRLEN string", strconv.Itoa(hugeSize))
}

func TestReadsGoOnWhileWritesArePaused(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	writers, reader := []*conn{d.connect(), d.connect(), d.connect(), d.connect()}, d.connect()
	reader.expect("SET k v", "OK")
	links := d.info(d.master, "total_connections_received")
	d.direct(d.master, "CLIENT PAUSE 600000 WRITE")
	for i, writer := range writers {
		// The read behind a client's own write must see it, and so waits.
		writer.send(fmt.Sprintf("INCR n%d; GET n%[1]d", i))
		d.waitUntil("the write to be taken", func(traffic.Master) bool { return d.proxy.Stats().BufferedBytes > 0 })
		for range 20 {
			reader.expect("GET k; PING", "v; PONG")
		}
	}
	if opened := d.info(d.master, "total_connections_received") - links; opened > 4 {
		t.Errorf("%d links were opened", opened)
	}
	d.direct(d.master, "CLIENT UNPAUSE")
	for _, writer := range writers {
		writer.await("1; 1")
	}
}

// blockOn makes a command block its connection until something is pushed to the list go. That is how one
// looks that waits for a background thread, as a flush on Redis 8 or a module's search does.
func (d *deployment) blockOn(t *testing.T, name string) {
	d.announceAt(imitate(t, d.master.Addr, func(node, client net.Conn) {
		rewrite(node, client, func(args []string) []string {
			if len(args) > 0 && args[0] == name {
				return []string{"BLPOP", "go", "0"}
			}
			return args
		})
	}, passAll))
}

func TestACommandThatBlocksItsLinkHoldsUpNoLaterWrite(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	d.blockOn(t, "LOLWUT")
	blocked, other := d.connect(), d.connect()
	other.expect("SET k v", "OK")
	blocked.send("LOLWUT")
	d.waitForInfo(d.master, "blocked_clients", 1)
	other.expect("GET k", "v")
	other.expect("INCR n; LPUSH go now", "1; 1")
	blocked.await("[go now]")
}

func TestAFlushHoldsUpNoWriteBesideIt(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	d.blockOn(t, "FLUSHALL")
	flusher, other := d.connect(), d.connect()
	flusher.expect("FLUSHDB", "OK")
	other.expect("INCR n", "1")
	flusher.send("FLUSHALL")
	other.expect("INCR n; LPUSH go now", "2; 1")
	flusher.await("[go now]")
}

func TestAScriptBehindOneThatHangsIsToldBusy(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{redis: args("--lua-time-limit", "200"), configure: oneLoop})
	hung, other := d.connect(), d.connect()
	other.expect(`EVAL "return 1" 0`, "1")
	hung.send(`EVAL "while true do end" 0`)
	redistest.WaitFor(t, "BUSY", func() bool { return strings.HasPrefix(other.do("PING"), "-BUSY") })
	other.expect(`EVAL "return 1" 0`, "-BUSY…")
	other.expect("SCRIPT KILL", "OK")
	hung.await("-ERR…")
}

func TestClientsThatNeverReadCostLittleMemory(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: littleMemory})
	d.direct(d.master, "SETRANGE large 2000000 x")
	redistest.WaitInSync(t, d.master, d.replicas...)
	var idlers []*conn
	for range 4 {
		c := d.connect()
		d.waitForSplitting(c, "GET large", "\x00…")
		idlers = append(idlers, c)
	}
	for _, c := range idlers {
		c.send(times(30, "GET large"))
	}
	for other := d.connect(); d.calls("get", d.replicas...) < 4*4; {
		other.expect("STRLEN large", "2000001")
	}
	for _, c := range idlers {
		c.await(times(30, "\x00…"))
	}
}

// beginHugeRead returns a client that has read only the header of a huge string.
func (d *deployment) beginHugeRead(pipeline string) *conn {
	c := d.connect()
	c.send(pipeline)
	c.take(len("$40000000\r\n"))
	return c
}

func (c *conn) finishHugeRead() {
	c.t.Helper()
	if body := c.take(hugeSize + 2); !bytes.HasSuffix(body, []byte("end\r\n")) {
		c.t.Errorf("the value ends with %q", body[hugeSize-10:])
	}
}

func TestAStreamFromAReplicaOutlastsAChangeOfMaster(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(*deployment){"failover": (*deployment).failOver, "switchover": (*deployment).switchOver} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := deploy(t, setup{replicas: 1, configure: littleMemory})
			d.storeHuge()
			d.waitForSplitting(d.connect(), "STRLEN string", strconv.Itoa(hugeSize))
			c := d.beginHugeRead("GET string; STRLEN string")
			change(d)
			d.connect().expect("INCR n", "1")
			c.finishHugeRead()
			c.await(strconv.Itoa(hugeSize))
		})
	}
}

func TestAStreamBehindALargeReplyIsNotRecalled(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	d.storeHuge()
	d.direct(d.master, "SETRANGE large 2000000 x")
	for range 3 {
		first, second := d.connect(), d.connect()
		first.expect("PING", "PONG")
		second.expect("PING", "PONG")
		first.expect("PING", "PONG")
		d.master.Freeze()
		sent := d.stats().MasterReads[traffic.NoReplica]
		first.send("GET large")
		d.waitUntil("the first read", func(m traffic.Master) bool { return m.MasterReads[traffic.NoReplica] == sent+1 })
		second.send("LRANGE list 0 -1")
		d.waitUntil("the second read", func(m traffic.Master) bool { return m.MasterReads[traffic.NoReplica] == sent+2 })
		d.master.Thaw()
		first.await("\x00…")
		if got := len(second.receive()); got < hugeSize {
			t.Errorf("the list has %d bytes", got)
		}
	}
}

func TestASlowReaderDoesNotHideALinkThatIsBlocked(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	d.storeHuge()
	d.blockOn(t, "LOLWUT")
	slow, blocked, other := d.beginHugeRead("GET string"), d.connect(), d.connect()
	d.awaitAudits()
	blocked.send("LOLWUT")
	d.waitForInfo(d.master, "blocked_clients", 1)
	other.expect("GET n", "nil")
	other.expect("LPUSH go now", "1")
	slow.finishHugeRead()
}

func TestAReadThatIsSentAgainIsNotOvertakenByWritesToOtherKeys(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, relayed: true, configure: oneLoop})
	c, relay := d.connect(), d.relays[d.replicas[0]]
	// Replies open the client's window.
	c.expect(times(1000, "PING"), times(1000, "PONG"))
	d.waitForSplitting(c, "MGET a b c d e", "[nil nil nil nil nil]")
	relay.Stall(localredis.ToClient)
	c.send("MGET a b c d e; " + times(900, "INCR other"))
	redistest.WaitFor(t, "writes", func() bool { return d.direct(d.master, "GET other") != "<nil>" })
	relay.Cut()
	c.await("[nil nil nil nil nil]; 1")
}

func TestAReplyThatWaitsForItsTurnOutlastsTheNodesTimeout(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: oneLoop})
	d.storeHuge()
	c := d.connect()
	d.waitForSplitting(c, "GET string", "\x00…")
	d.direct(d.replicas[0], "CONFIG SET timeout 2")
	d.awaitAudits()
	d.direct(d.master, "CLIENT PAUSE 4000 WRITE")
	c.expect("INCR n; GET string", "1; \x00…")
}
