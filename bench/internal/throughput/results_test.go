package throughput

import (
	"errors"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/stats"
)

func TestRatiosReferToTheBestPeerOfEachFigure(t *testing.T) {
	row := &Row{metrics: []Metric{Rate, CPU}, Entries: []*Entry{
		{Name: "direct", kind: direct, Samples: []Sample{{Rate: 900}, {Rate: 900}}},
		{Name: "proxy", kind: own, Samples: []Sample{{Rate: 100, CPU: 6}, {Rate: 300, CPU: 6}}},
		{Name: "fast", kind: peer, Samples: []Sample{{Rate: 100, CPU: 9}, {Rate: 200, CPU: 9}}},
		{Name: "lean", kind: peer, Samples: []Sample{{Rate: 50, CPU: 3}, {Rate: 50, CPU: 4}}},
		{Name: "broken", kind: peer, Samples: []Sample{{Rate: 999, CPU: 1}}, Failure: "it exited"},
	}}
	row.summarize([]Goal{{Metric: Rate, Bound: 1.2}, {Metric: CPU, Bound: 1}})
	want := []Goal{
		{Metric: Rate, Bound: 1.2, Met: true, Measured: Ratio{stats.Spread{Median: 1.25, Min: 1, Max: 1.5}, "fast"}},
		{Metric: CPU, Bound: 1, Measured: Ratio{stats.Spread{Median: 1.75, Min: 1.5, Max: 2}, "lean"}},
	}
	if len(row.Goals) != 2 || row.Goals[0] != want[0] || row.Goals[1] != want[1] {
		t.Errorf("goals = %+v", row.Goals)
	}
}

func TestNoGoalIsJudgedWithoutAPeer(t *testing.T) {
	row := &Row{metrics: []Metric{Rate}, Entries: []*Entry{
		{Name: "direct", kind: direct, Samples: []Sample{{Rate: 100}}},
		{Name: "proxy", kind: own, Samples: []Sample{{Rate: 50}}},
	}}
	row.summarize([]Goal{{Metric: Rate, Bound: 1}})
	if ratio := row.Entries[1].Ratios[Rate]; len(row.Goals) != 0 || ratio.Against != "direct" || ratio.Median != 0.5 {
		t.Errorf("goals = %+v, ratio = %+v", row.Goals, ratio)
	}
}

// A goal names its entries by text, so a slip in either would drop it from the report without a word.
func TestEveryGoalOfEveryRowIsJudged(t *testing.T) {
	for _, r := range rows {
		result := &Row{metrics: r.metrics}
		for _, e := range r.entries(builtIn) {
			sample := Sample{}
			for _, metric := range r.metrics {
				sample[metric] = 1
			}
			result.Entries = append(result.Entries, &Entry{Name: e.name, kind: e.contender.kind, against: e.against, Samples: []Sample{sample}})
		}
		if result.summarize(r.goals); len(result.Goals) != len(r.goals) {
			t.Errorf("%s: %d of %d goals were judged", r, len(result.Goals), len(r.goals))
		}
	}
}

func TestGoalOfOneSettingHasItsOwnBase(t *testing.T) {
	row := &Row{metrics: []Metric{Rate}, Entries: []*Entry{
		{Name: "off", kind: own, against: "off", Samples: []Sample{{Rate: 100}}},
		{Name: "on", kind: own, against: "off", Samples: []Sample{{Rate: 300}}},
		{Name: "direct", kind: direct, against: "off", Samples: []Sample{{Rate: 400}}},
		{Name: "other", kind: peer, against: "off", Samples: []Sample{{Rate: 150}}},
	}}
	row.summarize([]Goal{{Entry: "on", Metric: Rate, Bound: 2}, {Entry: "on", against: "direct", Metric: Rate, Bound: 1}})
	if g := row.Goals; len(g) != 2 || g[0].Measured.Median != 2 || !g[0].Met || g[1].Measured.Median != 0.75 || g[1].Met {
		t.Errorf("goals = %+v", g)
	}
}

func TestTwoTestsAddUpByTime(t *testing.T) {
	const header = `"test","rps","avg_latency_ms","min_latency_ms","p50_latency_ms","p95_latency_ms","p99_latency_ms","max_latency_ms"` + "\n"
	got, err := parseCSV([]byte(header+`"SET","1000","0","0","0.5","0","2","0"`+"\n"+`"GET","4000","0","0","0.25","0","1","0"`), 1000)
	if want := (outcome{commands: 2000, elapsed: 1250 * time.Millisecond, p50: 375, p99: 2000}); err != nil || got != want {
		t.Errorf("got %+v, %v", got, err)
	}
	if _, err := parseCSV([]byte(header+`"SET","inf","0","0","0","0","0","0"`), 1); !errors.Is(err, errTooShort) {
		t.Errorf("an infinite rate gave %v", err)
	}
}

func TestRefusingClientsMissesTheGoal(t *testing.T) {
	ours := &Entry{Name: "proxy", kind: own, Clients: idleClients}
	ours.record(Sample{Memory: 100}, &refusalError{accepted: 70, cause: errors.New("full")})
	row := &Row{metrics: []Metric{Memory}, Entries: []*Entry{ours}}
	row.summarize([]Goal{{Metric: Memory, Bound: 200, Absolute: true}})
	if len(row.Goals) != 1 || row.Goals[0].Met || ours.Clients != 70 {
		t.Errorf("goals = %+v with %d clients", row.Goals, ours.Clients)
	}
}

func TestIdleClientsNeedOneFileEach(t *testing.T) {
	for files, want := range map[int]int{12_500: idleClients, 12_499: idleClients - 1, 1024: 426} {
		if got := (workload{mix: idle}).mostClients(files); got != want {
			t.Errorf("%d files allow %d clients, want %d", files, got, want)
		}
	}
}

func TestMemoryThatCannotBeReadIsNoFailure(t *testing.T) {
	if sample, err := idleMemory(t.Context(), endpoint{}, 1); err != nil || len(sample) != 0 {
		t.Errorf("got %v, %v", sample, err)
	}
}
