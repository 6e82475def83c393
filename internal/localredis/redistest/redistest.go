// Package redistest starts the processes of package localredis for a test. They end with the test,
// an error fails it at once, and a failed test prints their logs.
// It also owns the build of the binary that tests run. Only tests may import it.
package redistest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

const (
	// Patience is how long a wait lasts before the test fails. It allows for a loaded machine.
	Patience = 60 * time.Second

	logLinesShown = 60
)

var (
	groupsMu sync.Mutex
	groups   = map[testing.TB]*localredis.Group{}
)

// Group returns the test's group, making it on first use.
func Group(t testing.TB) *localredis.Group {
	t.Helper()
	groupsMu.Lock()
	defer groupsMu.Unlock()
	if g, ok := groups[t]; ok {
		return g
	}
	g, err := localredis.NewGroup()
	Must(t, err)
	groups[t] = g
	t.Cleanup(func() {
		groupsMu.Lock()
		delete(groups, t)
		groupsMu.Unlock()
		reportLogs(t, g.Processes())
		if err := g.Close(); err != nil {
			t.Error(err)
		}
	})
	return g
}

func reportLogs(t testing.TB, processes []*localredis.Process) {
	for _, p := range processes {
		if _, report, found := strings.Cut(p.Log(), "WARNING: DATA RACE"); found {
			t.Errorf("data race in %s:%s", p.Name, report)
		}
	}
	if !t.Failed() {
		return
	}
	for _, p := range processes {
		lines := strings.Split(p.Log(), "\n")
		t.Logf("end of the log of %s:\n%s", p.Name, strings.Join(lines[max(0, len(lines)-logLinesShown):], "\n"))
	}
}

// Must ends the test if there is an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// FreeAddr reserves a loopback address for the test.
func FreeAddr(t testing.TB) string {
	t.Helper()
	addr, err := Group(t).FreeAddr()
	Must(t, err)
	return addr
}

// SocketDir is t.TempDir with a name that is short enough for the path of a Unix socket.
func SocketDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "socket")
	Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// Server starts a master with further command-line arguments.
func Server(t testing.TB, args ...string) *localredis.Server {
	t.Helper()
	return ReplicatedWith(t, 0, localredis.Options{Args: args}).Master
}

// Replica starts a replica of the node at masterAddr, without waiting for it to sync.
func Replica(t testing.TB, masterAddr string, args ...string) *localredis.Server {
	t.Helper()
	s, err := Group(t).StartReplica(t.Context(), masterAddr, localredis.Options{Args: args})
	Must(t, err)
	return s
}

// Replicated starts a master with replicas that are in sync. All get the arguments.
func Replicated(t testing.TB, replicas int, args ...string) *localredis.Replicated {
	t.Helper()
	return ReplicatedWith(t, replicas, localredis.Options{Args: args})
}

// ReplicatedWith is Replicated with a password or TLS.
func ReplicatedWith(t testing.TB, replicas int, opts localredis.Options) *localredis.Replicated {
	t.Helper()
	g := Group(t)
	if replicas == 0 {
		master, err := g.StartServer(t.Context(), opts)
		Must(t, err)
		return &localredis.Replicated{Master: master}
	}
	set, err := g.StartReplicated(t.Context(), replicas, opts)
	Must(t, err)
	return set
}

// WaitInSync waits until the replicas follow master and have all that it holds now.
func WaitInSync(t testing.TB, master *localredis.Server, replicas ...*localredis.Server) {
	t.Helper()
	Must(t, localredis.WaitInSync(t.Context(), master, replicas...))
}

// Sentinel starts a stock Sentinel on the given sentinel.conf lines.
func Sentinel(t testing.TB, lines ...string) *localredis.Server {
	t.Helper()
	s, err := Group(t).StartSentinel(t.Context(), localredis.Options{}, lines...)
	Must(t, err)
	return s
}

// Proxy starts this module's binary on a configuration such as localredis.ProxyTOML returns.
func Proxy(t testing.TB, toml string) *localredis.Proxy {
	t.Helper()
	p, err := Group(t).StartProxy(t.Context(), Binary(t), toml)
	Must(t, err)
	return p
}

// Relay starts a relay to target.
func Relay(t testing.TB, target string) *localredis.Relay {
	t.Helper()
	r, err := Group(t).StartRelay(target)
	Must(t, err)
	return r
}

// Heal ends the faults of a relay.
func Heal(t testing.TB, r *localredis.Relay) {
	t.Helper()
	Must(t, r.Heal())
}

// Starter is any process of package localredis.
type Starter interface {
	Start(ctx context.Context, extra ...string) error
}

// Restart kills a process if it runs, and starts it on the same address with its first arguments
// and then extra.
func Restart(t testing.TB, p Starter, extra ...string) {
	t.Helper()
	Must(t, p.Start(t.Context(), extra...))
}

// Info returns one field of a server's INFO, or "" if the server does not answer.
func Info(t testing.TB, s *localredis.Server, field string) string {
	fields, _ := s.Info(t.Context(), "all")
	return fields[field]
}

// Calls returns how often a server has run the commands, each named in lower case.
func Calls(t testing.TB, s *localredis.Server, commands ...string) (total int) {
	t.Helper()
	stats, err := s.Info(t.Context(), "commandstats")
	Must(t, err)
	for _, command := range commands {
		var calls int
		_, _ = fmt.Sscanf(stats["cmdstat_"+command], "calls=%d", &calls) // one never run is not listed
		total += calls
	}
	return total
}

// Eventually waits until check returns nil, and fails the test with its last error otherwise.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	Must(t, localredis.Poll(ctx, check))
}

// WaitFor waits until condition holds. what names the condition if it never does.
func WaitFor(t testing.TB, what string, condition func() bool) {
	t.Helper()
	Eventually(t, func() error {
		if condition() {
			return nil
		}
		return errors.New("still waiting for " + what)
	})
}
