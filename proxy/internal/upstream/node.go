package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

const (
	// minPatience is the least time that a node gets to answer the proxy's own questions.
	minPatience = time.Second
	// maxDials keeps a crowd of new links from overflowing the node's accept queue.
	maxDials = 64
)

var (
	errOtherProcess = errors.New("another server process answers at this address")
	errOtherHistory = errors.New("the master has been a replica since it was last asked")
	errNotMaster    = errors.New("the node is not a master")
	errRefused      = errors.New("the node refused")
)

func refusedError(reply resp.Value) error { return fmt.Errorf("%w: %s", errRefused, reply.Text()) }

// Credentials are what a connection logs in with. The zero value does not log in.
type Credentials struct {
	Given    bool
	User     string
	Password config.Secret
}

// DefaultUser is whom Redis takes a client for that names nobody.
const DefaultUser = "default"

// Name returns the user that a connection with these credentials acts as.
func (c Credentials) Name() string {
	if !c.Given {
		return DefaultUser
	}
	return c.User
}

// Hello returns the command that logs in, picks the protocol and names the link. It needs no ACL
// permission, and sets nothing that a refused login could leave half done.
func (c Credentials) Hello(protocol resp.Protocol) []string {
	args := []string{"HELLO", fmt.Sprint(protocol)}
	if c.Given {
		args = append(args, "AUTH", c.User, string(c.Password))
	}
	return append(args, "SETNAME", topology.LinkName)
}

// Node is one server process. One that restarts at the same address is another Node.
type Node struct {
	Addr  string
	RunID string
	// Replica is nil for the master.
	Replica *readpool.Replica
	// Reads counts those that the event loops sent here.
	Reads atomic.Uint64
	// Modern is true from Redis 7.2 on.
	Modern bool

	ip       netip.Addr
	upstream *Upstream
	ctx      context.Context
	dials    chan struct{}

	// mu guards the control connection, which carries the proxy's own questions.
	mu         sync.Mutex
	control    *redisconn.Conn
	release    func()
	identified bool
}

// newNode takes the first process that answers if runID is empty.
func newNode(ctx context.Context, u *Upstream, addr, runID string) *Node {
	return &Node{Addr: addr, RunID: runID, upstream: u, ctx: ctx, dials: make(chan struct{}, maxDials)}
}

func (n *Node) patience() time.Duration {
	route := n.upstream.Route()
	if n.Replica != nil {
		return max(route.Settings.MaxLag, minPatience)
	}
	return max(route.DownAfter, minPatience)
}

// Dial opens a connection that is sure to lead to this very process: the control connection, which
// is known to, answers afterwards. Otherwise a node that restarted empty a moment ago, or came back
// as a second master, would be taken for its former self.
func (n *Node) Dial(ctx context.Context) (net.Conn, error) {
	select {
	case n.dials <- struct{}{}:
		defer func() { <-n.dials }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	conn, err := n.connect(ctx)
	if err != nil {
		return nil, err
	}
	// A refusal such as BUSY still shows who answers, and SCRIPT KILL needs a link just then.
	if _, err := n.replication(); err != nil && !errors.Is(err, errRefused) {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

func (n *Node) connect(ctx context.Context) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, n.patience())
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", n.Addr)
	secure := n.upstream.options.TLS.Config(n.Addr)
	if err != nil || secure == nil {
		return conn, err
	}
	secured := tls.Client(eventloop.UnderTLS(conn), secure)
	if err := secured.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return secured, nil
}

// logIn opens a connection that closes when the node's time is over, or at release.
func (n *Node) logIn(credentials Credentials) (conn *redisconn.Conn, ip netip.Addr, release func(), err error) {
	socket, err := n.connect(n.ctx)
	if err != nil {
		return nil, ip, nil, err
	}
	if remote, ok := socket.RemoteAddr().(*net.TCPAddr); ok {
		ip = remote.AddrPort().Addr().Unmap()
	}
	opened := redisconn.New(socket)
	stop := context.AfterFunc(n.ctx, opened.Close)
	release = func() {
		stop()
		opened.Close()
	}
	reply, err := opened.Do(n.deadline(), credentials.Hello(resp.RESP2)...)
	if reply.IsError() {
		err = fmt.Errorf("logging in to %s: %s", n.Addr, reply.Text())
	}
	if err != nil {
		release()
		return nil, ip, nil, err
	}
	return opened, ip, release, nil
}

func (n *Node) deadline() time.Time { return time.Now().Add(n.patience()) }

func (n *Node) replication() (redisconn.Info, error) {
	reply, err := n.do("INFO", "replication")
	if err != nil {
		return nil, err
	}
	if reply.IsError() {
		return nil, refusedError(reply)
	}
	info := redisconn.Info(reply.Text())
	if n.Replica == nil && info.Text("role") != "master" {
		return nil, errNotMaster
	}
	return info, nil
}

// do asks over the control connection. One that was closed while idle, as a stock Sentinel does to
// every connection of a node that it reconfigures, is replaced at once.
func (n *Node) do(args ...string) (resp.Value, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.control != nil {
		reply, err := n.ask(args)
		if timeout, ok := errors.AsType[net.Error](err); err == nil || ok && timeout.Timeout() {
			return reply, err
		}
	}
	if err := n.openControl(); err != nil {
		return nil, err
	}
	return n.ask(args)
}

func (n *Node) ask(args []string) (resp.Value, error) {
	reply, err := n.control.Do(n.deadline(), args...)
	if err != nil {
		n.release()
		n.control = nil
	}
	return reply, err
}

func (n *Node) openControl() error {
	conn, ip, release, err := n.logIn(n.upstream.ownCredentials())
	if err != nil {
		return err
	}
	reply, err := conn.Do(n.deadline(), "INFO", "server")
	if err == nil {
		err = n.identify(reply, ip)
	}
	if err != nil {
		release()
		return err
	}
	n.control, n.release = conn, release
	return nil
}

func (n *Node) identify(reply resp.Value, ip netip.Addr) error {
	info := redisconn.Info(reply.Text())
	switch runID := info.Text("run_id"); {
	case runID == "":
		return fmt.Errorf("INFO on %s: %s", n.Addr, reply.Text())
	case n.RunID == "":
		n.RunID = runID
	case n.RunID != runID:
		return errOtherProcess
	}
	// The loops read these without the lock, so they are written once, before the node is published.
	if !n.identified {
		var major, minor int
		_, _ = fmt.Sscanf(info.Text("redis_version"), "%d.%d", &major, &minor)
		n.identified, n.ip, n.Modern = true, ip, major > 7 || major == 7 && minor >= 2
	}
	return nil
}

func (u *Upstream) ownCredentials() Credentials {
	snapshot := u.options.Feed.Latest()
	credentials := Credentials{Given: snapshot.Password != "", User: snapshot.Username, Password: snapshot.Password}
	if credentials.User == "" {
		credentials.User = DefaultUser
	}
	return credentials
}
