package eventloop

import (
	"crypto/tls"
	"errors"
	"net"
	"os"
	"slices"
	"syscall"
)

const (
	// sealBatch is how much is encrypted for one write.
	sealBatch = 64 << 10
	// maxUnsent bounds the records that a peer which reads nothing can provoke.
	maxUnsent = 4 * sealBatch
)

var (
	// crypto/tls resumes a read that has timed out.
	errWouldBlock = os.ErrDeadlineExceeded
	errUnread     = errors.New("the peer does not read the answers to its TLS messages")
)

// UnderTLS returns what to hand to tls.Client or tls.Server in place of conn, so that a loop can
// poll the connection once the handshake is done.
func UnderTLS(conn net.Conn) net.Conn { return &transport{Conn: conn} }

// RawConn returns the socket of a connection that no loop has adopted, also from under TLS, or nil.
func RawConn(conn net.Conn) syscall.RawConn {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if under, ok := conn.(*transport); ok {
		conn = under.Conn
	}
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return nil
	}
	raw, _ := socket.SyscallConn()
	return raw
}

// transport carries TLS records: through Conn until a loop adopts it, and then through socket.
type transport struct {
	net.Conn
	socket Conn
	// drained saves the read that would only confirm that the socket is empty.
	drained bool
	unsent  []byte
}

func (t *transport) Read(p []byte) (int, error) {
	if t.socket == nil {
		return t.Conn.Read(p)
	}
	if t.drained {
		return 0, errWouldBlock
	}
	n, err := t.socket.Read(p)
	t.drained = n < len(p)
	if n == 0 && err == nil {
		return 0, errWouldBlock
	}
	return n, err
}

// Write cannot be cut short, as that would end the TLS connection.
func (t *transport) Write(p []byte) (int, error) {
	if t.socket == nil {
		return t.Conn.Write(p)
	}
	if len(t.unsent) > maxUnsent {
		return 0, errUnread
	}
	t.unsent = append(t.unsent, p...)
	return len(p), nil
}

// secured is a TLS connection over a polled socket, of which it is the handler.
type secured struct {
	news
	loop      *Loop
	tls       *tls.Conn
	transport *transport
	handler   Handler

	// buffered is true while tls may hold input of which the poller cannot know.
	buffered, paused, closed bool
	readErr                  error
	// owed is how much of unsent must go before the last byte that was encrypted counts as
	// written. The caller so keeps offering that byte, and never takes it for sent too early.
	owed int
}

// adoptTLS returns neither a connection nor an error if conn is not TLS over a socket that can be polled.
func (l *Loop) adoptTLS(conn net.Conn, handler Handler) (Conn, error) {
	s := &secured{loop: l, handler: handler, buffered: true}
	s.tls, _ = conn.(*tls.Conn)
	if s.tls != nil {
		s.transport, _ = s.tls.NetConn().(*transport)
	}
	if s.transport == nil {
		return nil, nil //nolint:nilnil // The caller falls back to a stream.
	}
	socket, err := l.poller.adopt(s.transport.Conn, s)
	if socket == nil {
		return nil, err
	}
	s.transport.socket, s.serve = socket, s.revisit
	l.announce(&s.news)
	return s, nil
}

func (s *secured) Readable() {
	s.handler.Readable()
	if s.hasInput() {
		s.loop.announce(&s.news)
	}
}

func (s *secured) Writable() { s.handler.Writable() }

func (s *secured) hasInput() bool { return s.buffered && !s.paused && !s.closed }

func (s *secured) revisit() {
	if s.hasInput() {
		s.Readable()
	}
}

func (s *secured) Read(p []byte) (total int, err error) {
	s.buffered, s.transport.drained = true, false
	for total < len(p) && s.readErr == nil {
		n, err := s.tls.Read(p[total:])
		total += n
		if errors.Is(err, errWouldBlock) {
			s.buffered = false
			break
		}
		s.readErr = err
	}
	if total > 0 {
		return total, nil
	}
	return 0, s.readErr
}

// Write must be given again whatever it did not take.
func (s *secured) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		if s.owed == 0 {
			var sealed int
			sealed, err = s.sealAndSend(p[written:min(len(p), written+sealBatch)])
			if sealed > 0 {
				written += sealed - 1
			}
		} else {
			err = s.send()
		}
		if s.owed > 0 || err != nil {
			break
		}
		written++
	}
	return written, err
}

// sealAndSend encrypts in the loop's space, so that a connection keeps only what its socket refuses.
func (s *secured) sealAndSend(p []byte) (sealed int, err error) {
	t := s.transport
	t.unsent = append(s.loop.sealed[:0], t.unsent...)
	sealed, err = s.tls.Write(p)
	s.loop.sealed, s.owed = t.unsent, len(t.unsent)
	if err == nil {
		err = s.send()
	}
	t.unsent = slices.Clone(t.unsent)
	return sealed, err
}

func (s *secured) send() error {
	t := s.transport
	n, err := t.socket.Write(t.unsent)
	t.unsent, s.owed = t.unsent[n:], max(s.owed-n, 0)
	if len(t.unsent) == 0 {
		t.unsent = nil
	}
	return err
}

func (s *secured) HungUp() bool { return s.transport.socket.HungUp() }

func (s *secured) SetReading(on bool) {
	s.transport.socket.SetReading(on)
	resumed := on && s.paused
	s.paused = !on
	if resumed && s.buffered {
		s.loop.announce(&s.news)
	}
}

func (s *secured) sayGoodbye() {
	// What the caller was told is unwritten must stay so.
	if !s.closed && s.owed == 0 && s.tls.CloseWrite() == nil {
		_ = s.send()
	}
}

func (s *secured) CloseWrite() {
	s.sayGoodbye()
	if socket, ok := s.transport.socket.(HalfCloser); ok {
		socket.CloseWrite()
	}
}

func (s *secured) Abort() {
	if socket, ok := s.transport.socket.(Aborter); ok {
		socket.Abort()
	}
}

func (s *secured) Close() {
	s.sayGoodbye()
	s.closed = true
	s.transport.socket.Close()
}
