package upstream

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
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
)

// Node is one server process. One that restarts at the same address is another Node.
type Node struct {
	Addr  string
	RunID string
	// Replica is nil for the master.
	Replica *readpool.Replica
	// Reads counts those that the event loops sent here.
	Reads atomic.Uint64
	// Busy is true if the node's last word to the proxy was that it runs a script.
	Busy atomic.Bool
	// Modern is true from Redis 7.2 on, and Valkey of that server.
	Modern, Valkey bool

	ip       netip.Addr
	upstream *Upstream
	ctx      context.Context
	dials    chan struct{}
	// vouchedFor is true of a master that the Sentinel has just named, until it is first dialled.
	vouchedFor bool
	difference atomic.Pointer[string]

	// mu guards the control connection, which carries the proxy's own questions.
	mu         sync.Mutex
	control    *conn
	witness    *witness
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
	socket, err := n.upstream.connect(ctx, n.Addr, n.patience())
	if errors.Is(err, errHandshake) && n.full() {
		// Over TLS, a node at maxclients hangs up without a word.
		return nil, TurnedAwayError{reply.MaxClients}
	}
	if err != nil {
		return nil, err
	}
	n.hangUpUnlessAt(remoteIP(socket))
	_, err = n.replication()
	// A refusal such as BUSY still shows who answers, and SCRIPT KILL needs a link just then.
	if err == nil || errors.Is(err, errRefused) || errors.Is(err, errOnlyWitnessed) {
		return socket, nil
	}
	_ = socket.Close()
	if words := refusalIn(err); words != nil {
		return nil, TurnedAwayError{words}
	}
	return nil, err
}

// hangUpUnlessAt closes a control connection to another IP, which says nothing of who answers at this one.
func (n *Node) hangUpUnlessAt(ip netip.Addr) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.control != nil && n.control.ip != ip {
		n.control.close()
		n.control = nil
	}
	if n.witness != nil && n.witness.conn.ip != ip {
		n.witness.conn.close()
		n.witness = nil
	}
}

func (n *Node) full() bool {
	answer, _ := n.do("INFO", "clients")
	info := redisconn.Info(answer.Text())
	return info.Int("maxclients") > 0 && info.Int("connected_clients")+int64(n.upstream.Route().Standbys) >= info.Int("maxclients")
}

// SaysBusy asks, on a connection of its own, whether the node is running a script for too long.
func (n *Node) SaysBusy(ctx context.Context) bool {
	answers, err := n.upstream.runAs(ctx, n.Addr, minPatience, n.upstream.ownCredentials(), []string{"PING"})
	return err == nil && answers[0].HasCode("BUSY")
}

func (n *Node) replication() (redisconn.Info, error) {
	answer, err := n.do("INFO", "replication")
	if err != nil {
		return nil, err
	}
	if answer.IsError() {
		return nil, refusedError(answer)
	}
	info := redisconn.Info(answer.Text())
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
		answer, err := n.ask(args)
		if timeout, ok := errors.AsType[net.Error](err); err == nil || ok && timeout.Timeout() {
			return answer, err
		}
	}
	if err := n.openControl(); err != nil {
		return nil, err
	}
	return n.ask(args)
}

func (n *Node) ask(args []string) (resp.Value, error) {
	answer, err := n.control.do(n.patience(), args...)
	if err != nil {
		n.control.close()
		n.control = nil
		return nil, err
	}
	n.Busy.Store(answer.HasCode("BUSY"))
	return answer, nil
}

func (n *Node) openControl() error {
	c, err := n.logIn()
	if err != nil {
		return err
	}
	answer, err := c.do(n.patience(), "INFO", "server")
	if err == nil {
		err = n.identify(answer, c.ip)
	}
	if err != nil {
		c.close()
		return err
	}
	n.control = c
	return nil
}

// logIn returns a connection that is logged in as the proxy's own user.
func (n *Node) logIn() (*conn, error) {
	if w := n.witness; w != nil {
		err := w.retryLogin(n.patience())
		if !errors.Is(err, errOnlyWitnessed) {
			n.witness = nil
		}
		return w.conn, err
	}
	vouchedFor := n.vouchedFor
	n.vouchedFor = false
	c, err := n.upstream.open(n.ctx, n.Addr, n.patience())
	if err != nil {
		return nil, err
	}
	credentials := n.upstream.ownCredentials()
	err = c.logIn(n.patience(), credentials)
	if errors.Is(err, errLoginRefused) && vouchedFor {
		n.witness = &witness{conn: c, tried: credentials, triedAt: time.Now()}
		n.identified, n.ip, n.Modern = true, c.ip, true
		return nil, errOnlyWitnessed
	}
	if err != nil {
		c.close()
	}
	return c, err
}

func (n *Node) identify(answer resp.Value, ip netip.Addr) error {
	if answer.IsError() {
		n.Busy.Store(answer.HasCode("BUSY"))
		return fmt.Errorf("INFO on %s: %s", n.Addr, answer.Text())
	}
	info := redisconn.Info(answer.Text())
	switch runID := info.Text("run_id"); {
	case runID == "":
		return fmt.Errorf("INFO on %s shows no run_id", n.Addr)
	case n.RunID == "":
		n.RunID = runID
	case n.RunID != runID:
		return errOtherProcess
	}
	// The loops read these without the lock, so they are written once, before the node is published.
	if !n.identified {
		var major, minor int
		_, _ = fmt.Sscanf(info.Text("redis_version"), "%d.%d", &major, &minor)
		n.identified, n.ip = true, ip
		n.Modern, n.Valkey = major > 7 || major == 7 && minor >= 2, info.Text("valkey_version") != ""
	}
	return nil
}
