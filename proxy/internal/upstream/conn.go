package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

var (
	errRefused      = errors.New("the node refused")
	errLoginRefused = errors.New("the node refused the login")
	errHandshake    = errors.New("the TLS handshake failed")
)

func refusedError(answer resp.Value) error { return fmt.Errorf("%w: %s", errRefused, answer.Text()) }

// TurnedAwayError says that a node is there, but that no new link to it can be had.
type TurnedAwayError struct {
	// Reply is the error for a client that needs such a link.
	Reply resp.Value
}

func (e TurnedAwayError) Error() string { return string(e.Reply.Text()) }

// conn is a blocking connection for the proxy's own questions. It closes when its context ends.
type conn struct {
	upstream *Upstream
	redis    *redisconn.Conn
	ip       netip.Addr
	stop     func() bool
	// raw is the socket under any TLS, or nil.
	raw syscall.RawConn
}

func (u *Upstream) connect(ctx context.Context, addr string, patience time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", u.locate(addr))
	secure := u.options.TLS.Config(addr)
	if err != nil || secure == nil {
		return socket, err
	}
	secured := tls.Client(eventloop.UnderTLS(socket), secure)
	if err := secured.HandshakeContext(ctx); err != nil {
		_ = socket.Close()
		return nil, fmt.Errorf("%w: %w", errHandshake, err)
	}
	return secured, nil
}

// locate returns the address at which the Sentinel has found a node. TLS still goes by the name.
func (u *Upstream) locate(addr string) string {
	snapshot := u.snapshot()
	for _, node := range append([]topology.Node{snapshot.Master}, snapshot.Replicas...) {
		if _, port, _ := net.SplitHostPort(addr); node.Addr == addr && node.IP != "" {
			return net.JoinHostPort(node.IP, port)
		}
	}
	return addr
}

func remoteIP(socket net.Conn) netip.Addr {
	remote, _ := socket.RemoteAddr().(*net.TCPAddr)
	return remote.AddrPort().Addr().Unmap()
}

func (u *Upstream) open(ctx context.Context, addr string, patience time.Duration) (*conn, error) {
	socket, err := u.connect(ctx, addr, patience)
	if err != nil {
		return nil, err
	}
	c := &conn{upstream: u, redis: redisconn.New(socket), ip: remoteIP(socket), raw: eventloop.RawConn(socket)}
	c.stop = context.AfterFunc(ctx, c.redis.Close)
	return c, nil
}

func (c *conn) close() {
	c.stop()
	c.redis.Close()
}

// setLowWater sets how many bytes must have arrived for the socket to count as readable.
func (c *conn) setLowWater(bytes int) {
	if c.raw != nil {
		_ = c.raw.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVLOWAT, bytes) })
	}
}

func (c *conn) encode(dst []byte, args []string) []byte {
	return resp.AppendCommand(dst, c.upstream.Route().Renames.Apply(args)...)
}

func (c *conn) do(patience time.Duration, args ...string) (resp.Value, error) {
	if err := c.redis.Send(time.Now().Add(patience), c.encode(nil, args)); err != nil {
		return nil, err
	}
	return c.redis.Receive()
}

func (c *conn) logIn(patience time.Duration, credentials Credentials) error {
	return c.logInWith(patience, credentials.Hello(resp.RESP2, topology.LinkName))
}

func (c *conn) logInWith(patience time.Duration, hello []string) error {
	answer, err := c.do(patience, hello...)
	switch {
	case reply.TurnsAway(answer):
		return TurnedAwayError{answer}
	case answer.IsError():
		return fmt.Errorf("%w: %s", errLoginRefused, answer.Text())
	default:
		return err
	}
}

// runAs sends commands on a connection of their own, and returns their replies.
func (u *Upstream) runAs(ctx context.Context, addr string, patience time.Duration, user Credentials, commands ...[]string) ([]resp.Value, error) {
	c, err := u.open(ctx, addr, patience)
	if err != nil {
		return nil, err
	}
	defer c.close()
	if err := c.logIn(patience, user); err != nil {
		return nil, err
	}
	var wire []byte
	for _, args := range commands {
		wire = c.encode(wire, args)
	}
	err = c.redis.Send(time.Now().Add(patience), wire)
	answers := make([]resp.Value, len(commands))
	for i := 0; i < len(answers) && err == nil; i++ {
		answers[i], err = c.redis.Receive()
	}
	return answers, err
}
