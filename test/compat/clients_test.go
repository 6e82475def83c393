package compat

import (
	"fmt"
	"os"
	"os/exec"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// Debian installs redis-py for this interpreter, which need not be the first in PATH.
const python = "/usr/bin/python3"

// startRedisPy returns a function that writes once, and reports the port of the node that took the
// write and how many replicas are on offer.
func startRedisPy(t *testing.T, sentinels []string) func() (port string, replicas int) {
	cmd := exec.CommandContext(t.Context(), python, append([]string{"testdata/failover.py"}, sentinels...)...)
	cmd.Stderr = os.Stderr
	input, err := cmd.StdinPipe()
	must(t, err)
	output, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	return func() (port string, replicas int) {
		_, err := fmt.Fprintln(input)
		must(t, err)
		_, err = fmt.Fscanln(output, &port, &replicas)
		must(t, err)
		return port, replicas
	}
}

func TestClientsFollowAFailover(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 1)
	var sentinels []*sentinel
	var addrs []string
	for range 3 {
		s := ours.start(t, monitor("m", nodes.Master, 2), "requirepass pw")
		sentinels, addrs = append(sentinels, s), append(addrs, s.Addr)
	}
	for _, s := range sentinels {
		s.awaitView(1, 2, "AUTH pw")
	}
	writeFromPython := startRedisPy(t, addrs)
	goRedis := redis.NewFailoverClient(&redis.FailoverOptions{MasterName: "m", SentinelAddrs: addrs[:1], SentinelPassword: "pw"})
	defer goRedis.Close()

	bothWriteTo := func(node *localredis.Server, wantReplicas int) {
		t.Helper()
		_, want := localredis.HostPort(node.Addr)
		if port, replicas := writeFromPython(); port != want || replicas < wantReplicas {
			t.Fatalf("redis-py wrote to port %s and found %d replicas; want %s and %d", port, replicas, want, wantReplicas)
		}
		redistest.Eventually(t, func() error { return goRedis.Set(t.Context(), "from-go", want, 0).Err() })
		if got := node.Client.Get(t.Context(), "from-go").Val(); got != want {
			t.Fatalf("go-redis did not write to %s", node.Addr)
		}
	}
	bothWriteTo(nodes.Master, 1)
	// go-redis was given one Sentinel, and has to have learnt of the others.
	sentinels[0].Kill()
	nodes.Master.Kill()
	bothWriteTo(nodes.Replicas[0], 0)
}
