package eventloop

import (
	"bytes"
	"io"
	"net"
	"testing"
	"time"

	"go.uber.org/goleak"
)

// echo sends back what it reads, reads nothing while it has a backlog, and stops the loop at the end.
type echo struct {
	conn    Conn
	backlog []byte
	ended   bool
}

func (e *echo) Readable() {
	buf := make([]byte, 4096)
	n, err := e.conn.Read(buf)
	if e.backlog, e.ended = buf[:n], err != nil; e.ended {
		e.conn.Close()
		return
	}
	e.Writable()
}

func (e *echo) Writable() {
	n, _ := e.conn.Write(e.backlog)
	e.backlog = e.backlog[n:]
	e.conn.SetReading(len(e.backlog) == 0)
}

func (e *echo) EndTurn() (time.Time, bool) { return time.Now().Add(time.Hour), !e.ended }

// opaque hides that a connection is a socket, as TLS does.
type opaque struct{ net.Conn }

func TestBytesPassWholeUnderBackPressure(t *testing.T) {
	defer goleak.VerifyNone(t)
	for name, wrap := range map[string]func(net.Conn) net.Conn{
		"polled": func(c net.Conn) net.Conn { return c },
		"stream": func(c net.Conn) net.Conn { return opaque{c} },
	} {
		client, server := socketPair(t)
		loop, handler := New(), &echo{}
		stopped := make(chan error)
		go func() { stopped <- loop.Run(handler) }()
		loop.Post(func() {
			var err error
			if handler.conn, err = loop.Adopt(wrap(server), handler); err != nil {
				t.Error(err)
			}
		})
		sent := bytes.Repeat([]byte("0123456789abcdefg"), 1<<19)
		go func() {
			_, _ = client.Write(sent)
			_ = client.CloseWrite()
		}()
		if received, err := io.ReadAll(client); err != nil || !bytes.Equal(received, sent) {
			t.Errorf("%s: %d of %d bytes came back: %v", name, len(received), len(sent), err)
		}
		if err := <-stopped; err != nil || loop.Post(func() {}) {
			t.Errorf("%s: the loop did not stop cleanly: %v", name, err)
		}
	}
}

func socketPair(t *testing.T) (client *net.TCPConn, server *net.TCPConn) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	if client, err = net.DialTCP("tcp", nil, listener.Addr().(*net.TCPAddr)); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	if server, err = listener.AcceptTCP(); err != nil {
		t.Fatal(err)
	}
	// A small buffer makes writes fall short.
	_ = server.SetWriteBuffer(64 << 10)
	_ = client.SetDeadline(time.Now().Add(time.Minute))
	return client, server
}
