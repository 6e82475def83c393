// Package localredis runs real Redis servers, stock Sentinels and proxies on loopback ports, for
// the demo, the benchmarks and the tests. Tests use it through package redistest.
// It owns those processes, with their ports and files. It calls go-redis and package tlsconf, and
// nothing of the proxy or the Sentinel.
package localredis

import (
	"context"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

const (
	// startTimeout is generous because the machine may be heavily loaded.
	startTimeout = 60 * time.Second
	pollInterval = 5 * time.Millisecond
)

// Group owns a scratch directory and every port, process and relay made through it.
// It is safe for concurrent use.
type Group struct {
	dir string

	mu        sync.Mutex
	processes []*Process
	releases  []func()
}

// NewGroup returns an empty group. The caller must close it.
func NewGroup() (*Group, error) {
	dir, err := os.MkdirTemp("", "sentinel-proxy-")
	if err != nil {
		return nil, fmt.Errorf("make a scratch directory: %w", err)
	}
	return &Group{dir: dir}, nil
}

// Processes returns every process that the group has started, running or not.
func (g *Group) Processes() []*Process {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Clone(g.processes)
}

// Close kills the processes, frees the ports and removes the directory.
func (g *Group) Close() error {
	g.mu.Lock()
	releases := g.releases
	g.releases = nil
	g.mu.Unlock()
	for _, release := range slices.Backward(releases) {
		release()
	}
	return os.RemoveAll(g.dir)
}

func (g *Group) onClose(release func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.releases = append(g.releases, release)
}

// Poll calls check until it returns nil. When ctx ends first, it reports check's last error.
func Poll(ctx context.Context, check func() error) error {
	for pause := pollInterval; ; pause = min(pause+time.Millisecond, 10*pollInterval) {
		err := check()
		if err == nil {
			return nil
		}
		if ended := wait.Sleep(ctx, pause); ended != nil {
			return fmt.Errorf("%w: %w", ended, err)
		}
	}
}
