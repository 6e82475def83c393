// Package eventloop runs many connections on one goroutine. Sockets on Linux, with or without
// TLS, are polled directly; any other connection is served by goroutines that feed the same loop.
// It owns the sockets and the poller, calls its handlers, and knows nothing of Redis.
package eventloop

import (
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// Handler is told, on the loop, when its connection can make progress.
type Handler interface {
	// Readable is called for as long as there is input, an end of input or an error to Read.
	Readable()
	// Writable is called when a Write that was cut short is worth repeating.
	Writable()
}

// Conn is a connection whose methods never block. They are for the loop's goroutine alone.
type Conn interface {
	// Read returns zero and no error if there is nothing to read.
	Read(p []byte) (int, error)
	// Write may take only part of p without an error. The next call must then begin with the rest.
	Write(p []byte) (int, error)
	// HungUp reports whether the peer is known to have closed, even if input of its is still unread.
	HungUp() bool
	// SetReading stops or resumes calls to Readable.
	SetReading(on bool)
	// Close ends the connection after what was written. The handler is not called again.
	Close()
}

// HalfCloser is a Conn that can end its output and go on reading: any socket, on Linux.
type HalfCloser interface {
	// CloseWrite ends the output after what was written. Close must still follow.
	CloseWrite()
}

// Aborter is a Conn whose unsent output can be dropped: any socket, on Linux.
type Aborter interface {
	// Abort makes the Close that must follow reset the connection.
	Abort()
}

// Portable is a Conn that can go to another process: a socket without TLS, on Linux.
type Portable interface {
	// Release is Close, but leaves the connection open in the file that it returns.
	Release() *os.File
}

// Owner does the work that belongs to no single connection.
type Owner interface {
	// EndTurn runs after all ready connections have been served, so that output is written once
	// a turn. It returns when the next turn is due at the latest, or false to stop the loop.
	EndTurn() (next time.Time, running bool)
}

const (
	// maxTasks bounds what other goroutines have posted. Beyond it they wait.
	maxTasks = 1024
	// A loop is busy while its turns begin less than busyGap apart.
	busyGap = 2 * time.Millisecond
	// maxLinger is one time slice of the Go scheduler.
	maxLinger = 10 * time.Millisecond
)

var runningLoops atomic.Int32

// Loop is one event loop.
type Loop struct {
	// Mutex is held for the whole of each turn. Whoever else takes it may look at the loop's state.
	sync.Mutex
	// Now is when the current turn began.
	Now time.Time

	poller *poller
	woken  atomic.Bool
	news   newsList
	// streams owns their goroutines.
	streams sync.WaitGroup
	// sealed is the space in which TLS connections encrypt.
	sealed []byte

	busy       bool
	rally      rally
	processors int

	// posting keeps Post from racing with the loop's last look at tasks.
	posting sync.RWMutex
	tasks   chan func()
	stopped chan struct{}
}

// New returns a loop that does nothing until Run.
func New() *Loop {
	return &Loop{Now: time.Now(), processors: runtime.GOMAXPROCS(0), poller: newPoller(), tasks: make(chan func(), maxTasks), stopped: make(chan struct{})}
}

// Run takes turns until the owner stops it. The owner must have closed every connection by then.
func (l *Loop) Run(owner Owner) error {
	l.Lock()
	defer l.stop()
	if err := l.poller.open(); err != nil {
		return err
	}
	runningLoops.Add(1)
	defer runningLoops.Add(-1)
	for {
		l.beginTurn()
		l.poller.dispatch(&l.rally)
		if l.woken.Load() {
			l.woken.Store(false)
			l.runTasks()
			l.news.dispatch()
		}
		next, running := owner.EndTurn()
		if !running {
			return nil
		}
		timeout := max(next.Sub(l.Now), 0)
		l.Unlock()
		l.wait(timeout)
		l.Lock()
	}
}

func (l *Loop) beginTurn() {
	now := time.Now()
	l.rally.beginTurn(now.Sub(l.Now))
	l.busy, l.Now = now.Sub(l.Now) < busyGap, now
	if !l.busy {
		l.processors = runtime.GOMAXPROCS(0)
	}
}

// wait keeps a busy loop's processor, if that leaves one for the rest of the program. Passing it
// back and forth would have the runtime's monitor thread wake every few microseconds.
func (l *Loop) wait(timeout time.Duration) {
	switch {
	case !l.busy || int(runningLoops.Load()) >= l.processors:
		l.poller.wait(timeout)
	case !l.rally.isOn() || timeout < rallyGap || !l.poller.spin(l.Now.Add(rallyGap)):
		l.poller.linger(min(timeout, maxLinger))
	}
}

// stop runs the last tasks too, as they may own a connection.
func (l *Loop) stop() {
	close(l.stopped)
	l.posting.Lock()
	l.runTasks()
	l.posting.Unlock()
	l.Unlock()
	l.streams.Wait()
	l.poller.close()
}

func (l *Loop) runTasks() {
	for range len(l.tasks) {
		(<-l.tasks)()
	}
}

// Post runs task on the loop. It reports false, and never runs the task, if the loop has stopped.
// It must not be called on a loop.
func (l *Loop) Post(task func()) bool {
	l.posting.RLock()
	defer l.posting.RUnlock()
	select {
	case <-l.stopped:
		return false
	default:
	}
	select {
	case l.tasks <- task:
		l.Wake()
		return true
	case <-l.stopped:
		return false
	}
}

// Wake makes the loop take a turn soon. It is safe for concurrent use.
func (l *Loop) Wake() {
	if !l.woken.Swap(true) {
		l.poller.wake()
	}
}

// Adopt takes over conn, also when it fails. It is for the loop's goroutine alone.
func (l *Loop) Adopt(conn net.Conn, handler Handler) (Conn, error) {
	if polled, err := l.poller.adopt(conn, handler); polled != nil || err != nil {
		return polled, err
	}
	if secured, err := l.adoptTLS(conn, handler); secured != nil || err != nil {
		return secured, err
	}
	return newStream(l, conn, handler), nil
}
