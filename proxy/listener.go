package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sockets"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/engine"
)

const (
	handshakeTimeout = 10 * time.Second
	handshakeGrace   = time.Second
	// acceptPause follows a failed accept, as when the process is out of descriptors.
	acceptPause = 50 * time.Millisecond
)

var errMaxClients = resp.AppendError(nil, "ERR max number of clients reached")

// listener accepts the clients of one address.
type listener struct {
	socket   net.Listener
	secure   *tls.Config
	entrance atomic.Pointer[engine.Entrance]
	log      *slog.Logger
	// stop ends serve. It is nil until that has been started.
	stop context.CancelFunc
}

func listen(addr string, secure *tls.Config, log *slog.Logger) (*listener, error) {
	network := "tcp"
	if strings.Contains(addr, "/") {
		network, secure = "unix", nil
		removeStaleSocket(addr)
	}
	socket, err := sockets.Listen(net.ListenConfig{}, network, addr)
	if err != nil {
		return nil, err
	}
	return &listener{socket: socket, secure: secure, log: log}, nil
}

// leadTo says whose clients the next ones are.
func (l *listener) leadTo(entrance engine.Entrance) { l.entrance.Store(&entrance) }

func (l *listener) close() {
	if l.stop != nil {
		l.stop()
	}
	_ = l.socket.Close()
}

// removeStaleSocket removes what a process that crashed left behind, and nothing else.
func removeStaleSocket(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	if conn, err := net.DialTimeout("unix", path, time.Second); err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path)
	}
}

func (l *listener) serve(ctx context.Context) {
	var handshakes sync.WaitGroup
	defer handshakes.Wait()
	defer l.socket.Close()
	stop := context.AfterFunc(ctx, func() { _ = l.socket.Close() })
	defer stop()
	l.log.Info("accepting clients", "master", l.entrance.Load().Name(), "address", l.socket.Addr().String())
	for ctx.Err() == nil {
		conn, err := l.socket.Accept()
		switch entrance := l.entrance.Load(); {
		case err != nil:
			l.pause(ctx, err)
		case !entrance.Reserve():
			l.refuse(conn)
		case l.secure == nil:
			entrance.Admit(conn)
		default:
			handshakes.Go(func() { l.handshake(ctx, entrance, tls.Server(eventloop.UnderTLS(conn), l.secure)) })
		}
	}
}

func (l *listener) pause(ctx context.Context, cause error) {
	select {
	case <-ctx.Done():
	case <-time.After(acceptPause):
		l.log.Warn("cannot accept a client", "cause", cause)
	}
}

// refuse gives no reason over TLS, where that would cost the handshake that the limit is to save.
func (l *listener) refuse(conn net.Conn) {
	l.log.Warn("refusing a client", "client", conn.RemoteAddr().String(), "cause", "max_clients are connected")
	if l.secure == nil {
		_, _ = conn.Write(errMaxClients)
	}
	_ = conn.Close()
}

func (l *listener) handshake(ctx context.Context, entrance *engine.Entrance, conn *tls.Conn) {
	// One that has begun may finish after the listener has closed, but not hold up the drain for long.
	ctx, cancel := outlive(ctx, handshakeGrace, handshakeTimeout)
	defer cancel()
	if err := conn.HandshakeContext(ctx); err != nil {
		l.log.Info("TLS handshake failed", "client", conn.RemoteAddr().String(), "cause", err)
		_ = conn.Close()
		entrance.Release()
		return
	}
	entrance.Admit(conn)
}

// outlive returns a context that ends after the timeout, or grace after its parent.
func outlive(parent context.Context, grace, timeout time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(parent), timeout)
	stop := context.AfterFunc(parent, func() { time.AfterFunc(grace, cancel) })
	return ctx, func() {
		stop()
		cancel()
	}
}
