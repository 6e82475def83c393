package port

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port/acl"
)

const (
	maxRequestSize = 1 << 20
	maxArguments   = 16 << 10
	// readSize holds a few hundred pipelined votes, which then share one save.
	readSize        = 32 << 10
	initialReadSize = 1 << 10
	// flushSize is how many bytes of replies to a pipeline are gathered before they are written.
	flushSize        = 64 << 10
	handshakeTimeout = 10 * time.Second

	errProtected Error = "DENIED Running in protected mode: the default user has no password, so only " +
		"clients on this machine are served. Set a password, or `protected-mode no`."
	errRequestSize resp.ProtocolError = "too big request"
)

// client is one connection. Its own goroutine reads, executes and replies.
type client struct {
	server  *Server
	link    *link
	id      int64
	created time.Time
	parser  resp.RequestParser
	// batch holds pipelined calls of one command that runs in batches.
	batch []*Call
	// leaving closes the connection once its replies are written.
	leaving bool
	session
}

// session is the state that others may see. Only the client's own goroutine changes it, and holds
// Server.mu to do so.
type session struct {
	protocol      resp.Protocol
	user          string
	authenticated bool
	name          string
	libName       string
	libVersion    string
	noEvict       bool
	replies       replyMode
	tracking      tracking
	channels      subscriptions
	patterns      subscriptions

	lastCommand string
	lastActive  time.Time
	// These are the sizes of the latest command, and of the buffer that held it.
	argumentBytes, inputBytes, inputCapacity int
}

func newClient(s *Server, conn net.Conn, l *listener) *client {
	now := time.Now()
	return &client{
		server:  s,
		link:    newLink(s, conn, l.tls),
		created: now,
		session: session{protocol: resp.RESP2, user: acl.DefaultUser, lastCommand: "NULL", lastActive: now},
	}
}

func (c *client) serve(ctx context.Context) {
	defer c.close()
	if secure, ok := c.link.conn.(*tls.Conn); ok {
		handshake, cancel := context.WithTimeout(ctx, handshakeTimeout)
		err := secure.HandshakeContext(handshake)
		cancel()
		if err != nil {
			c.server.opts.Log.Debug("TLS handshake failed on the Sentinel port", "client", c.link.raw.RemoteAddr(), "error", err)
			return
		}
		c.logInByCertificate(secure.ConnectionState())
	}
	if c.server.isProtectedFrom(c.link.raw.RemoteAddr()) {
		c.server.stats.rejected.Add(1)
		c.dismiss(errProtected)
	}
	input := make([]byte, 0, initialReadSize)
	for !c.leaving {
		received, err := c.read(input)
		if err != nil {
			return
		}
		input = c.executeAll(ctx, received)
		c.link.keep(cap(input) - initialReadSize + sizeOf(c.channels) + sizeOf(c.patterns) + sizeOf(c.tracking.prefixes))
		c.flush()
	}
}

func (s *Server) isProtectedFrom(addr net.Addr) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.opts.Settings.ProtectedMode && s.users.User(acl.DefaultUser).NoPass && !isLocal(addr)
}

// dismiss ends the connection with an error.
func (c *client) dismiss(err error) {
	c.link.queue(resp.AppendError(nil, errorText(err)))
	c.link.flush()
	c.leaving = true
}

func (c *client) close() {
	c.link.conn.Close()
	c.link.abort()
	c.server.mu.Lock()
	defer c.server.mu.Unlock()
	delete(c.server.clients, c.id)
}

func (c *client) read(input []byte) ([]byte, error) {
	var deadline time.Time
	if timeout := c.server.opts.Settings.IdleTimeout; timeout > 0 && !c.isSubscribed() {
		deadline = time.Now().Add(timeout)
	}
	if err := c.link.conn.SetReadDeadline(deadline); err != nil {
		return nil, err
	}
	input = slices.Grow(input, 1)
	n, err := c.link.conn.Read(input[len(input):cap(input)])
	c.server.stats.bytesIn.Add(int64(n))
	if n == 0 {
		return input, err
	}
	input = input[:len(input)+n]
	if len(input) == cap(input) {
		input = slices.Grow(input, readSize)
	}
	return input, nil
}

// executeAll runs every whole command in input, and returns the unfinished rest.
func (c *client) executeAll(ctx context.Context, input []byte) []byte {
	rest := input
	for !c.leaving && !c.link.isAborted() {
		args, size, err := c.parse(rest)
		if size == 0 {
			c.runBatch()
			if err != nil {
				c.dismiss(err)
			}
			break
		}
		rest = rest[size:]
		if len(args) > 0 {
			c.execute(&Call{Context: ctx, Args: args, client: c}, len(rest), cap(input))
		}
	}
	if len(rest) == 0 && cap(input) > initialReadSize {
		return make([]byte, 0, initialReadSize)
	}
	if len(rest) == len(input) {
		return input
	}
	return input[:copy(input, rest)]
}

func (c *client) parse(input []byte) (args []string, size int, err error) {
	limits := resp.Limits{MaxArguments: maxArguments, MaxArgumentSize: maxRequestSize, Unauthenticated: !c.authenticated}
	command, size, err := c.parser.Parse(input, limits)
	if errors.Is(err, resp.ErrUnauthenticatedCount) || errors.Is(err, resp.ErrUnauthenticatedSize) {
		// The password may have been lifted since this client connected.
		c.server.mu.Lock()
		limits.Unauthenticated = !c.server.isOpen()
		c.server.mu.Unlock()
		command, size, err = c.parser.Parse(input, limits)
	}
	switch {
	case err != nil:
		return nil, 0, err
	case size > maxRequestSize || size == 0 && max(len(input), c.parser.Wanted()) > maxRequestSize:
		return nil, 0, errRequestSize
	case command == nil:
		return nil, size, nil
	}
	for _, arg := range resp.Arguments(nil, command) {
		args = append(args, string(arg))
	}
	return args, size, nil
}
