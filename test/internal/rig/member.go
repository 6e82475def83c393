package rig

import (
	"os"
	"path/filepath"
	"sync"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

// Member is one process of a deployment.
type Member struct {
	*localredis.Process
	// Public is the address that the other members know it by. Tests bypass the network.
	Public  string
	private string

	mu     sync.Mutex
	deaths int64
	shut   func()
}

// Kill ends the process as a crash would. Its public port then refuses connections.
func (m *Member) Kill() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.deaths++
	m.Process.Kill()
	m.shut()
}

// life counts the kills, so that a client can tell why its connection ended.
func (m *Member) life() int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.deaths
}

// Node is a Redis server.
type Node struct {
	*Member
	Server *localredis.Server
	// Host is set in a Site.
	Host *localredis.Host
}

// Wipe kills the node and removes its files, so that it starts again with no data.
func (n *Node) Wipe() error {
	n.Kill()
	if err := n.Server.Wipe(); err != nil {
		return err
	}
	return os.RemoveAll(filepath.Join(n.Dir, "appendonlydir"))
}

// Proxy is a sentinel-proxy process. Its Addr is the one for clients.
type Proxy struct {
	*Member
	AdminAddr string
	// These are set where SiteOptions ask for them. The Process of an Installation is its supervisor.
	DiscoveryAddr, ReplicaAddr string
	Installation               *Installation
}

// SentinelAddr returns the Sentinel port of a proxy or a stock Sentinel.
func (m *Member) SentinelAddr() string { return m.private }

// Side gathers members, for Network.Impair and Deployment.Isolate.
func Side(members ...*Member) []*Member { return members }
