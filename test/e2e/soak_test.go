package e2e

import (
	"context"
	"flag"
	"fmt"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
)

var soakFor = flag.Duration("soak", 0, "how long TestSoak runs, beyond its two rounds at least")

const (
	churnersPerProxy = 2
	churnInterval    = 20 * time.Millisecond
	soakRoundCalm    = 5 * time.Second
)

// visits are what short-lived clients do. Several leave in the middle of something.
var visits = []string{
	"SET k v\r\nGET k\r\nGET untouched\r\n",
	"HELLO 3\r\nSELECT 1\r\nGET untouched\r\nMULTI\r\nINCR n\r\nEXEC\r\n",
	"PING\r\nSUBSCRIBE news\r\n",
	"PING\r\nBLPOP nothing 0\r\n",
	"WATCH k\r\nMULTI\r\nSET k w\r\n",
	"HELLO 3\r\nCLIENT TRACKING ON\r\nGET k\r\n",
	"EVAL \"return redis.call('PUBLISH', 'news', 'x')\" 0\r\n",
	"PING\r\n*2\r\n$3\r\nGET\r\n$100000\r\nunfinished",
}

// footprints are what must stay flat. Each may end higher than it began by a share and by an amount.
var footprints = []struct {
	metric        string
	share, amount float64
}{
	{"go_goroutines", 0.1, 10},
	{"process_open_fds", 0.1, 10},
	{"go_memstats_next_gc_bytes", 0.2, 4 << 20},
	{"process_resident_memory_bytes", 0.25, 8 << 20},
}

func churn(ctx context.Context, addr string, connections *atomic.Int64) {
	for i := 0; ctx.Err() == nil; i++ {
		if conn, err := net.Dial("tcp", addr); err == nil {
			connections.Add(1)
			_ = conn.SetDeadline(time.Now().Add(500 * time.Millisecond))
			_, _ = conn.Write([]byte(visits[i%len(visits)]))
			_, _ = conn.Read(make([]byte, 512))
			_ = conn.Close()
		}
		time.Sleep(churnInterval)
	}
}

// TestSoak changes the master again and again, by crash and by switchover, under connection churn.
// `make soak` runs it for long enough to judge memory, which grows while a process warms up.
func TestSoak(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 2)
	proxies := startProxies(t, 3, nodes, quick, `hold_timeout = "60s"`, `failover_timeout = "10s"`)
	ctx, stop := context.WithCancel(t.Context())
	var (
		churners    sync.WaitGroup
		connections atomic.Int64
		lasting     []connection
	)
	defer churners.Wait()
	defer stop()
	for _, proxy := range proxies {
		lasting = append(lasting, connect(t, proxy.Addr))
		for range churnersPerProxy {
			churners.Go(func() { churn(ctx, proxy.Addr, &connections) })
		}
	}

	samples := make([][]float64, len(footprints))
	start, round := time.Now(), 0
	for ; round < 2 || time.Since(start) < *soakFor; round++ {
		changeMaster(t, proxies, nodes, round)
		for _, client := range lasting {
			client.expect("OK", "SET", "round", strconv.Itoa(round))
			client.expect(strconv.Itoa(round), "GET", "round")
		}
		time.Sleep(min(soakRoundCalm, *soakFor))
		line := fmt.Sprintf("%v round %d:", time.Since(start).Round(time.Second), round)
		for i, f := range footprints {
			var sum float64
			for _, proxy := range proxies {
				sum += metric(t, proxy, f.metric)
			}
			samples[i] = append(samples[i], sum/float64(len(proxies)))
			line += fmt.Sprintf(" %s %.0f", f.metric, samples[i][round])
		}
		t.Log(line)
	}
	t.Logf("%d changes of master and %d connections in %v", round, connections.Load(), time.Since(start).Round(time.Second))
	if *soakFor > 0 {
		assertFlat(t, samples)
	}

	stop()
	churners.Wait()
	for _, proxy := range proxies {
		awaitMaster(t, proxy, func(m status.Master) bool { return m.Traffic.Clients == 1 && m.Traffic.Held == 0 })
	}
	master := currentMaster(t, proxies[0], nodes)
	redistest.WaitFor(t, "the calls of departed clients to end", func() bool {
		return redistest.Info(t, master, "blocked_clients") == "0" && master.Client.PubSubNumSub(t.Context(), "news").Val()["news"] == 0
	})
}

func changeMaster(t *testing.T, proxies []*localredis.Proxy, nodes *localredis.Replicated, round int) {
	t.Helper()
	old := currentMaster(t, proxies[0], nodes)
	crash := round%2 == 0
	if crash {
		old.Kill()
	} else {
		request := remote.Switchover{Sentinel: proxies[round%len(proxies)].SentinelAddr, Timeout: redistest.Patience}
		_, err := request.Run(t.Context())
		must(t, err)
	}
	for _, proxy := range proxies {
		awaitMaster(t, proxy, func(m status.Master) bool { return m.State == "up" && m.Nodes[0].Address != old.Addr })
	}
	if crash {
		host, port := localredis.HostPort(currentMaster(t, proxies[0], nodes).Addr)
		redistest.Restart(t, old, "--replicaof", host, port)
	}
	awaitHealth(t, len(proxies), len(nodes.Replicas), proxies...)
}

// assertFlat compares the medians of the second and the last quarter. The first is the warm-up.
func assertFlat(t *testing.T, samples [][]float64) {
	t.Helper()
	for i, f := range footprints {
		n := len(samples[i])
		median := func(part []float64) float64 { return slices.Sorted(slices.Values(part))[len(part)/2] }
		early, late := median(samples[i][n/4:n/2]), median(samples[i][n*3/4:])
		t.Logf("%s: %.0f early, %.0f late", f.metric, early, late)
		if late > early*(1+f.share)+f.amount {
			t.Errorf("%s grew", f.metric)
		}
	}
}
