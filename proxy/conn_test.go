package proxy_test

import (
	"errors"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// conn is a client that sends what it is told and shows replies as short text.
type conn struct {
	t      testing.TB
	socket net.Conn
	redis  *redisconn.Conn
}

func (d *deployment) connect() *conn {
	d.t.Helper()
	return newConn(d.t, dial(d.t, d.addr))
}

// connectToMaster goes past the proxy.
func (d *deployment) connectToMaster() *conn {
	d.t.Helper()
	return newConn(d.t, dial(d.t, d.master.Addr))
}

func dial(t testing.TB, addr string) net.Conn {
	t.Helper()
	socket, err := net.Dial("tcp", addr)
	must(t, err)
	return socket
}

func newConn(t testing.TB, socket net.Conn) *conn {
	c := &conn{t: t, socket: socket, redis: redisconn.New(socket)}
	t.Cleanup(c.redis.Close)
	return c
}

// send writes commands, separated by "; ", in one piece.
func (c *conn) send(lines string) {
	c.t.Helper()
	var wire []byte
	for line := range strings.SplitSeq(lines, "; ") {
		args, balanced := resp.SplitArgs(line)
		if !balanced {
			c.t.Fatalf("bad quotes in %q", line)
		}
		wire = resp.AppendCommand(wire, args...)
	}
	c.sendRaw(wire)
}

func (c *conn) sendRaw(wire []byte) {
	c.t.Helper()
	must(c.t, c.redis.Send(time.Now().Add(redistest.Patience), wire))
}

func (c *conn) receive() resp.Value {
	c.t.Helper()
	must(c.t, c.socket.SetDeadline(time.Now().Add(redistest.Patience)))
	reply, err := c.redis.Receive()
	must(c.t, err)
	return reply
}

func (c *conn) do(line string) string {
	c.t.Helper()
	c.send(line)
	return show(c.receive())
}

// doEach sends commands, if there are any, one at a time and whatever their replies.
func (c *conn) doEach(lines string) {
	c.t.Helper()
	if lines == "" {
		return
	}
	for line := range strings.SplitSeq(lines, "; ") {
		c.do(line)
	}
}

// doAll is doEach in one piece.
func (c *conn) doAll(lines string) {
	c.t.Helper()
	c.send(lines)
	for range strings.SplitSeq(lines, "; ") {
		c.receive()
	}
}

// expect sends commands and checks their replies.
func (c *conn) expect(lines, want string) {
	c.t.Helper()
	c.send(lines)
	c.await(want)
}

// await checks the next frames, separated by "; ". One that ends in "…" is a prefix.
func (c *conn) await(want string) {
	c.t.Helper()
	for expected := range strings.SplitSeq(want, "; ") {
		got := show(c.receive())
		if prefix, open := strings.CutSuffix(expected, "…"); got != expected && (!open || !strings.HasPrefix(got, prefix)) {
			c.t.Fatalf("got %.300q, want %q of %q", got, expected, want)
		}
	}
}

func (c *conn) awaitClose() {
	c.t.Helper()
	must(c.t, c.socket.SetDeadline(time.Now().Add(redistest.Patience)))
	if reply, err := c.redis.Receive(); !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) {
		c.t.Fatalf("got %q, %v, want the connection closed", reply, err)
	}
}

func show(v resp.Value) string {
	var elements []string
	for _, element := range v.Elements() {
		elements = append(elements, show(element))
	}
	list := strings.Join(elements, " ")
	switch kind := v.Kind(); {
	case v.IsNull():
		return "nil"
	case v.IsError():
		return "-" + string(v.Text())
	case kind == resp.Array || kind == resp.Set:
		return "[" + list + "]"
	case kind == resp.Map:
		return "{" + list + "}"
	case kind == resp.Push:
		return ">" + list
	default:
		return string(v.Text())
	}
}

func times(n int, text string) string { return strings.Repeat(text+"; ", n-1) + text }

func atoi(t *testing.T, text string) int {
	t.Helper()
	n, err := strconv.Atoi(text)
	must(t, err)
	return n
}

// load repeats commands on a connection of its own until stop is called, which returns how often.
func (d *deployment) load(lines string, check func(reply string) bool) (stop func() int) {
	c := d.connect()
	var stopped atomic.Bool
	var rounds int
	var running sync.WaitGroup
	running.Go(func() {
		for ; !stopped.Load(); rounds++ {
			c.send(lines)
			for range strings.SplitSeq(lines, "; ") {
				if reply := show(c.receive()); !check(reply) {
					d.t.Errorf("%s: %s", lines, reply)
					return
				}
			}
		}
	})
	stop = func() int {
		stopped.Store(true)
		running.Wait()
		return rounds
	}
	d.t.Cleanup(func() { stop() })
	return stop
}

func is(want string) func(string) bool { return func(reply string) bool { return reply == want } }

func succeeds(reply string) bool { return !strings.HasPrefix(reply, "-") }

var hundredKB = strings.Repeat("v", 100_000)
