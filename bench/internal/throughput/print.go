package throughput

import (
	"fmt"
	"io"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/table"
	"github.com/sentinel-proxy/sentinel-proxy/internal/logging"
)

var titles = map[Metric]string{
	Rate: "commands/s", P50: "p50 µs", P99: "p99 µs", CPU: "CPU µs/command", MasterCPU: "master's CPU µs/command",
	Allocations: "allocations/command", Memory: "bytes/client", UnitTime: "ns/unit", UnitCPU: "CPU ns/unit",
	LongestWait: "longest wait, ms", MemoryGrowth: "memory growth, MiB",
}

func (r Ratio) String() string {
	if r.Min == r.Max {
		return fmt.Sprintf("%.2f×", r.Median)
	}
	return fmt.Sprintf("%.2f× (%.2f–%.2f)", r.Median, r.Min, r.Max)
}

func (r *Report) printHeading(out io.Writer) {
	fmt.Fprintf(out, "%s\nReplicas: %d; rounds: %d; requests: %s", r.Machine, r.Replicas, r.Rounds, table.Whole(float64(r.Requests)))
	if len(r.Settings) > 0 {
		fmt.Fprint(out, "; proxy with ", logging.Printable(strings.Join(r.Settings, ", ")))
	}
	fmt.Fprint(out, "\nEach cell gives the median, then the ratio with its range over the rounds. Ratios refer to the\n"+
		"cell marked *, which is the best peer where there is one, or in rows on growth to the line above.\n\n")
}

func (r *Row) print(out io.Writer) {
	fmt.Fprintf(out, "%s\n\n", strings.TrimSpace(r.About+". "+r.Note))
	t := table.Table{Header: []string{r.Name}}
	for _, metric := range r.metrics {
		t.Header = append(t.Header, titles[metric])
	}
	for _, e := range r.Entries {
		cells := []string{e.Name}
		if e.Refusal != "" {
			cells[0] += ", with " + table.Whole(float64(e.Clients)) + " clients"
		}
		for _, metric := range r.metrics {
			cells = append(cells, r.cell(e, metric))
		}
		t.Add(cells...)
	}
	t.Print(out)
	for _, e := range r.Entries {
		if e.Refusal != "" {
			fmt.Fprintf(out, "%s\n\n", logging.Printable(e.Name+" took no more clients: "+e.Refusal))
		}
		if e.Failure != "" {
			fmt.Fprintf(out, "%s\n\n", logging.Printable(e.Name+" failed: "+strings.ReplaceAll(e.Failure, "\n", "; ")))
		}
	}
}

func (r *Row) cell(e *Entry, metric Metric) string {
	spread, ok := e.Summary[metric]
	if !ok {
		return table.Missing
	}
	text := table.Number(spread.Median)
	if ratio, ok := e.Ratios[metric]; ok {
		return text + "  " + ratio.String()
	}
	if r.base(e.against, metric) == e {
		return text + " *"
	}
	return text
}

func (r *Report) printGoals(out io.Writer) {
	t := table.Table{Header: []string{"row", "figure", "goal", "measured", "against", ""}}
	for _, row := range r.Rows {
		for _, goal := range row.Goals {
			name, sign, verdict := row.Name, "≤ ", "missed"
			if goal.Entry != "" {
				name += ", " + goal.Entry
			}
			if goal.Metric == Rate {
				sign = "≥ "
			}
			if goal.Met {
				verdict = "met"
			} else if goal.Metric.asGood(goal.Measured.Median, goal.Bound) {
				verdict = "missed: it took too few clients"
			}
			if goal.Absolute {
				t.Add(name, titles[goal.Metric], sign+table.Number(goal.Bound), table.Number(goal.Measured.Median), table.Missing, verdict)
			} else {
				t.Add(name, titles[goal.Metric], fmt.Sprintf("%s%.2f×", sign, goal.Bound), goal.Measured.String(), goal.Measured.Against, verdict)
			}
		}
	}
	if len(t.Rows) > 0 {
		fmt.Fprint(out, "This proxy's goals.\n\n")
		t.Print(out)
	}
}
