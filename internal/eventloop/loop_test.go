package eventloop

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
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
	e.backlog, e.ended = buf[:n], err != nil
	if e.ended {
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

// opaque hides that a connection is a socket.
type opaque struct{ net.Conn }

type halfCloser interface {
	net.Conn
	CloseWrite() error
}

// pairs make a client's end and the loop's end of each kind of connection.
var pairs = map[string]func(*testing.T) (halfCloser, net.Conn){
	"polled": func(t *testing.T) (halfCloser, net.Conn) { return socketPair(t) },
	"stream": func(t *testing.T) (halfCloser, net.Conn) {
		client, server := socketPair(t)
		return client, opaque{server}
	},
	"TLS": func(t *testing.T) (halfCloser, net.Conn) { return tlsPair(t) },
}

// serve runs a loop until the echo ends.
func serve(t *testing.T, conn net.Conn) (loop *Loop, stopped <-chan error) {
	loop, handler, result := New(), &echo{}, make(chan error, 1)
	go func() { result <- loop.Run(handler) }()
	loop.Post(func() {
		var err error
		handler.conn, err = loop.Adopt(conn, handler)
		if err != nil {
			t.Error(err)
		}
	})
	return loop, result
}

func TestBytesPassWholeUnderBackPressure(t *testing.T) {
	defer goleak.VerifyNone(t)
	for name, pair := range pairs {
		client, server := pair(t)
		loop, stopped := serve(t, server)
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

func TestInputThatTLSHasTakenFromTheSocketIsServed(t *testing.T) {
	client, server := tlsPair(t)
	// This is one record, larger than the echo's reads, and most of it is left in server.
	sent := bytes.Repeat([]byte("x"), 15_000)
	_, _ = client.Write(sent)
	_, _ = server.Read(make([]byte, 1))
	_, stopped := serve(t, server)
	if _, err := io.ReadFull(client, sent[1:]); err != nil {
		t.Error(err)
	}
	_ = client.Close()
	if err := <-stopped; err != nil {
		t.Error(err)
	}
}

// A command that counts as unsent is sent again elsewhere, so its last byte must never arrive.
func TestTLSDeliversNoByteThatItDidNotTake(t *testing.T) {
	client, server := tlsPair(t)
	loop, taken := New(), 0
	loop.Post(func() {
		conn, _ := loop.Adopt(server, &echo{})
		for n := 1000; n == 1000; taken += n {
			n, _ = conn.Write(make([]byte, n))
		}
		conn.Close()
	})
	if err := loop.Run(&echo{ended: true}); err != nil {
		t.Fatal(err)
	}
	if received, _ := io.ReadAll(client); len(received) > taken || len(received) < taken-1000 {
		t.Errorf("%d bytes were taken and %d arrived", taken, len(received))
	}
}

func tlsPair(t *testing.T) (client, server *tls.Conn) {
	files := redistest.NewAuthority(t).Issue(t)
	certificate, err := tls.LoadX509KeyPair(files.CertFile, files.KeyFile)
	if err != nil {
		t.Fatal(err)
	}
	clientSocket, serverSocket := socketPair(t)
	client = tls.Client(clientSocket, &tls.Config{InsecureSkipVerify: true, DynamicRecordSizingDisabled: true})
	server = tls.Server(UnderTLS(serverSocket), &tls.Config{Certificates: []tls.Certificate{certificate}})
	shaken := make(chan error)
	go func() { shaken <- server.Handshake() }()
	if err := errors.Join(client.Handshake(), <-shaken); err != nil {
		t.Fatal(err)
	}
	return client, server
}

func socketPair(t *testing.T) (client *net.TCPConn, server *net.TCPConn) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	client, err = net.DialTCP("tcp", nil, listener.Addr().(*net.TCPAddr))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	server, err = listener.AcceptTCP()
	if err != nil {
		t.Fatal(err)
	}
	// A small buffer makes writes fall short.
	_ = server.SetWriteBuffer(64 << 10)
	_ = client.SetDeadline(time.Now().Add(time.Minute))
	return client, server
}
