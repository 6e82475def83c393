package differential_test

import (
	"cmp"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const (
	// maxReplies is more than any turn causes.
	maxReplies = 1 << 12
	// cutPause makes it likely that the two halves of a cut arrive in separate reads.
	cutPause = 50 * time.Microsecond
)

// side is a server, with the bytes that all its connections have carried.
type side struct {
	addr string
	// renamed holds the server's names for commands that the test itself sends.
	renamed map[string]string
	sent    int64

	// mu makes queueing a reply and counting it one step.
	mu       sync.Mutex
	received int64
}

func (s *side) bytesReceived() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.received
}

// conn reads replies as they come, so that a long pipeline cannot deadlock.
type conn struct {
	net.Conn
	side    *side
	replies chan resp.Value
}

func (s *side) dial(t *testing.T) *conn {
	socket, err := net.Dial("tcp", s.addr)
	if err != nil {
		t.Fatal(err)
	}
	c := &conn{Conn: socket, side: s, replies: make(chan resp.Value, maxReplies)}
	go c.read()
	return c
}

func (s *side) loginAsAdmin(t *testing.T) *conn {
	c := s.dial(t)
	c.do(t, "AUTH", admin.name, admin.password())
	return c
}

func (c *conn) read() {
	defer close(c.replies)
	for framed := redisconn.New(c.Conn); ; {
		reply, err := framed.Receive()
		if err != nil {
			return
		}
		c.side.mu.Lock()
		c.replies <- reply
		c.side.received += int64(len(reply))
		c.side.mu.Unlock()
	}
}

func (c *conn) close() {
	_ = c.Close()
	c.takeLast()
}

// send writes data in pieces. Each cut is a fraction of its length.
func (c *conn) send(t *testing.T, data []byte, cuts []float64) {
	c.side.sent += int64(len(data))
	_ = c.SetWriteDeadline(time.Now().Add(redistest.Patience))
	start := 0
	for _, cut := range slices.Concat(cuts, []float64{1}) {
		end := int(cut * float64(len(data)))
		if end == start {
			continue
		}
		if start > 0 {
			time.Sleep(cutPause)
		}
		if _, err := c.Write(data[start:end]); err != nil {
			t.Fatal(err)
		}
		start = end
	}
}

// take returns n replies, or fewer if the connection ends or stays silent.
func (c *conn) take(n int) (replies []resp.Value) {
	for deadline := time.After(*patience); len(replies) < n; {
		select {
		case reply, open := <-c.replies:
			if !open {
				return replies
			}
			replies = append(replies, reply)
		case <-deadline:
			return replies
		}
	}
	return replies
}

func (c *conn) takeArrived() []resp.Value { return c.take(len(c.replies)) }

// takeLast returns the replies up to the end of the stream, and whether that came.
func (c *conn) takeLast() (replies []resp.Value, closed bool) {
	replies = c.take(maxReplies)
	select {
	case _, open := <-c.replies:
		return replies, !open
	default:
		return replies, false
	}
}

// try returns the reply to a command, which may be an error.
func (c *conn) try(t *testing.T, args ...string) resp.Value {
	name := cmp.Or(c.side.renamed[args[0]], args[0])
	c.send(t, resp.AppendCommand(nil, slices.Concat([]string{name}, args[1:])...), nil)
	replies := c.take(1)
	if len(replies) == 0 {
		t.Fatalf("%s did not answer %q", c.RemoteAddr(), args)
	}
	return replies[0]
}

func (c *conn) do(t *testing.T, args ...string) resp.Value {
	reply := c.try(t, args...)
	if reply.IsError() {
		t.Fatalf("%s answered %q with %q", c.RemoteAddr(), args, reply)
	}
	return reply
}

func (c *conn) info(t *testing.T, sections ...string) redisconn.Info {
	return c.do(t, slices.Concat([]string{"INFO"}, sections)...).Text()
}

// reference is the plain Redis. Its traffic counters tell when it has said all that it has to say,
// so the test needs no model of which commands are answered, and no marker in the pipelines.
type reference struct {
	*node
	control *conn
}

func newReference(t *testing.T, server *node) *reference {
	r := &reference{node: server, control: server.loginAsAdmin(t)}
	t.Cleanup(r.control.close)
	return r
}

// restartCount aligns the counters with the server's, at a time when only control is connected.
func (r *reference) restartCount(t *testing.T) {
	r.control.do(t, "CLIENT", "KILL", "TYPE", "normal")
	r.control.do(t, "CLIENT", "KILL", "TYPE", "pubsub")
	reply := r.control.do(t, "INFO", "stats")
	info := redisconn.Info(reply.Text())
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sent, r.received = info.Int("total_net_input_bytes"), info.Int("total_net_output_bytes")+int64(len(reply))
}

// settle returns once the server has read all that was sent, has written nothing more in a whole
// turn of its event loop, and all that it wrote has arrived.
func (r *reference) settle(t *testing.T, allowBlocked bool) {
	var ifSilent int64
	for deadline := time.Now().Add(*patience); time.Now().Before(deadline); {
		reply := r.control.do(t, "INFO", "stats", "clients")
		info := redisconn.Info(reply.Text())
		written := info.Int("total_net_output_bytes")
		silent := written == ifSilent
		ifSilent = written + int64(len(reply))
		if info.Int("total_net_input_bytes") != r.sent || info.Int("blocked_clients") > 0 && !allowBlocked {
			ifSilent = 0
			time.Sleep(time.Millisecond)
		} else if silent && r.bytesReceived() == ifSilent {
			return
		}
	}
	t.Fatalf("the plain Redis did not come to rest after %d bytes in and %d out:\n%s\n%s",
		r.sent, r.bytesReceived(), r.control.info(t, "stats"), r.control.do(t, "CLIENT", "LIST"))
}

// clients returns the fields of CLIENT LIST by address.
func (r *reference) clients(t *testing.T) map[string]map[string]string {
	clients := map[string]map[string]string{}
	for line := range strings.Lines(string(r.control.do(t, "CLIENT", "LIST").Text())) {
		fields := clientFields(line)
		clients[fields["addr"]] = fields
	}
	return clients
}

func clientFields(line string) map[string]string {
	fields := map[string]string{}
	for field := range strings.FieldsSeq(line) {
		name, value, _ := strings.Cut(field, "=")
		fields[name] = value
	}
	return fields
}
