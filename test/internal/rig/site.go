package rig

import (
	"cmp"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// Stock Sentinels get the down-after time of Redis's tutorial, since their default is 30 s. After a
// split vote they wait for twice the failover timeout, which must fit within a test's patience.
const (
	stockDownAfter       = 5 * time.Second
	stockFailoverTimeout = 10 * time.Second
)

// SiteOptions describes a Site. The proxies get no setting that is not named here.
type SiteOptions struct {
	// Quorum defaults to three voters of our own.
	Quorum Quorum
	Reads  config.ReadMode
	// Settings are further lines of each proxy's master table, such as `write_acks = 1`.
	Settings []string
	// ShutdownDelay is the setting of that name.
	ShutdownDelay time.Duration
	// Discovery and ReplicaListen open those ports.
	Discovery, ReplicaListen bool
	// Installed makes the first proxy one that can be upgraded.
	Installed bool
}

// Site is a deployment in which each node has a host of its own and no relay stands in between, so
// that the proxies see a failure just as they would in production. Its Network therefore carries
// nothing. The package's TestMain must be redistest.MainEnclosed.
type Site struct {
	*Deployment
	lan *localredis.LAN
}

// StartSite returns a site that has settled.
func StartSite(t testing.TB, opts SiteOptions) *Site {
	t.Helper()
	group := redistest.Group(t)
	options := Options{Quorum: cmp.Or(opts.Quorum, Quorum{Voters: 3}), Reads: opts.Reads}
	lan, err := group.NewLAN()
	s := &Site{Deployment: &Deployment{Options: options, Network: newNetwork(group), t: t}, lan: lan}
	t.Cleanup(s.close)
	s.must(err)
	for range nodeCount {
		s.startNodeOnHost()
	}
	redistest.WaitInSync(t, s.Nodes[0].Server, s.Nodes[1].Server, s.Nodes[2].Server)
	for range s.Quorum.Stock {
		s.startPlainStock()
	}
	for range s.Quorum.Voters {
		s.startPlainProxy(config.Voter, opts)
	}
	for range s.Quorum.Observers {
		s.startPlainProxy(config.Observer, opts)
	}
	s.Settle()
	return s
}

func (s *Site) startNodeOnHost() {
	host, err := s.lan.AddHost()
	s.must(err)
	server := redistest.ReplicatedWith(s.t, 0, localredis.Options{Host: host}).Master
	if len(s.Nodes) > 0 {
		ip, port := localredis.HostPort(s.Nodes[0].Public)
		s.must(server.Client.Do(s.t.Context(), "REPLICAOF", ip, port).Err())
	}
	s.Nodes = append(s.Nodes, &Node{Member: s.enrol(server.Process, server.Addr, server.Addr), Server: server, Host: host})
}

// Voters of both kinds listen on the LAN for each other, and on loopback for the test.
func (s *Site) startPlainStock() {
	opts := localredis.Options{Args: []string{"--bind", s.lan.OwnIP(), "127.0.0.1", "--protected-mode", "no"}}
	server, err := redistest.Group(s.t).StartSentinel(s.t.Context(), opts,
		localredis.Monitor(MasterName, s.Nodes[0].Public, s.voters()/2+1, stockDownAfter, stockFailoverTimeout))
	s.must(err)
	s.Stock = append(s.Stock, s.enrol(server.Process, server.Addr, server.Addr))
}

func (s *Site) startPlainProxy(role config.Role, opts SiteOptions) {
	p := &Proxy{}
	local, port := s.publicAddr()
	sentinel := fmt.Sprintf("listen = [%q, %q]\nrole = %q\nexpected_voters = %d", net.JoinHostPort(s.lan.OwnIP(), port), local, role, s.voters())
	toml := strings.Replace(s.configure(p, opts), `listen = "{sentinel}"`, sentinel, 1)
	var started *localredis.Proxy
	if opts.Installed && len(s.Proxies) == 0 {
		p.Installation = Install(s.t, toml)
		started = p.Installation.Proxy
	} else {
		started = redistest.Proxy(s.t, toml)
	}
	p.Member, p.AdminAddr = s.enrol(started.Process, local, local), started.AdminAddr
	s.Proxies = append(s.Proxies, p)
}

// configure returns a proxy's configuration, and gives it the addresses of its optional ports.
func (s *Site) configure(p *Proxy, opts SiteOptions) string {
	toml := localredis.ProxyTOML(MasterName, s.Nodes[0].Public, opts.Settings...)
	if s.Reads != "" {
		toml += fmt.Sprintf("reads = %q\n", s.Reads)
	}
	if opts.ReplicaListen {
		p.ReplicaAddr = redistest.FreeAddr(s.t)
		toml += fmt.Sprintf("replica_listen = %q\n", p.ReplicaAddr)
	}
	toml += "[proxy]\n"
	if opts.Discovery {
		p.DiscoveryAddr = redistest.FreeAddr(s.t)
		toml += fmt.Sprintf("discovery_listen = %q\n", p.DiscoveryAddr)
	}
	if opts.ShutdownDelay > 0 {
		toml += fmt.Sprintf("shutdown_delay = %q\n", opts.ShutdownDelay)
	}
	return toml
}

// Fault is a way in which a node fails.
type Fault string

const (
	// Kill ends the process. Its kernel resets the connections, and refuses new ones.
	Kill Fault = "kill"
	// Hang stops the process. Its kernel goes on acknowledging what is sent.
	Hang Fault = "hang"
	// LostHost silences the host. Nothing is acknowledged, reset or refused.
	LostHost Fault = "lost-host"
)

// Faults lists every Fault.
var Faults = []Fault{Kill, Hang, LostHost}

// Strike makes a node fail. mend brings it back: a hung one wakes as it was, and the others start
// again with no data, as replicas of successor.
func (s *Site) Strike(n *Node, fault Fault) (mend func(successor *Node)) {
	s.t.Helper()
	switch fault {
	case Kill:
		n.Kill()
	case Hang:
		n.Freeze()
		return func(*Node) { n.Thaw() }
	case LostHost:
		s.must(n.Host.Unplug())
	default:
		s.t.Fatalf("there is no fault called %q", fault)
	}
	return func(successor *Node) {
		s.t.Helper()
		s.must(n.Wipe())
		s.must(n.Host.Plug())
		s.RestartNode(n, successor)
	}
}
