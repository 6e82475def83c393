// Package rig runs a whole deployment of real processes on a network that tests can damage, puts a
// recorded load on it, and judges the record.
package rig

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// MasterName is the name of the one master.
const MasterName = "mymaster"

const (
	nodeCount = 3
	// tiltPeriod replaces the 30 s for which a Sentinel that was frozen keeps out of failovers.
	tiltPeriod = "2000"
)

// Quorum says who watches the master.
type Quorum struct{ Voters, Observers, Stock int }

// Options describes a deployment of one master and two replicas. Zero values are the product's
// defaults, except where noted.
type Options struct {
	// Quorum defaults to three voters of our own.
	Quorum          Quorum
	Reads           config.ReadMode
	WriteAcks       int
	RequireMajority bool
	Cache           config.Size
	DownAfter       time.Duration
	FailoverTimeout time.Duration
	// HoldTimeout defaults to as long as a test waits for anything.
	HoldTimeout time.Duration
	MaxLag      time.Duration
	// AppendOnly makes nodes keep their data when they are killed.
	AppendOnly bool
	// Binary is the proxies' program, in place of the one built from this checkout.
	Binary string
}

func (o Options) withDefaults() Options {
	o.Quorum = cmp.Or(o.Quorum, Quorum{Voters: 3})
	o.Reads = cmp.Or(o.Reads, config.ReadsOwnWrites)
	o.DownAfter = cmp.Or(o.DownAfter, 5*time.Second)
	o.FailoverTimeout = cmp.Or(o.FailoverTimeout, time.Minute)
	o.HoldTimeout = cmp.Or(o.HoldTimeout, redistest.Patience)
	o.MaxLag = cmp.Or(o.MaxLag, time.Second)
	return o
}

func (o Options) voters() int { return o.Quorum.Voters + o.Quorum.Stock }

// Deployment is nodes, proxies and stock Sentinels that end with the test.
type Deployment struct {
	Options
	Network *Network
	// Nodes begins with the first master, and Proxies with the voters.
	Nodes   []*Node
	Proxies []*Proxy
	Stock   []*Member

	t       testing.TB
	members []*Member
}

// Start returns a deployment that has settled.
func Start(t testing.TB, opts Options) *Deployment {
	t.Helper()
	d := &Deployment{Options: opts.withDefaults(), Network: newNetwork(redistest.Group(t)), t: t}
	t.Cleanup(d.close)
	for range nodeCount {
		d.startNode()
	}
	redistest.WaitInSync(t, d.Nodes[0].Server, d.Nodes[1].Server, d.Nodes[2].Server)
	for range d.Quorum.Stock {
		d.startStock()
	}
	for range d.Quorum.Voters {
		d.startProxy(config.Voter)
	}
	for range d.Quorum.Observers {
		d.startProxy(config.Observer)
	}
	d.Settle()
	return d
}

func (d *Deployment) close() {
	d.Network.shutDown()
	if !d.t.Failed() {
		return
	}
	d.t.Logf("the last connection that a relay could not trace: %v", d.Network.unplaced)
	for _, m := range d.members {
		d.t.Logf("%s is known as %s", m.Name, m.Public)
		_, port := localredis.HostPort(m.Public)
		d.must(os.WriteFile(filepath.Join(d.t.ArtifactDir(), m.Name+"-as-"+port+".log"), []byte(m.Log()), 0o600))
	}
}

func (d *Deployment) must(err error) {
	d.t.Helper()
	redistest.Must(d.t, err)
}

func (d *Deployment) publicAddr() (addr, port string) {
	addr = redistest.FreeAddr(d.t)
	_, port = localredis.HostPort(addr)
	return addr, port
}

func (d *Deployment) enrol(process *localredis.Process, public, private string) *Member {
	m := &Member{Process: process, Public: public, private: private, shut: func() {}}
	d.members = append(d.members, m)
	d.connect(m)
	return m
}

