package throughput

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/launch"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/stats"
)

// Metric names a figure. Less is better for all but Rate.
type Metric string

// The metrics.
const (
	Rate         Metric = "commands_per_second"
	P50          Metric = "p50_us"
	P99          Metric = "p99_us"
	CPU          Metric = "proxy_cpu_us_per_command"
	MasterCPU    Metric = "master_cpu_us_per_command"
	Allocations  Metric = "allocations_per_command"
	Memory       Metric = "bytes_per_client"
	UnitTime     Metric = "ns_per_unit"
	UnitCPU      Metric = "proxy_cpu_ns_per_unit"
	LongestWait  Metric = "longest_wait_ms"
	MemoryGrowth Metric = "proxy_memory_growth_mib"
)

// asGood reports whether a is at least as good as b.
func (m Metric) asGood(a, b float64) bool { return a == b || a > b == (m == Rate) }

// Sample is one measurement of one entry.
type Sample map[Metric]float64

// Report is the whole outcome. Its JSON names are a promise.
type Report struct {
	Machine  launch.Machine `json:"machine"`
	Requests int            `json:"requests"`
	Rounds   int            `json:"rounds"`
	Replicas int            `json:"replicas"`
	Settings []string       `json:"settings,omitempty"`
	Rows     []*Row         `json:"rows"`
}

// Row is one load, or one family of loads.
type Row struct {
	Name    string   `json:"name"`
	About   string   `json:"about"`
	Note    string   `json:"note,omitempty"`
	Entries []*Entry `json:"entries"`
	Goals   []Goal   `json:"goals,omitempty"`

	metrics []Metric
}

// Entry is one contender under one load.
type Entry struct {
	Name    string `json:"name"`
	Clients int    `json:"clients"`
	// Refusal says why Clients is fewer than were asked for.
	Refusal string `json:"refusal,omitempty"`
	// Failure says why the entry has no summary.
	Failure string                  `json:"failure,omitempty"`
	Summary map[Metric]stats.Spread `json:"summary"`
	Ratios  map[Metric]Ratio        `json:"ratios"`
	// Samples are by round.
	Samples []Sample `json:"samples"`

	kind    kind
	against string
}

// Ratio spreads the quotients of two entries' figures from the same round.
type Ratio struct {
	stats.Spread
	Against string `json:"against"`
}

// Goal is what this project's proxy aims for: a ratio, or an absolute figure.
type Goal struct {
	// Entry is empty unless the row has the proxy with several settings.
	Entry    string  `json:"entry,omitempty"`
	Metric   Metric  `json:"metric"`
	Bound    float64 `json:"bound"`
	Absolute bool    `json:"absolute,omitempty"`
	Measured Ratio   `json:"measured"`
	Met      bool    `json:"met"`

	// against names the entry that the ratio refers to. If it is empty, that is the best peer.
	against string
}

func (e *Entry) record(sample Sample, err error) {
	if r, ok := errors.AsType[*refusalError](err); ok {
		e.Clients, e.Refusal = min(e.Clients, r.accepted), r.cause.Error()
	} else if err != nil {
		e.Failure = err.Error()
		return
	}
	e.Samples = append(e.Samples, sample)
}

func (e *Entry) values(metric Metric) []float64 {
	var values []float64
	for _, sample := range e.Samples {
		if value, ok := sample[metric]; ok && e.Failure == "" {
			values = append(values, value)
		}
	}
	return values
}

func (r *Row) summarize(goals []Goal) {
	for _, e := range r.Entries {
		e.Summary, e.Ratios = map[Metric]stats.Spread{}, map[Metric]Ratio{}
		for _, metric := range r.metrics {
			if values := e.values(metric); len(values) > 0 {
				e.Summary[metric] = stats.SpreadOf(values)
			}
		}
	}
	for _, e := range r.Entries {
		for metric := range e.Summary {
			if ratio, ok := e.ratio(r.base(e.against, metric), metric); ok {
				e.Ratios[metric] = ratio
			}
		}
	}
	for _, goal := range goals {
		r.judge(goal)
	}
}

// base returns the entry of the given name. Without a name it is the best peer, or else Redis alone.
func (r *Row) base(name string, metric Metric) *Entry {
	var best, alone *Entry
	for _, other := range r.Entries {
		spread, ok := other.Summary[metric]
		switch {
		case !ok:
		case name != "":
			if other.Name == name {
				return other
			}
		case other.kind == direct:
			alone = other
		case other.kind == peer && (best == nil || metric.asGood(spread.Median, best.Summary[metric].Median)):
			best = other
		}
	}
	return cmp.Or(best, alone)
}

// ratio reports false if there is no base, or no round in which both have the figure.
func (e *Entry) ratio(base *Entry, metric Metric) (ratio Ratio, ok bool) {
	if base == nil || base == e {
		return Ratio{}, false
	}
	ours, theirs := e.values(metric), base.values(metric)
	var quotients []float64
	for round := range min(len(ours), len(theirs)) {
		if theirs[round] > 0 {
			quotients = append(quotients, ours[round]/theirs[round])
		}
	}
	if len(quotients) == 0 {
		return Ratio{}, false
	}
	return Ratio{stats.SpreadOf(quotients), base.Name}, true
}

// judge records the goal, unless this project's proxy or what to compare it with is absent.
func (r *Row) judge(goal Goal) {
	i := slices.IndexFunc(r.Entries, func(e *Entry) bool { return e.kind == own && (goal.Entry == "" || e.Name == goal.Entry) })
	if i < 0 {
		return
	}
	ours := r.Entries[i]
	var ok bool
	if goal.Absolute {
		goal.Measured.Spread, ok = ours.Summary[goal.Metric]
	} else {
		base := r.base(goal.against, goal.Metric)
		goal.Measured, ok = ours.ratio(base, goal.Metric)
		ok = ok && (goal.against != "" || base.kind == peer)
	}
	if ok {
		goal.Met = goal.Metric.asGood(goal.Measured.Median, goal.Bound) && ours.Refusal == ""
		r.Goals = append(r.Goals, goal)
	}
}

func (r *Report) failure() error {
	var failed []string
	for _, row := range r.Rows {
		for _, e := range row.Entries {
			if e.Failure != "" {
				failed = append(failed, e.Name+" in "+row.Name)
			}
		}
	}
	if len(failed) == 0 {
		return nil
	}
	return fmt.Errorf("could not measure %s", strings.Join(failed, "; "))
}
