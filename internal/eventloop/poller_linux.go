package eventloop

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/sentinel-proxy/sentinel-proxy/internal/rawsocket"
)

const maxEvents = 512

// poller is a level-triggered epoll set.
type poller struct {
	epoll   int
	sockets []*socket // by descriptor
	events  [maxEvents]unix.EpollEvent
	ready   int

	// waking keeps a late wake from writing to a descriptor that was closed and reused.
	waking sync.Mutex
	waker  int
}

func newPoller() *poller { return &poller{epoll: -1, waker: -1} }

func (p *poller) open() (err error) {
	p.waking.Lock()
	defer p.waking.Unlock()
	p.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return os.NewSyscallError("epoll_create1", err)
	}
	p.waker, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return os.NewSyscallError("eventfd", err)
	}
	// Each write is a new edge, so the counter never needs to be read.
	return os.NewSyscallError("epoll_ctl", p.control(unix.EPOLL_CTL_ADD, p.waker, unix.EPOLLIN|unix.EPOLLET))
}

func (p *poller) control(op, fd int, events uint32) error {
	return unix.EpollCtl(p.epoll, op, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)})
}

func (p *poller) close() {
	p.waking.Lock()
	defer p.waking.Unlock()
	_ = unix.Close(p.waker)
	_ = unix.Close(p.epoll)
	p.waker = -1
}

func (p *poller) wake() {
	var one [8]byte
	binary.NativeEndian.PutUint64(one[:], 1)
	p.waking.Lock()
	defer p.waking.Unlock()
	_, _ = unix.Write(p.waker, one[:])
}

// wait hands the loop's processor to other goroutines meanwhile. An interrupted wait is just an empty turn.
func (p *poller) wait(timeout time.Duration) {
	n, _ := unix.EpollWait(p.epoll, p.events[:], milliseconds(timeout))
	p.ready = max(n, 0)
}

// linger is a wait that the scheduler takes for running. The signal with which it preempts ends it.
func (p *poller) linger(timeout time.Duration) {
	//nolint:gosec // The pointer is converted within the call, as the unsafe package requires.
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.epoll), uintptr(unsafe.Pointer(&p.events)), maxEvents, uintptr(milliseconds(timeout)), 0, 0)
	if errno == 0 {
		p.ready = int(n)
	}
}

// spin reports whether anything became ready by the deadline. Any other thread may have the processor meanwhile.
func (p *poller) spin(deadline time.Time) (ready bool) {
	for p.linger(0); p.ready == 0 && time.Now().Before(deadline); p.linger(0) {
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	}
	return p.ready > 0
}

func milliseconds(d time.Duration) int { return int((d + time.Millisecond - 1) / time.Millisecond) }

func (p *poller) dispatch(r *rally) {
	const trouble = unix.EPOLLERR | unix.EPOLLHUP
	for _, event := range p.events[:p.ready] {
		if int(event.Fd) >= len(p.sockets) || p.sockets[event.Fd] == nil {
			continue
		}
		s := p.sockets[event.Fd]
		r.noteReady(event.Fd)
		if event.Events&(unix.EPOLLIN|trouble) != 0 && s.interest&unix.EPOLLIN != 0 {
			s.handler.Readable()
		}
		if event.Events&(unix.EPOLLOUT|trouble) != 0 && s.interest&unix.EPOLLOUT != 0 {
			s.watch(s.interest &^ unix.EPOLLOUT)
			s.handler.Writable()
		}
	}
	p.ready = 0
}

// adopt returns neither a connection nor an error if conn is no plain socket.
func (p *poller) adopt(conn net.Conn, handler Handler) (Conn, error) {
	plain, ok := conn.(syscall.Conn)
	if !ok {
		return nil, nil //nolint:nilnil // The caller falls back to a stream.
	}
	fd, err := duplicate(plain)
	_ = conn.Close()
	if err != nil {
		return nil, err
	}
	if err := p.control(unix.EPOLL_CTL_ADD, fd, unix.EPOLLIN); err != nil {
		_ = unix.Close(fd)
		return nil, os.NewSyscallError("epoll_ctl", err)
	}
	for fd >= len(p.sockets) {
		p.sockets = append(p.sockets, nil)
	}
	p.sockets[fd] = &socket{poller: p, fd: fd, handler: handler, interest: unix.EPOLLIN}
	return p.sockets[fd], nil
}

// duplicate is the only way to get a socket away from the Go runtime's own poller.
func duplicate(conn syscall.Conn) (fd int, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	controlErr := raw.Control(func(original uintptr) { fd, err = unix.FcntlInt(original, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(controlErr, os.NewSyscallError("fcntl", err))
}

// socket is a non-blocking descriptor in an epoll set.
type socket struct {
	poller   *poller
	handler  Handler
	fd       int
	interest uint32
}

func (s *socket) Read(p []byte) (int, error) {
	n, errno := rawsocket.Read(s.fd, p)
	switch {
	case errno == unix.EAGAIN || errno == unix.EINTR:
		return 0, nil
	case errno != 0:
		return 0, errno
	case n == 0:
		return 0, io.EOF
	}
	return n, nil
}

func (s *socket) Write(p []byte) (int, error) {
	n, errno := rawsocket.Write(s.fd, p)
	if errno != 0 && errno != unix.EAGAIN && errno != unix.EINTR {
		return 0, errno
	}
	if n < len(p) {
		s.watch(s.interest | unix.EPOLLOUT)
	}
	return n, nil
}

func (s *socket) HungUp() bool {
	ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(s.fd), Events: unix.POLLRDHUP}}, 0)
	return ready > 0
}

func (s *socket) SetReading(on bool) {
	if on {
		s.watch(s.interest | unix.EPOLLIN)
	} else {
		s.watch(s.interest &^ unix.EPOLLIN)
	}
}

func (s *socket) Close() {
	if s.fd < 0 {
		return
	}
	_ = unix.Close(s.leave())
}

func (s *socket) CloseWrite() { _ = unix.Shutdown(s.fd, unix.SHUT_WR) }

func (s *socket) Abort() {
	_ = unix.SetsockoptLinger(s.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
}

func (s *socket) Release() *os.File { return os.NewFile(uintptr(s.leave()), "socket") }

// leave returns the descriptor, of which the poller then knows nothing.
func (s *socket) leave() (fd int) {
	// Another process that has the socket, if only between fork and exec, would keep the registration alive.
	s.watch(0)
	s.poller.sockets[s.fd] = nil
	fd, s.fd = s.fd, -1
	return fd
}

// watch takes a socket that wants nothing out of the set, where a hang-up would fire for ever.
func (s *socket) watch(interest uint32) {
	op := unix.EPOLL_CTL_MOD
	switch {
	case interest == s.interest || s.fd < 0:
		return
	case interest == 0:
		op = unix.EPOLL_CTL_DEL
	case s.interest == 0:
		op = unix.EPOLL_CTL_ADD
	}
	if s.poller.control(op, s.fd, interest) != nil {
		// The kernel is out of memory. The peer at least learns that nobody is listening.
		_ = unix.Shutdown(s.fd, unix.SHUT_RDWR)
	}
	s.interest = interest
}