func (d *Deployment) connect(m *Member) {
	d.t.Helper()
	if m.Public == m.private {
		return // A Site has no relays.
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.shut()
	shut, err := d.Network.open(m)
	d.must(err)
	m.shut = shut
}

func (d *Deployment) startNode() {
	public, port := d.publicAddr()
	args := []string{"--replica-announce-port", port}
	if d.AppendOnly {
		// A killed process loses nothing that it has written, synced or not.
		args = append(args, "--appendonly", "yes", "--appendfsync", "no")
	}
	server := redistest.Server(d.t, args...)
	if len(d.Nodes) > 0 {
		host, port := localredis.HostPort(d.Nodes[0].Public)
		d.must(server.Client.Do(d.t.Context(), "REPLICAOF", host, port).Err())
	}
	d.Nodes = append(d.Nodes, &Node{Member: d.enrol(server.Process, public, server.Addr), Server: server})
}

func (d *Deployment) startStock() {
	public, port := d.publicAddr()
	server := redistest.Sentinel(d.t, "sentinel announce-port "+port,
		localredis.Monitor(MasterName, d.Nodes[0].Public, d.voters()/2+1, d.DownAfter, d.FailoverTimeout))
	m := d.enrol(server.Process, public, server.Addr)
	d.Stock = append(d.Stock, m)
	d.shortenTilt(m)
}

func (d *Deployment) startProxy(role config.Role) {
	public, port := d.publicAddr()
	toml := localredis.ProxyTOML(MasterName, d.Nodes[0].Public,
		fmt.Sprintf("reads = %q\nwrite_acks = %d\nrequire_majority = %t", d.Reads, d.WriteAcks, d.RequireMajority),
		fmt.Sprintf("down_after = %q\nfailover_timeout = %q", d.DownAfter, d.FailoverTimeout),
		fmt.Sprintf("hold_timeout = %q\nmax_lag = %q\ncache = %d", d.HoldTimeout, d.MaxLag, d.Cache))
	sentinel := fmt.Sprintf("[sentinel]\nrole = %q\nannounce_port = %s\nexpected_voters = %d\n", role, port, d.voters())
	toml = strings.Replace(toml, "[sentinel]\n", sentinel, 1)
	proxy, err := redistest.Group(d.t).StartProxy(d.t.Context(), cmp.Or(d.Binary, redistest.Binary(d.t)), toml)
	d.must(err)
	m := d.enrol(proxy.Process, public, proxy.SentinelAddr)
	d.Proxies = append(d.Proxies, &Proxy{Member: m, AdminAddr: proxy.AdminAddr})
	d.shortenTilt(m)
}

func (d *Deployment) shortenTilt(m *Member) {
	d.t.Helper()
	redistest.Eventually(d.t, func() error {
		_, err := d.Ask(m, "SENTINEL", "DEBUG", "tilt-period", tiltPeriod)
		return err
	})
}

// Ask sends one command to a node, or to the Sentinel port of another member.
func (d *Deployment) Ask(m *Member, args ...string) (resp.Value, error) {
	client, err := remote.Dialer{}.Dial(d.t.Context(), m.private)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	return client.Do(args...)
}

// NodeAt returns the node that the others know by an address.
func (d *Deployment) NodeAt(public string) *Node {
	return d.Nodes[slices.IndexFunc(d.Nodes, func(n *Node) bool { return n.Public == public })]
}

// RestartNode starts a node again, as a replica of master or, if that is nil, as a master.
func (d *Deployment) RestartNode(n, master *Node) {
	d.t.Helper()
	var args []string
	if master != nil {
		host, port := localredis.HostPort(master.Public)
		args = []string{"--replicaof", host, port}
	}
	n.Kill()
	redistest.Restart(d.t, n.Process, args...)
	d.connect(n.Member)
}

// RestartSentinel starts a proxy or a stock Sentinel again, on the state that it has saved.
func (d *Deployment) RestartSentinel(m *Member) {
	d.t.Helper()
	m.Kill()
	redistest.Restart(d.t, m.Process)
	d.connect(m)
	d.shortenTilt(m)
}

// Isolate damages the traffic between some members and all the others, until heal is called.
func (d *Deployment) Isolate(damage Damage, side ...*Member) (heal func()) {
	rest := slices.DeleteFunc(slices.Clone(d.members), func(m *Member) bool { return slices.Contains(side, m) })
	return d.Network.Impair(damage, side, rest)
}

// Order is part of a command as it looks on the wire.
type Order string

// A leader's orders, in the sequence of a switchover.
const (
	OrderPause Order = "\r\nPAUSE\r\n"
	// OrderDetach demotes the master in a switchover, and detaches a replica under write_acks.
	OrderDetach  Order = "SLAVEOF\r\n$9\r\n127.0.0.1\r\n$1\r\n0\r\n"
	OrderPromote Order = "\r\nNO\r\n$3\r\nONE\r\n"
)

// Ambush runs action on the next member to give an order, while the order is on its way.
// The action must not fail the test. call waits for it, and returns nil if it had not begun.
func (d *Deployment) Ambush(order Order, action func(leader *Member)) (sprung <-chan struct{}, call func() *Member) {
	var leader *Member
	done := make(chan struct{})
	disarm := d.Network.intercept(string(order), func(sender *localredis.Process) {
		defer close(done)
		leader = d.members[slices.IndexFunc(d.members, func(m *Member) bool { return m.Process == sender })]
		action(leader)
	})
	return done, func() *Member {
		if !disarm() {
			<-done
		}
		return leader
	}
}

// Replicas returns the nodes other than master.
func (d *Deployment) Replicas(master *Node) []*Node {
	return slices.DeleteFunc(slices.Clone(d.Nodes), func(n *Node) bool { return n == master })
}
