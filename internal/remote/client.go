// Package remote is how the command line talks to running nodes and Sentinels. It owns the
// connections that it opens, and calls nothing of the proxy's or the Sentinel's.
package remote

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
)

const timeout = 5 * time.Second

var errNoSuchMaster = errors.New("it monitors no master of that name")

// ReplyError is an error that the server answered with.
type ReplyError string

func (e ReplyError) Error() string { return string(e) }

// Refused reports whether err is a server's error reply that begins with one of the prefixes.
func Refused(err error, prefixes ...string) bool {
	var reply string
	if own, ok := errors.AsType[ReplyError](err); ok {
		reply = string(own)
	} else if theirs, ok := errors.AsType[redis.Error](err); ok {
		reply = theirs.Error()
	}
	return reply != "" && slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(reply, prefix) })
}

// Dialer holds what it takes to log in.
type Dialer struct {
	TLS      *tlsconf.Client
	Username string
	Password config.Secret
}

// Client is one connection. It never reconnects, so no command can stray out of a transaction.
type Client struct {
	conn *redisconn.Conn
}

// Dial connects, logs in, and sees that the server answers.
func (d Dialer) Dial(ctx context.Context, addr string) (*Client, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	conn, err := redisconn.Connect(ctx, addr, d.TLS.Config(addr))
	if err != nil {
		return nil, err
	}
	c := &Client{conn: redisconn.New(conn)}
	if d.Password != "" {
		_, err = c.Do("AUTH", cmp.Or(d.Username, "default"), string(d.Password))
	}
	if err == nil {
		_, err = c.Do("PING")
	}
	if err != nil && !Refused(err, "NOPERM", "LOADING", "MASTERDOWN") {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Close ends the connection.
func (c *Client) Close() { c.conn.Close() }

// Do sends a command. An error reply comes back as a ReplyError.
func (c *Client) Do(args ...string) (resp.Value, error) {
	return c.DoUntil(time.Now().Add(timeout), args...)
}

// DoUntil is Do with a deadline, which also ends the Messages that follow.
func (c *Client) DoUntil(deadline time.Time, args ...string) (resp.Value, error) {
	reply, err := c.conn.Do(deadline, args...)
	if err == nil && reply.IsError() {
		return nil, ReplyError(reply.Text())
	}
	return reply, err
}

// Messages yields each channel and payload that a subscription receives, until the connection ends.
func (c *Client) Messages(yield func(channel, payload string) bool) {
	for {
		message, err := c.conn.Receive()
		if err != nil {
			return
		}
		parts := message.Elements()
		if n := len(parts); n >= 3 && !yield(string(parts[n-2].Text()), string(parts[n-1].Text())) {
			return
		}
	}
}

// MasterAddr asks a Sentinel where a master is.
func (c *Client) MasterAddr(name string) (string, error) {
	reply, err := c.Do("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name)
	if err != nil {
		return "", err
	}
	parts := reply.Elements()
	if len(parts) != 2 {
		return "", errNoSuchMaster
	}
	return net.JoinHostPort(string(parts[0].Text()), string(parts[1].Text())), nil
}

// Local turns an address that this machine listens on into one to dial.
func Local(listen string) string {
	host, port, _ := net.SplitHostPort(strings.TrimPrefix(listen, "-"))
	switch host {
	case "", "0.0.0.0":
		host = "127.0.0.1"
	case "::":
		host = "::1"
	}
	return net.JoinHostPort(host, port)
}
