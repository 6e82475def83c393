package compat

import (
	"flag"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

var manyMasters = flag.Int("masters", 200, "how many masters BenchmarkManyMasters watches")

// idleWindow holds two whole rounds of INFO.
const idleWindow = 20 * time.Second

// BenchmarkManyMasters watches 200 masters, each with a replica, from three stock Sentinels and
// then from three of ours. It reports the busiest and the largest process of each three, then
// kills all the masters and reports how long ours take to agree on all the new ones.
// It reads /proc, so it needs Linux, and its 400 servers need a machine with nothing else to do.
func BenchmarkManyMasters(b *testing.B) {
	var sets []*localredis.Replicated
	for range *manyMasters {
		master := redistest.Server(b, "--hz", "2")
		replica := redistest.Replica(b, master.Addr, "--hz", "2")
		sets = append(sets, &localredis.Replicated{Master: master, Replicas: []*localredis.Server{replica}})
	}
	for _, set := range sets {
		redistest.WaitInSync(b, set.Master, set.Replicas...)
	}
	for _, s := range measureIdle(b, stock, sets) {
		s.Kill()
	}
	sentinels := measureIdle(b, ours, sets)

	start := time.Now()
	for _, set := range sets {
		set.Master.Signal(syscall.SIGKILL)
	}
	for i, set := range sets {
		for _, s := range sentinels {
			s.awaitMaster("m"+strconv.Itoa(i), set.Replicas[0])
		}
		// A promotion closes the node's connections.
		redistest.Eventually(b, func() error { return set.Replicas[0].Client.Set(b.Context(), "k", "v", 0).Err() })
	}
	b.ReportMetric(time.Since(start).Seconds(), "s-to-fail-over-all")
	b.ReportMetric(largest(sentinels, func(s *sentinel) float64 { return s.memory("VmHWM") }), "ours-peak-MiB")
	b.ReportMetric(0, "ns/op")
}

// startQuorum starts three Sentinels that know the replicas and each other from their files.
// Stock would otherwise flush its file to the disk once for each of them.
func startQuorum(b *testing.B, p program, sets []*localredis.Replicated) (sentinels []*sentinel) {
	addrs := []string{redistest.FreeAddr(b), redistest.FreeAddr(b), redistest.FreeAddr(b)}
	id := func(addr string) string { return fmt.Sprintf("%040d", slices.Index(addrs, addr)+1) }
	for _, addr := range addrs {
		host, port := localredis.HostPort(addr)
		lines := []string{"bind " + host, "port " + port, "sentinel myid " + id(addr)}
		for i, set := range sets {
			name := "m" + strconv.Itoa(i)
			lines = append(lines, localredis.Monitor(name, set.Master.Addr, 2, 5*time.Second, time.Minute),
				"sentinel known-replica "+name+" "+hostAndPort(set.Replicas[0].Addr))
			for _, peer := range addrs {
				if peer != addr {
					lines = append(lines, "sentinel known-sentinel "+name+" "+hostAndPort(peer)+" "+id(peer))
				}
			}
		}
		sentinels = append(sentinels, p.startOn(b, addr, writeFile(b, "sentinel.conf", strings.Join(lines, "\n"), 0o600)))
	}
	return sentinels
}

func measureIdle(b *testing.B, p program, sets []*localredis.Replicated) []*sentinel {
	sentinels := startQuorum(b, p, sets)
	for _, s := range sentinels {
		s.awaitView(1, 2)
	}
	before := make(map[*sentinel]time.Duration)
	for _, s := range sentinels {
		before[s] = s.cpuTime()
	}
	time.Sleep(idleWindow)
	b.ReportMetric(largest(sentinels, func(s *sentinel) float64 {
		return 100 * (s.cpuTime() - before[s]).Seconds() / idleWindow.Seconds()
	}), string(p)+"-idle-%CPU")
	b.ReportMetric(largest(sentinels, func(s *sentinel) float64 { return s.memory("VmRSS") }), string(p)+"-idle-MiB")
	return sentinels
}

func largest(sentinels []*sentinel, measure func(*sentinel) float64) (value float64) {
	for _, s := range sentinels {
		value = max(value, measure(s))
	}
	return value
}

// cpuTime adds up the time that the process's threads have run.
func (s *sentinel) cpuTime() (total time.Duration) {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", s.PID()))
	if err != nil || len(threads) == 0 {
		s.t.Fatalf("no scheduler statistics for %s: %v", s.Name, err)
	}
	for _, thread := range threads {
		var ran time.Duration
		_, err := fmt.Sscan(readFile(s.t, thread), &ran)
		must(s.t, err)
		total += ran
	}
	return total
}

// memory returns a field of the process's status in MiB.
func (s *sentinel) memory(field string) float64 {
	_, rest, _ := strings.Cut(readFile(s.t, fmt.Sprintf("/proc/%d/status", s.PID())), field+":")
	var kib float64
	_, err := fmt.Sscan(rest, &kib)
	must(s.t, err)
	return kib / 1024
}
