package failover

import (
	"fmt"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/launch"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/load"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/stats"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/table"
)

// Report is the whole outcome. All its times are in milliseconds, and its JSON names are a promise.
type Report struct {
	Machine   launch.Machine `json:"machine"`
	Load      load.Settings  `json:"load"`
	Timeout   float64        `json:"timeout_ms"`
	Retries   int            `json:"retries"`
	DownAfter float64        `json:"down_after_ms,omitempty"`
	// Settings are those of this project's proxy that differ from its defaults.
	Settings  []string    `json:"settings,omitempty"`
	Scenarios []*Scenario `json:"scenarios"`
}

// Scenario is one fault.
type Scenario struct {
	Fault   string    `json:"fault"`
	About   string    `json:"about"`
	Results []*Result `json:"results"`
}

// Result is how one contender fared.
type Result struct {
	Contender string `json:"contender"`
	About     string `json:"about"`
	Own       bool   `json:"-"`
	// Summary spreads each figure over the runs that have it.
	Summary map[Figure]stats.Spread `json:"summary"`
	Runs    []Run                   `json:"runs"`
}

// Figure names a number that a run may yield.
type Figure string

// The figures. Those for latency come from Latency.
const (
	WriteOutage    Figure = "write_outage_ms"
	ReadOutage     Figure = "read_outage_ms"
	ReadBackOutage Figure = "read_back_outage_ms"
	Errors         Figure = "errors"
	Acknowledged   Figure = "acknowledged_writes"
	Lost           Figure = "lost_writes"
	Doubled        Figure = "doubled_writes"
	Replayed       Figure = "replayed_writes"
	Phantom        Figure = "phantom_writes"
	Stale          Figure = "stale_reads"
	Detection      Figure = "detection_ms"
	Election       Figure = "election_ms"
	Promotion      Figure = "promotion_ms"
	Rerouting      Figure = "rerouting_ms"
)

// Period is a part of a run, relative to the disturbance.
type Period string

// The periods.
const (
	Before Period = "before"
	During Period = "during"
	After  Period = "after"
)

// Latency names a percentile of the waits of the commands that were due in a period.
func Latency(period Period, percent float64) Figure {
	return Figure(fmt.Sprintf("%s_p%v_ms", period, percent))
}

// Run is one fault on one deployment. Its times count from the fault.
type Run struct {
	// Trouble says why the deployment did not recover. The outages are then lower bounds.
	Trouble       string                    `json:"trouble,omitempty"`
	Figures       map[Figure]float64        `json:"figures"`
	Errors        map[load.ErrorKind]int    `json:"errors"`
	ErrorExamples map[load.ErrorKind]string `json:"error_examples,omitempty"`
	Events        []Event                   `json:"events"`
	Timeline      Timeline                  `json:"timeline"`
	Logs          string                    `json:"logs,omitempty"`
}

// Event is a Sentinel's event or, without a source, an action of the benchmark.
type Event struct {
	At      float64 `json:"at_ms"`
	Source  string  `json:"source,omitempty"`
	Name    string  `json:"name"`
	Payload string  `json:"payload,omitempty"`
}

// Timeline sorts commands into equal steps by when they were due.
type Timeline struct {
	Start float64 `json:"start_ms"`
	Step  float64 `json:"step_ms"`
	// The waits are the longest in each step, and zero where nothing was due.
	WriteWait    []float64 `json:"write_wait_ms"`
	ReadWait     []float64 `json:"read_wait_ms"`
	ReadBackWait []float64 `json:"read_back_wait_ms"`
	Errors       []int     `json:"errors"`
	Lost         []int     `json:"lost_writes"`
	Stale        []int     `json:"stale_reads"`
}

func (o Options) newReport(machine launch.Machine) *Report {
	return &Report{Machine: machine, Load: o.Load, Timeout: stats.Millis(o.Timeout), Retries: o.Retries}
}

// summarize fills in the summaries, and drops what has not been run.
func (r *Report) summarize() {
	for _, scenario := range r.Scenarios {
		scenario.Results = slices.DeleteFunc(scenario.Results, func(r *Result) bool { return len(r.Runs) == 0 })
		for _, result := range scenario.Results {
			result.summarize()
		}
	}
	r.Scenarios = slices.DeleteFunc(r.Scenarios, func(s *Scenario) bool { return len(s.Results) == 0 })
}

func (r *Result) summarize() {
	values := map[Figure][]float64{}
	for _, run := range r.Runs {
		for figure, value := range run.Figures {
			values[figure] = append(values[figure], value)
		}
	}
	r.Summary = map[Figure]stats.Spread{}
	for figure, all := range values {
		r.Summary[figure] = stats.SpreadOf(all)
	}
}

func (r Run) brief() string {
	if r.Trouble != "" {
		return "did not recover: " + r.Trouble
	}
	shown := func(figure Figure) string { return table.Whole(r.Figures[figure]) }
	return fmt.Sprintf("writes paused %s ms, reads %s ms; %s errors, %s lost, %s doubled, %s stale",
		shown(WriteOutage), shown(ReadOutage), shown(Errors), shown(Lost), shown(Doubled), shown(Stale))
}
