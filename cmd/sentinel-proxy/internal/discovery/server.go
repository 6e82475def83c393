// Package discovery is a read-only Sentinel port that names the proxy as each master. An application
// that finds Redis through Sentinels then needs only another list of addresses.
// It owns its listener and connections, and learns of the masters from a function.
package discovery

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sockets"
)

const (
	// maxCommand is far more than any command of a Sentinel's client needs.
	maxCommand = 16 << 10
	// writeTimeout also bounds a TLS handshake.
	writeTimeout = 10 * time.Second
	acceptPause  = 50 * time.Millisecond
)

var limits = resp.Limits{MaxArguments: 64, MaxArgumentSize: maxCommand}

// Server answers on one address.
type Server struct {
	listener net.Listener
	masters  func() []Master
	log      *slog.Logger
}

// Listen binds the address. Clients beyond maxClients wait to be accepted. secure is nil for plain TCP.
func Listen(addr string, maxClients int, secure *tls.Config, masters func() []Master, log *slog.Logger) (*Server, error) {
	l, err := sockets.Listen(net.ListenConfig{}, "tcp", addr)
	if err != nil {
		return nil, err
	}
	if l = netutil.LimitListener(l, maxClients); secure != nil {
		l = tls.NewListener(l, secure)
	}
	return &Server{listener: l, masters: masters, log: log}, nil
}

// Run serves until ctx ends. It then closes its connections, so that their clients ask the next address.
func (s *Server) Run(ctx context.Context) error {
	var conversations sync.WaitGroup
	defer conversations.Wait()
	defer context.AfterFunc(ctx, func() { _ = s.listener.Close() })()
	s.log.Info("answering Sentinel-aware clients", "address", s.listener.Addr().String())
	for {
		socket, err := s.listener.Accept()
		switch {
		case err == nil:
			conversations.Go(func() { s.serve(ctx, socket) })
		case ctx.Err() != nil:
			return nil
		default:
			s.log.Warn("cannot accept a client of the discovery port", "cause", err)
			time.Sleep(acceptPause)
		}
	}
}

func (s *Server) serve(ctx context.Context, socket net.Conn) {
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	if secured, ok := socket.(*tls.Conn); ok {
		handshake, cancel := context.WithTimeout(ctx, writeTimeout)
		defer cancel()
		if secured.HandshakeContext(handshake) != nil {
			return
		}
	}
	c := newConversation(s.masters, socket.LocalAddr())
	var input []byte
	for chunk := make([]byte, 512); !c.ended; {
		n, err := socket.Read(chunk)
		if err != nil {
			return
		}
		var replies []byte
		input, replies = c.take(append(input, chunk[:n]...))
		if socket.SetWriteDeadline(time.Now().Add(writeTimeout)) != nil {
			return
		}
		if _, err := socket.Write(replies); err != nil {
			return
		}
	}
}
