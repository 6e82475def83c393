package compat

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// A stock leader announces the new master before any replica follows it.
func TestHeldWritesWaitForTheReplicasOfAMasterThatStockPromotes(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 2, "--min-replicas-to-write", "1")
	leader := stock.start(t, monitor("m", nodes.Master, 1))
	leader.awaitView(2, 0)
	toml := localredis.ProxyTOML("m", nodes.Master.Addr)
	proxy := redistest.Proxy(t, strings.Replace(toml, "[sentinel]\n", "[sentinel]\nrole = \"observer\"\n", 1))
	const writers = 8
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr, MaxRetries: -1, ReadTimeout: redistest.Patience, PoolSize: writers})
	defer client.Close()
	redistest.Eventually(t, func() error { return client.Incr(t.Context(), "n").Err() })

	var (
		running sync.WaitGroup
		written atomic.Int64
		done    atomic.Bool
	)
	defer running.Wait()
	defer done.Store(true)
	for range writers {
		running.Go(func() {
			for ; !done.Load(); time.Sleep(time.Millisecond) {
				switch err := client.Incr(t.Context(), "n").Err(); {
				case err == nil:
					written.Add(1)
				case !strings.HasPrefix(err.Error(), "UNCERTAIN"):
					t.Errorf("a write got %v", err)
					return
				}
			}
		})
	}
	awaitWrites := func() {
		enough := written.Load() + 100
		redistest.WaitFor(t, "more writes", func() bool { return t.Failed() || written.Load() > enough })
	}
	awaitWrites()
	nodes.Master.Kill()
	redistest.WaitFor(t, "the failover", func() bool { return strings.Contains(leader.Log(), "+switch-master") })
	awaitWrites()
}
