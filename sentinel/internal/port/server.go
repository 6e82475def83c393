// Package port serves the Sentinel port: connections, limits, users, pub/sub and the commands that
// every Redis has. The commands that make it a Sentinel are given to it.
// It owns the listeners and the clients. It never calls the core.
package port

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port/acl"
)

// Options configure a Server.
type Options struct {
	// Settings gives the users and the limits. Its addresses are not used: see Listen.
	Settings sentinelconf.Server
	// ConfigFile is only shown in INFO.
	ConfigFile string
	Log        *slog.Logger
	// Commands are served beside the built-in ones.
	Commands []*Command
	// SentinelInfo returns the lines of the last section of INFO.
	SentinelInfo func(context.Context) ([]string, error)
	// UsersChanged is given each user's name and rules after a change, unless there is an ACL
	// file. It must not block.
	UsersChanged func(users [][]string)
	// Shutdown is called for SHUTDOWN. It must not block.
	Shutdown func()
}

// Server is the Sentinel port.
type Server struct {
	opts      Options
	commands  commandTable
	listeners []*listener
	events    chan event
	// eventsLost is set when the queue of events was full.
	eventsLost atomic.Bool
	started    time.Time
	runID      string
	stats      stats
	workers    sync.WaitGroup
	// held is the number of bytes that all clients hold together.
	held       atomic.Int64
	maxClients atomic.Int64
	// aclFile orders ACL LOAD and ACL SAVE.
	aclFile sync.Mutex

	// mu guards the fields below and every client's session. It is never held while waiting.
	mu      sync.Mutex
	clients map[int64]*client
	lastID  int64
	users   *acl.Store
	// password is the one from SetPassword, which outlasts ACL LOAD.
	password string
	denials  acl.Log
	pause    pause
}

type stats struct {
	connections, rejected, commands, errors, bytesIn, bytesOut, outputOverflows, evictions atomic.Int64
}

// New loads the users. The server listens nowhere until Listen is called.
func New(opts Options) (*Server, error) {
	s := &Server{
		opts:    opts,
		events:  make(chan event, maxQueuedEvents),
		started: time.Now(),
		runID:   randomHex(40),
		clients: make(map[int64]*client),
		denials: acl.Log{MaxLen: opts.Settings.ACLLogMaxLen},
	}
	s.SetMaxClients(opts.Settings.MaxClients)
	var err error
	s.commands, err = newCommandTable(append(builtinCommands(), opts.Commands...), opts.Settings.RenamedCommands)
	if err != nil {
		return nil, err
	}
	s.users, err = s.loadUsers()
	if err != nil {
		return nil, err
	}
	return s, nil
}

// SetMaxClients changes the limit for new clients.
func (s *Server) SetMaxClients(limit int) { s.maxClients.Store(int64(limit)) }

// Serve accepts clients until ctx ends. It returns when every connection is closed.
func (s *Server) Serve(ctx context.Context) {
	for _, l := range s.listeners {
		s.workers.Go(func() { s.accept(ctx, l) })
	}
	s.deliverEvents(ctx)
	s.Close()
	s.mu.Lock()
	for _, c := range s.clients {
		c.link.abort()
	}
	s.mu.Unlock()
	s.workers.Wait()
}

// Close stops listening. Serve does so itself.
func (s *Server) Close() {
	for _, l := range s.listeners {
		l.Close()
	}
}

func (s *Server) accept(ctx context.Context, l *listener) {
	// A failure such as a lack of file descriptors passes, and must not make a busy loop.
	const retryDelay = 100 * time.Millisecond
	for {
		conn, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			s.opts.Log.Warn("the Sentinel port cannot accept a client", "error", err)
			time.Sleep(retryDelay)
			continue
		}
		if c := s.register(ctx, conn, l); c != nil {
			s.workers.Go(func() { c.serve(ctx) })
		}
	}
}

// register records a new connection, or closes it and returns nil.
func (s *Server) register(ctx context.Context, conn net.Conn, l *listener) *client {
	c := newClient(s, conn, l)
	s.mu.Lock()
	full, stopping := int64(len(s.clients)) >= s.maxClients.Load(), ctx.Err() != nil
	if !full && !stopping {
		s.lastID++
		c.id = s.lastID
		s.clients[c.id] = c
		c.authenticated = s.isOpen()
	}
	s.mu.Unlock()

	if !full && !stopping {
		s.stats.connections.Add(1)
		return c
	}
	s.stats.rejected.Add(1)
	// A TLS client could read the error only after a handshake, which would hold up this goroutine
	// and so every other new client. It is closed without a reason.
	if full && l.tls == nil {
		c.link.queue([]byte("-ERR max number of clients reached\r\n"))
		c.link.flush()
	}
	c.link.abort()
	return nil
}

// isOpen reports whether a client needs no password.
func (s *Server) isOpen() bool {
	user := s.users.User(acl.DefaultUser)
	return user.Enabled && user.NoPass
}
