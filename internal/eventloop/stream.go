package eventloop

import (
	"net"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

const (
	// streamReadSize is one TLS record.
	streamReadSize = 16 << 10
	// streamWriteLimit bounds what a stream has taken and not begun to write.
	streamWriteLimit = 256 << 10
	// streamLinger bounds the writing of the last output after Close.
	streamLinger = time.Second
)

// stream makes a blocking connection look like a polled one, with a goroutine for each direction.
type stream struct {
	news
	loop    *Loop
	conn    net.Conn
	handler Handler
	paused  bool // for the loop alone

	consumed chan struct{}
	queued   chan struct{}

	mu       sync.Mutex
	input    []byte
	readErr  error
	output   []byte
	writeErr error
	cutShort bool
	closed   bool
}

func newStream(loop *Loop, conn net.Conn, handler Handler) *stream {
	s := &stream{loop: loop, conn: conn, handler: handler, consumed: make(chan struct{}, 1), queued: make(chan struct{}, 1)}
	s.serve = s.callHandler
	loop.streams.Go(s.readLoop)
	loop.streams.Go(s.writeLoop)
	return s
}

func (s *stream) announce() { s.loop.announce(&s.news) }

func (s *stream) callHandler() {
	if s.readable() {
		s.handler.Readable()
	}
	if s.takeWritable() {
		s.handler.Writable()
	}
	if s.readable() {
		s.announce()
	}
}

func (s *stream) readable() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.closed && !s.paused && (len(s.input) > 0 || s.readErr != nil)
}

func (s *stream) takeWritable() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	writable := !s.closed && s.cutShort && (len(s.output) < streamWriteLimit || s.writeErr != nil)
	s.cutShort = s.cutShort && !writable
	return writable
}

func (s *stream) readLoop() {
	buf := make([]byte, streamReadSize)
	for {
		n, err := s.conn.Read(buf)
		if n == 0 && err == nil {
			continue
		}
		s.mu.Lock()
		s.input, s.readErr = buf[:n], err
		closed := s.closed
		s.mu.Unlock()
		s.announce()
		if err != nil || closed {
			return
		}
		<-s.consumed
	}
}

func (s *stream) writeLoop() {
	defer func() { _ = s.conn.Close() }()
	var batch []byte
	for closed := false; !closed; {
		<-s.queued
		s.mu.Lock()
		batch, s.output, closed = s.output, batch[:0], s.closed
		cutShort := s.cutShort
		s.mu.Unlock()
		if cutShort {
			s.announce()
		}
		s.write(batch)
	}
}

func (s *stream) write(batch []byte) {
	if len(batch) == 0 {
		return
	}
	if _, err := s.conn.Write(batch); err != nil {
		s.mu.Lock()
		s.writeErr = err
		s.mu.Unlock()
		s.announce()
	}
}

func (s *stream) Read(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.input) == 0 {
		return 0, s.readErr
	}
	n := copy(p, s.input)
	s.input = s.input[n:]
	if len(s.input) == 0 {
		wait.Wake(s.consumed)
	}
	return n, nil
}

func (s *stream) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writeErr != nil {
		return 0, s.writeErr
	}
	n := min(len(p), streamWriteLimit-len(s.output))
	s.output = append(s.output, p[:n]...)
	s.cutShort = n < len(p)
	wait.Wake(s.queued)
	return n, nil
}

func (s *stream) HungUp() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.readErr != nil
}

func (s *stream) SetReading(on bool) {
	resumed := on && s.paused
	s.paused = !on
	if resumed {
		s.announce()
	}
}

func (s *stream) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	_ = s.conn.SetDeadline(time.Now().Add(streamLinger))
	wait.Wake(s.consumed)
	wait.Wake(s.queued)
}
