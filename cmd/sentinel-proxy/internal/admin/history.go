package admin

import (
	"context"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

const (
	pointInterval = time.Second
	maxPoints     = 300
)

// point is one interval of one master's traffic. It is for the live page, and its JSON is no promise.
type point struct {
	// Time is when the interval ended, in seconds since 1970.
	Time      float64 `json:"time"`
	PerSecond float64 `json:"per_second"`
	// The latencies are in seconds, and zero if there was no command.
	Median float64 `json:"p50"`
	Tail   float64 `json:"p99"`
	// Failover is true if the master changed.
	Failover bool `json:"failover,omitempty"`
}

// series is one master's points, with the counters as they were at the last.
type series struct {
	points    []point
	at        time.Time
	latency   traffic.Histogram
	failovers uint64
}

// history keeps the last minutes, so that a page which is opened after a failover shows it.
type history struct {
	mu      sync.Mutex
	masters map[string]series
}

func (h *history) run(ctx context.Context, observe func() Observation) {
	ticks := time.NewTicker(pointInterval)
	defer ticks.Stop()
	for {
		wait := ticks.C
		if !h.add(observe(), time.Now()) {
			// Only a reload can bring traffic, and a process with hundreds of masters should idle.
			wait = time.After(time.Minute)
		}
		select {
		case <-ctx.Done():
			return
		case <-wait:
		}
	}
}

// add reports whether any master is proxied.
func (h *history) add(o Observation, now time.Time) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	masters := map[string]series{}
	for _, m := range o.Sentinel.Masters {
		t := o.trafficOf(m.Name)
		if t == nil {
			continue
		}
		next := series{at: now, failovers: m.Failovers}
		for _, byRoute := range t.Latency {
			for bucket, count := range byRoute.Counts {
				next.latency.Counts[bucket] += count
			}
		}
		if last, known := h.masters[m.Name]; known && last.latency.Count() <= next.latency.Count() {
			next.points = last.points[max(0, len(last.points)+1-maxPoints):]
			next.points = append(next.points, between(last, next))
		}
		masters[m.Name] = next
	}
	h.masters = masters
	return len(masters) > 0
}

func between(last, next series) point {
	during := next.latency
	for bucket, count := range last.latency.Counts {
		during.Counts[bucket] -= min(count, during.Counts[bucket])
	}
	return point{
		Time: float64(next.at.UnixMilli()) / 1000, PerSecond: float64(during.Count()) / next.at.Sub(last.at).Seconds(),
		Median: quantile(during, 0.5), Tail: quantile(during, 0.99), Failover: next.failovers > last.failovers,
	}
}

// quantile takes the durations to be spread evenly within a bucket.
func quantile(h traffic.Histogram, q float64) (seconds float64) {
	rank, lower := q*float64(h.Count()), 0.0
	for bucket, count := range h.Counts {
		upper := traffic.Bound(bucket).Seconds()
		if count > 0 && rank <= float64(count) {
			return lower + (upper-lower)*rank/float64(count)
		}
		rank, lower = rank-float64(count), upper
	}
	return 0
}

// report returns each master's points, oldest first. add never changes those that it has handed out.
func (h *history) report() map[string][]point {
	h.mu.Lock()
	defer h.mu.Unlock()
	report := map[string][]point{}
	for name, s := range h.masters {
		report[name] = s.points
	}
	return report
}
