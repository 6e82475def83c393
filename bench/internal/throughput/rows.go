package throughput

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/launch"
)

const (
	usualClients = 50
	usualSize    = 64
	idleClients  = 10_000
	// coldKeys is so many that hardly any is read four times a second.
	coldKeys = 1_000_000
	kib      = 1 << 10
	mib      = 1 << 20
)

// row is one question, answered by measuring its entries in turn.
type row struct {
	name, about string
	metrics     []Metric
	goals       []Goal
	// replicas is how many the row's Redis must have. Zero leaves that to the benchmark.
	replicas int
	// entries arranges the contenders that were chosen.
	entries func([]contender) []entry
}

func (r row) String() string { return r.name }

// entry is one line of a row's table.
type entry struct {
	name      string
	contender contender
	work      workload
	// replicas, unless zero, takes the place of the row's.
	replicas int
	// against names the entry that its ratios refer to. If it is empty they refer to the best peer.
	against string
}

var speed = []Metric{Rate, P50, P99, CPU}

// setAndGet returns the usual load with so many clients, at weight times the usual length.
func setAndGet(clients int, weight float64) workload {
	return workload{mix: setThenGet, clients: clients, pipeline: 1, size: usualSize, weight: weight}
}

func (w workload) with(change func(*workload)) workload {
	change(&w)
	return w
}

var (
	plain     = setAndGet(usualClients, 1)
	pipelined = setAndGet(usualClients, 8).with(func(w *workload) { w.pipeline = 16 })
	mixed     = setAndGet(usualClients, 2).with(func(w *workload) { w.mix = mostlyReads })
)

func sized(size, clients int, weight float64) workload {
	return setAndGet(clients, weight).with(func(w *workload) { w.size = size })
}

func hot(w workload) workload { return w.with(func(w *workload) { w.mix, w.keyCount = getOnly, 100 }) }

func secured(w workload) workload { return w.with(func(w *workload) { w.tls = true }) }

const cacheOn = "cache = 64MiB"

var cacheGoals = []Goal{{Entry: cacheOn, Metric: Rate, Bound: 1.7}, {Entry: cacheOn, against: "direct", Metric: Rate, Bound: 0.95}}

