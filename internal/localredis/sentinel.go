package localredis

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

const sentinelFile = "sentinel.conf"

// StartSentinel starts a stock Sentinel on a file that holds the given lines. Its address is
// chosen here, and it keeps the file that it rewrites across restarts.
func (g *Group) StartSentinel(ctx context.Context, opts Options, lines ...string) (*Server, error) {
	s, err := g.newServer([]string{sentinelFile, "--sentinel"}, opts)
	if err != nil {
		return nil, err
	}
	text := strings.Join(lines, "\n") + "\n"
	if err := os.WriteFile(filepath.Join(s.Dir, sentinelFile), []byte(text), 0o600); err != nil {
		return nil, err
	}
	return s, s.Start(ctx)
}

// Monitor returns the sentinel.conf lines that monitor one master.
func Monitor(name, addr string, quorum int, downAfter, failoverTimeout time.Duration) string {
	host, port := HostPort(addr)
	return fmt.Sprintf("sentinel monitor %[1]s %s %s %d\n"+
		"sentinel down-after-milliseconds %[1]s %[5]d\n"+
		"sentinel failover-timeout %[1]s %[6]d",
		name, host, port, quorum, downAfter.Milliseconds(), failoverTimeout.Milliseconds())
}
