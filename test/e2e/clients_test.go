package e2e

import (
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

const readers = 20

// readInParallel reads a key on many connections, each for as long as more allows.
func readInParallel(t *testing.T, addr string, more func(done int) bool) (wait func()) {
	t.Helper()
	var running sync.WaitGroup
	for range readers {
		client := connect(t, addr)
		running.Go(func() {
			for done := 0; more(done); done++ {
				if got, err := client.try("GET", "k"); err != nil || got != "v" {
					t.Errorf("GET = %q, %v", got, err)
					return
				}
			}
		})
	}
	return running.Wait
}

func TestReadsAreSpreadAndSurviveAReplica(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 2)
	must(t, nodes.Master.Client.Set(t.Context(), "k", "v", 0).Err())
	redistest.WaitInSync(t, nodes.Master, nodes.Replicas...)
	proxy := startProxies(t, 1, nodes, patient)[0]

	readInParallel(t, proxy.Addr, func(done int) bool { return done < 1000/readers })()
	doomed, survivor := nodes.Replicas[0], nodes.Replicas[1]
	first, second := redistest.Calls(t, doomed, "get"), redistest.Calls(t, survivor, "get")
	if first+second < 950 || min(first, second) < 300 {
		t.Errorf("of 1000 reads the replicas served %d and %d", first, second)
	}

	var stop atomic.Bool
	defer readInParallel(t, proxy.Addr, func(int) bool { return !stop.Load() })()
	defer stop.Store(true)
	redistest.WaitFor(t, "load on the replica", func() bool { return redistest.Calls(t, doomed, "get") > first+200 })
	doomed.Kill()
	second = redistest.Calls(t, survivor, "get")
	redistest.WaitFor(t, "reads to go on", func() bool { return redistest.Calls(t, survivor, "get") > second+1000 })
}

func TestCommonClients(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 2)
	proxy := startProxies(t, 1, nodes, patient)[0]
	host, port := localredis.HostPort(proxy.Addr)

	t.Run("redis-cli", func(t *testing.T) {
		for _, step := range [][2]string{{"SET k v", "OK"}, {"GET k", "v"}, {"-3 HSET h f 1", "1"}, {"-n 1 EXISTS k", "0"}, {"--scan --pattern k", "k"}} {
			got := mustRun(t, localredis.Program("redis-cli"), append([]string{"-h", host, "-p", port}, strings.Fields(step[0])...)...)
			if strings.TrimSpace(got) != step[1] {
				t.Errorf("%s printed %q, want %q", step[0], got, step[1])
			}
		}
	})

	for _, depth := range []string{"1", "16"} {
		t.Run("redis-benchmark -P "+depth, func(t *testing.T) {
			const requests = 1600
			before := redistest.Calls(t, nodes.Master, "incr")
			output := mustRun(t, localredis.Program("redis-benchmark"), "-h", host, "-p", port, "-n", strconv.Itoa(requests), "-P", depth, "--csv")
			contains(t, output, `"PING_INLINE"`, `"GET"`, `"LRANGE_600`, `"MSET`)
			if lower := strings.ToLower(output); strings.Contains(lower, "error") || strings.Contains(lower, "warning") {
				t.Error(output)
			}
			if got := redistest.Calls(t, nodes.Master, "incr") - before; got != requests {
				t.Errorf("the master ran %d INCRs of %d", got, requests)
			}
		})
	}

	t.Run("go-redis", func(t *testing.T) {
		ctx := t.Context()
		client := redis.NewClient(&redis.Options{Addr: proxy.Addr})
		defer client.Close()
		must(t, client.Set(ctx, "n", 1, 0).Err())
		must(t, client.Watch(ctx, func(tx *redis.Tx) error {
			_, err := tx.TxPipelined(ctx, func(p redis.Pipeliner) error { return p.Incr(ctx, "n").Err() })
			return err
		}, "n"))
		must(t, redis.NewScript(`return redis.call("INCR", KEYS[1])`).Run(ctx, client, []string{"n"}).Err())
		pipeline := client.Pipeline()
		pipeline.Incr(ctx, "n")
		read := pipeline.Get(ctx, "n")
		if _, err := pipeline.Exec(ctx); err != nil || read.Val() != "4" {
			t.Errorf("n = %q, %v; want 4", read.Val(), err)
		}

		subscription := client.Subscribe(ctx, "news")
		defer subscription.Close()
		_, err := subscription.Receive(ctx)
		must(t, err)
		must(t, client.Publish(ctx, "news", "hello").Err())
		if message, err := subscription.ReceiveMessage(ctx); err != nil || message.Payload != "hello" {
			t.Errorf("message = %v, %v", message, err)
		}
	})
}