// The row on memory comes first, while peers that are already running are still fresh.
var rows = []row{
	{
		name: "idle", about: "Idle clients, after one GET each", metrics: []Metric{Memory},
		goals:   []Goal{{Metric: Memory, Bound: 4 * kib, Absolute: true}},
		entries: race(workload{mix: idle, clients: idleClients, size: usualSize}),
	},
	{
		name: "plain", about: "50 clients, 64 B, SET and GET", metrics: speed,
		goals: []Goal{{Metric: Rate, Bound: 1.05}, {Metric: CPU, Bound: 1}}, entries: race(plain),
	},
	{
		name: "pipelined", about: "50 clients, 64 B, SET and GET, pipelined ×16", metrics: speed,
		goals: []Goal{{Metric: Rate, Bound: 1.3}, {Metric: CPU, Bound: 0.8}}, entries: race(pipelined),
	},
	{
		name: "1-client", about: "1 client, 64 B, SET and GET; redis-benchmark times in steps of 8 µs", metrics: speed,
		goals: []Goal{{Metric: Rate, Bound: 1}}, entries: race(setAndGet(1, 0.2)),
	},
	{
		// Allocations are counted here, where only one connection is opened.
		name: "round-trip", about: "1 client, 64 B, SET and GET, timed to the nanosecond by a built-in client",
		metrics: []Metric{Rate, P50, P99, CPU, Allocations},
		goals:   []Goal{{Metric: P50, Bound: 1.05}}, entries: race(setAndGet(1, 0.2).with(func(w *workload) { w.mix = roundTrips })),
	},
	{
		name: "500-clients", about: "500 clients, 64 B, SET and GET", metrics: speed,
		goals: []Goal{{Metric: Rate, Bound: 1}, {Metric: P99, Bound: 1.1}}, entries: race(setAndGet(500, 1)),
	},
	{
		// One command only, since redis-benchmark takes four seconds to connect for each.
		name: "5000-clients", about: "5,000 clients, 64 B, GET", metrics: speed,
		goals:   []Goal{{Metric: Rate, Bound: 1}, {Metric: P99, Bound: 1.1}},
		entries: race(setAndGet(5000, 2).with(func(w *workload) { w.mix = getOnly })),
	},
	{
		name: "16KiB", about: "50 clients, 16 KiB, SET and GET", metrics: speed,
		goals: []Goal{{Metric: Rate, Bound: 1}}, entries: race(sized(16*kib, usualClients, 0.4)),
	},
	{
		name: "1MiB", about: "50 clients, 1 MiB, SET and GET", metrics: speed,
		goals: []Goal{{Metric: Rate, Bound: 1}}, entries: race(sized(mib, usualClients, 0.01)),
	},
	{name: "tls", about: "50 clients over TLS, 64 B, SET and GET", metrics: speed, entries: race(secured(plain))},
	{name: "tls-pipelined", about: "50 clients over TLS, 64 B, SET and GET, pipelined ×16", metrics: speed, entries: race(secured(pipelined))},
	{
		name: "reads", about: "Each reads mode: two replicas, 50 clients, 90% GET and 10% SET", replicas: 2,
		metrics: []Metric{Rate, P50, P99, CPU, MasterCPU},
		goals:   []Goal{{Entry: "reads = all-writes", against: "reads = own-writes", Metric: Rate, Bound: 0.9}},
		entries: vary(mixed, "master.reads", "master", "all-writes", "own-writes", "stale-ok"),
	},
	{
		name: "splitting", about: "Reads that are heavy for Redis, with each node held to a quarter of a core: 200 clients, LCS",
		metrics: []Metric{Rate, P50, P99},
		entries: spread(sized(256, 200, 0.1).with(func(w *workload) { w.mix = heavyReads })),
	},
	{
		name: "loops", about: "One event loop and two: 50 clients, 64 B, SET and GET, pipelined ×16", metrics: speed,
		entries: vary(pipelined, "proxy.threads", "1", "2"),
	},
	{
		name: "write-acks", about: "Each write_acks: two replicas, 50 clients, SET", replicas: 2,
		metrics: []Metric{Rate, P50, P99, CPU, MasterCPU},
		goals:   []Goal{{Entry: "write_acks = 1", against: "write_acks = 0", Metric: Rate, Bound: 0.9}},
		entries: vary(plain.with(func(w *workload) { w.mix = setOnly }), "master.write_acks", "0", "1", "2"),
	},
	{
		name: "replay", about: "Replay off and on: two replicas, 50 clients, SET", replicas: 2,
		metrics: []Metric{Rate, P50, P99, CPU, MasterCPU},
		entries: vary(setAndGet(usualClients, 3).with(func(w *workload) { w.mix = setOnly }), "master.replay", "false", "true"),
	},
	{
		name: "replay-pipelined", about: "Replay off and on: two replicas, 50 clients, SET, pipelined ×16", replicas: 2,
		metrics: []Metric{Rate, P50, P99, CPU, MasterCPU},
		entries: vary(pipelined.with(func(w *workload) { w.mix = setOnly }), "master.replay", "false", "true"),
	},
	{
		name: "cache-1-client", about: "The cache off and on: two replicas, 1 client, GET of 100 keys", replicas: 2, metrics: speed,
		goals: cacheGoals, entries: besideOthers(vary(hot(setAndGet(1, 1)), "master.cache", "0", "64MiB")),
	},
	{
		name: "cache-pipelined", about: "The cache off and on: two replicas, 50 clients, GET of 100 keys, pipelined ×16", replicas: 2, metrics: speed,
		goals: cacheGoals, entries: besideOthers(vary(hot(pipelined).with(func(w *workload) { w.weight *= 4 }), "master.cache", "0", "64MiB")),
	},
	{
		name: "cache-misses", about: "The cache off and on where nothing is hot: two replicas, 50 clients, GET, pipelined ×16", replicas: 2, metrics: speed,
		goals:   []Goal{{Entry: cacheOn, against: "cache = 0", Metric: Rate, Bound: 0.97}},
		entries: vary(pipelined.with(func(w *workload) { w.mix, w.keyCount = getOnly, coldKeys }), "master.cache", "0", "64MiB"),
	},
	{
		name: "top", about: "Top off and on: two replicas, 50 clients, SET and GET, pipelined ×16", replicas: 2, metrics: speed,
		goals:   []Goal{{Entry: "top = true", against: "top = false", Metric: Rate, Bound: 0.98}},
		entries: vary(pipelined, "admin.top", "false", "true"),
	},
	{
		name: "neighbours", about: "One client reads a small value every millisecond, while another does as named",
		metrics: []Metric{LongestWait, MemoryGrowth}, entries: beside,
	},
	{
		name: "reply-size", about: "Growth with a reply's size: 1 client, GET; the unit is a KiB", metrics: []Metric{UnitTime, UnitCPU},
		entries: grow("MiB", []int{1, 20, 500}, func(n int) workload {
			return workload{mix: largeReads, clients: 1, size: usualSize, replySize: n * mib}
		}),
	},
	{
		name: "value-size", about: "Growth with the value's size: 4 clients, SET and GET; the unit is a KiB", metrics: growth,
		entries: grow("KiB", []int{100, 1024, 10240}, func(n int) workload { return sized(n*kib, 4, 8/float64(n)) }),
	},
	{
		name: "pipeline-depth", about: "Growth with the pipeline's depth: 4 clients, SET and GET; the unit is a command", metrics: growth,
		entries: grow("deep", []int{16, 160, 1600}, func(n int) workload {
			return setAndGet(4, 4).with(func(w *workload) { w.pipeline = n })
		}),
	},
	{
		name: "argument-count", about: "Growth with the number of arguments: 4 clients, MGET; the unit is a key", metrics: growth,
		entries: grow("keys", []int{100, 1000, 10000}, func(n int) workload {
			return setAndGet(4, 30/float64(n)).with(func(w *workload) { w.mix, w.keys = multiGet, n })
		}),
	},
}

