// Package redisconn is a blocking connection to Redis that sends exactly what it is given: no
// handshake, no retry and no pool. It serves callers to whom the connection itself means something.
// It owns one socket and its input, and calls only resp.
package redisconn

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const (
	readSize = 4 << 10
	// maxReply is above the largest value that Redis stores by default.
	maxReply = 1 << 30
)

var errReplyTooLarge = errors.New("reply is too large")

// Conn is one connection. Only Close may be called concurrently.
type Conn struct {
	conn   net.Conn
	unread []byte
	framer resp.ReplyFramer
}

// Connect opens a TCP connection, with TLS unless secure is nil. The server's certificate must be
// for secure.ServerName or, without one, for the host in addr.
func Connect(ctx context.Context, addr string, secure *tls.Config) (net.Conn, error) {
	if secure == nil {
		return new(net.Dialer).DialContext(ctx, "tcp", addr)
	}
	return (&tls.Dialer{Config: secure}).DialContext(ctx, "tcp", addr)
}

// New wraps an open connection.
func New(conn net.Conn) *Conn { return &Conn{conn: conn} }

// Close ends the connection, and with it any call in progress.
func (c *Conn) Close() { _ = c.conn.Close() }

// Do sends one command and returns its reply, which may be an error reply. After an error the
// connection is out of step and must be closed.
func (c *Conn) Do(deadline time.Time, args ...string) (resp.Value, error) {
	if err := c.Send(deadline, resp.AppendCommand(nil, args...)); err != nil {
		return nil, err
	}
	return c.Receive()
}

// Send writes encoded commands. The deadline also holds for Receive until the next Send.
func (c *Conn) Send(deadline time.Time, commands []byte) error {
	if err := c.conn.SetDeadline(deadline); err != nil {
		return err
	}
	_, err := c.conn.Write(commands)
	return err
}

// Receive returns the next reply, which stays valid.
func (c *Conn) Receive() (resp.Value, error) {
	for {
		size, err := c.framer.Frame(c.unread)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", c.conn.RemoteAddr(), err)
		}
		if size > 0 {
			reply := c.unread[:size:size]
			c.unread = c.unread[size:]
			return reply, nil
		}
		if err := c.fill(); err != nil {
			return nil, err
		}
	}
}

// AwaitUntil sets the deadline for Receive. One that passes leaves the connection in step.
func (c *Conn) AwaitUntil(deadline time.Time) error { return c.conn.SetReadDeadline(deadline) }

// Buffered reports whether more has arrived than Receive has returned.
func (c *Conn) Buffered() bool { return len(c.unread) > 0 }

func (c *Conn) fill() error {
	if len(c.unread) > maxReply {
		return errReplyTooLarge
	}
	if len(c.unread) == cap(c.unread) {
		c.unread = slices.Grow(c.unread, max(readSize, len(c.unread)))
	}
	n, err := c.conn.Read(c.unread[len(c.unread):cap(c.unread)])
	c.unread = c.unread[:len(c.unread)+n]
	if n > 0 {
		return nil
	}
	return err
}
