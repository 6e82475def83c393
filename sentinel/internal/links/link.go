package links

import (
	"context"
	"io"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/rawsocket"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/wire"
)

const (
	smallBuffer = 512
	// keptBuffer is the largest buffer that a link keeps while idle. INFO fits in it.
	keptBuffer = 16 << 10
	// maxReply allows for the CLIENT LIST of a busy node.
	maxReply  = 64 << 20
	maxUnsent = 4 << 20
	// lastWordsTimeout bounds the reading of a connection that can no longer be written to.
	lastWordsTimeout = 100 * time.Millisecond
)

// link is one connection. The driver queues and flushes, and the link's own goroutine reads.
type link struct {
	id         core.LinkID
	subscriber bool
	cancel     context.CancelFunc

	mu   sync.Mutex
	conn net.Conn
	// raw is nil under TLS.
	raw      syscall.RawConn
	encoder  wire.Encoder
	flushing bool
	expected []expectation
}

// expectation is a request that needs a number of replies. Those of OpClose are passed over.
type expectation struct {
	op      core.Op
	replies int
}

func newLink(id core.LinkID, dial *core.Dial, cancel context.CancelFunc) *link {
	l := &link{id: id, subscriber: dial.Subscriber, cancel: cancel, encoder: wire.Encoder{Renamed: dial.RenamedCommands}}
	l.expected = append(l.expected, expectation{core.OpClose, l.encoder.Greeting(dial)})
	return l
}

// attach sends the greeting at once: a link without its name is not spared when clients are killed.
func (l *link) attach(conn net.Conn) {
	l.mu.Lock()
	l.conn, l.flushing = conn, true
	if tcp, ok := conn.(*net.TCPConn); ok {
		l.raw, _ = tcp.SyscallConn()
	}
	l.mu.Unlock()
	l.flush()
}

// delivery asks the kernel about a link that is up. One that has ended meanwhile gives the zero value.
func (l *link) delivery() (delivery core.Delivery) {
	l.mu.Lock()
	tcp, ok := socketOf(l.conn).(*net.TCPConn)
	l.mu.Unlock()
	if !ok {
		return delivery
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { delivery = deliveryOf(int(fd)) })
	}
	return delivery
}

// queue reports whether the caller must flush.
func (l *link) queue(request *core.Request) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.encoder.Buffer) > maxUnsent {
		l.cancel()
		return false
	}
	l.expected = append(l.expected, expectation{request.Op, l.encoder.Request(request)})
	idle := !l.flushing
	l.flushing = true
	return idle
}

// flushNow writes what the socket takes without waiting, and reports whether that was all.
func (l *link) flushNow() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.raw == nil {
		return false
	}
	unsent := l.encoder.Buffer
	// Whatever went wrong here, flush meets it again and ends the link.
	_ = l.raw.Write(func(fd uintptr) bool {
		n, _ := rawsocket.Write(int(fd), unsent)
		unsent = unsent[n:]
		return true
	})
	if len(unsent) > 0 {
		l.encoder.Buffer = unsent
		return false
	}
	l.encoder.Buffer, l.flushing = l.encoder.Buffer[:0], false
	return true
}

// flush writes until nothing is queued.
func (l *link) flush() {
	for {
		l.mu.Lock()
		unsent := l.encoder.Buffer
		l.encoder.Buffer, l.flushing = nil, len(unsent) > 0
		l.mu.Unlock()
		if len(unsent) == 0 {
			return
		}
		if _, err := l.conn.Write(unsent); err != nil {
			// The reader ends the link, once it has read any error that the node sent before closing.
			_ = l.conn.SetReadDeadline(time.Now().Add(lastWordsTimeout))
			return
		}
	}
}

// read reports what arrives until the connection fails or stops making sense.
func (l *link) read(report func(News)) {
	var (
		framer resp.ReplyFramer
		held   []resp.Value
	)
	buffer := make([]byte, 0, smallBuffer)
	for len(buffer) <= maxReply {
		if len(buffer) == cap(buffer) {
			buffer = slices.Grow(buffer, len(buffer))
		}
		n, readErr := l.receive(buffer[len(buffer):cap(buffer)])
		rest := buffer[:len(buffer)+n]
		for len(rest) > 0 {
			size, err := framer.Frame(rest)
			if err != nil {
				return
			}
			if size == 0 {
				break
			}
			var ok bool
			held, ok = l.take(resp.Value(rest[:size]), held, report)
			if !ok {
				return
			}
			rest = rest[size:]
		}
		if readErr != nil {
			return
		}
		switch {
		case len(rest) == 0 && cap(buffer) > keptBuffer:
			buffer = make([]byte, 0, smallBuffer)
		case len(rest) == len(buffer)+n:
			buffer = rest
		default:
			buffer = append(buffer[:0], rest...)
		}
	}
}

// receive is the connection's Read, except that it does not tell why the stream has ended.
func (l *link) receive(p []byte) (n int, err error) {
	if l.raw == nil {
		return l.conn.Read(p)
	}
	var errno syscall.Errno
	err = l.raw.Read(func(fd uintptr) bool {
		n, errno = rawsocket.Read(int(fd), p)
		return errno != syscall.EAGAIN
	})
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

// take handles one value. held carries the earlier replies of a request that has several.
func (l *link) take(value resp.Value, held []resp.Value, report func(News)) (_ []resp.Value, ok bool) {
	if l.subscriber {
		if message, published := wire.DecodeMessage(value); published {
			if message != nil {
				report(News{link: l.id, message: message})
			}
			return held, true
		}
	}
	l.mu.Lock()
	if len(l.expected) == 0 {
		l.mu.Unlock()
		return nil, false
	}
	next := l.expected[0]
	complete := len(held)+1 >= next.replies
	if complete && len(l.expected) == 1 {
		l.expected = l.expected[:0]
	} else if complete {
		l.expected = l.expected[1:]
	}
	l.mu.Unlock()
	// A node that is full or in protected mode sends one error and closes, so none waits for the rest.
	if next.op == core.OpClose && value.IsError() {
		report(News{link: l.id, refusal: wire.ErrorText(value)})
	}
	if !complete {
		return append(held, slices.Clone(value)), true
	}
	if next.op != core.OpClose {
		report(News{link: l.id, reply: wire.Decode(next.op, append(held, value))})
	}
	return nil, true
}