var growth = []Metric{Rate, UnitTime, UnitCPU}

// RowNames lists the rows.
func RowNames() []string { return launch.Names(rows) }

// race gives the same work to every contender that can take it.
func race(work workload) func([]contender) []entry {
	return func(contenders []contender) []entry {
		var entries []entry
		for _, c := range contenders {
			if (c.tls || !work.tls) && (c.kind != direct || work.mix != idle) {
				entries = append(entries, entry{name: c.name, contender: c, work: work})
			}
		}
		return entries
	}
}

// vary runs this project's proxy with each value of a setting, against the first.
func vary(work workload, setting string, values ...string) func([]contender) []entry {
	_, key, _ := strings.Cut(setting, ".")
	return func(contenders []contender) []entry {
		i := slices.IndexFunc(contenders, func(c contender) bool { return c.kind == own })
		if i < 0 {
			return nil
		}
		var entries []entry
		for _, value := range values {
			c := contenders[i]
			c.settings = []string{setting + "=" + value}
			entries = append(entries, entry{name: key + " = " + value, contender: c, work: work, against: key + " = " + values[0]})
		}
		return entries
	}
}

// spread runs Redis alone, and this project's proxy with more and more replicas, against the fewest.
func spread(work workload) func([]contender) []entry {
	return func(contenders []contender) []entry {
		name := func(replicas int) string { return fmt.Sprint("replicas = ", replicas) }
		var entries []entry
		for _, c := range contenders {
			if c.kind == direct {
				entries = append(entries, entry{name: c.name, contender: c, work: work, replicas: 1, against: name(1)})
			}
			for replicas := 1; c.kind == own && replicas < slots; replicas++ {
				entries = append(entries, entry{name: name(replicas), contender: c, work: work, replicas: replicas, against: name(1)})
			}
		}
		return entries
	}
}

// besideOthers adds Redis alone and the peers, with the same work and ratio.
func besideOthers(varied func([]contender) []entry) func([]contender) []entry {
	return func(contenders []contender) []entry {
		entries := varied(contenders)
		for _, c := range contenders {
			if c.kind != own && entries != nil {
				entries = append(entries, entry{name: c.name, contender: c, work: entries[0].work, against: entries[0].name})
			}
		}
		return entries
	}
}

// grow runs Redis alone and this project's proxy at each step, against the step before. Growth is
// linear if the cost of a unit stays the same.
func grow(unit string, steps []int, work func(int) workload) func([]contender) []entry {
	return func(contenders []contender) []entry {
		var entries []entry
		for _, c := range contenders {
			name := func(i int) string { return fmt.Sprintf("%s, %d %s", c.name, steps[max(i, 0)], unit) }
			for i, step := range steps {
				if c.kind != peer {
					entries = append(entries, entry{name: name(i), contender: c, work: work(step), against: name(i - 1)})
				}
			}
		}
		return entries
	}
}
