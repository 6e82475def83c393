package port

import (
	"crypto/tls"
	"net"
	"sync"
	"syscall"
	"time"
)

const (
	// maxUnsent bounds the events that a subscriber has not read. Past it the subscriber is closed.
	maxUnsent = 8 << 20
	// writeTimeout closes a client that has stopped reading.
	writeTimeout = time.Minute
)

// link is a client's connection and the bytes that wait to be written to it.
type link struct {
	// conn is raw itself, or TLS over it.
	conn, raw net.Conn
	server    *Server
	// writing is held while bytes are taken from the queue and written, which keeps their order.
	writing sync.Mutex

	mu     sync.Mutex
	queued []byte
	// unsent counts queued and what is being written.
	unsent int
	// kept is the size of the client's unfinished request and subscriptions.
	kept int
	// counted is this link's share of Server.held.
	counted int
	// flushDue is true while a goroutine is on its way to take queued.
	flushDue bool
	aborted  chan struct{}
}

func newLink(s *Server, raw net.Conn, secure *tls.Config) *link {
	l := &link{conn: raw, raw: raw, server: s, aborted: make(chan struct{})}
	if secure != nil {
		l.conn = tls.Server(raw, secure)
	}
	return l
}

// queue adds a reply, which the client's own goroutine flushes. It returns the unsent size.
func (l *link) queue(reply []byte) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.queued = append(l.queued, reply...)
	l.unsent += len(reply)
	l.recount()
	return l.unsent
}

// push sends a message without waiting. It reports false if the client is too far behind.
func (l *link) push(message []byte) bool {
	if l.queue(message) > maxUnsent {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.flushDue {
		l.flushDue = true
		l.server.workers.Go(l.flush)
	}
	return true
}

// flush writes what is queued, and aborts the link if that fails.
func (l *link) flush() {
	l.writing.Lock()
	defer l.writing.Unlock()
	l.mu.Lock()
	data := l.queued
	l.queued, l.flushDue = nil, false
	l.mu.Unlock()
	if len(data) == 0 {
		return
	}

	err := l.conn.SetWriteDeadline(time.Now().Add(writeTimeout))
	if err == nil {
		var n int
		n, err = l.conn.Write(data)
		l.server.stats.bytesOut.Add(int64(n))
	}
	l.mu.Lock()
	l.unsent -= len(data)
	l.recount()
	l.mu.Unlock()
	if err != nil {
		l.abort()
	}
}

func (l *link) unsentSize() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.unsent
}

// abort closes the connection at once. It skips TLS's goodbye, which may block.
func (l *link) abort() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.isAborted() {
		close(l.aborted)
		l.recount()
		l.raw.Close()
	}
}

func (l *link) isAborted() bool {
	select {
	case <-l.aborted:
		return true
	default:
		return false
	}
}

// descriptor returns the socket's number, or -1.
func (l *link) descriptor() int {
	number := -1
	if conn, ok := l.raw.(syscall.Conn); ok {
		if raw, err := conn.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { number = int(fd) }) // It fails only once closed.
		}
	}
	return number
}

// addresses returns both ends as CLIENT LIST shows them.
func (l *link) addresses() (remote, local string) {
	if unix, ok := l.raw.LocalAddr().(*net.UnixAddr); ok {
		return unix.Name + ":0", unix.Name + ":0"
	}
	return l.raw.RemoteAddr().String(), l.raw.LocalAddr().String()
}

func isLocal(addr net.Addr) bool {
	tcp, ok := addr.(*net.TCPAddr)
	return !ok || tcp.IP.IsLoopback()
}
