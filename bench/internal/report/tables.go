// Package report presents the outcome of a failover benchmark as text, as a page and as a chart.
// It owns the layout, and only reads the results of packages failover and load.
package report

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/failover"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/load"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/table"
	"github.com/sentinel-proxy/sentinel-proxy/internal/logging"
)

const spreadNote = "Each cell gives the median of the runs and, where it differs, the worst in brackets. Times are in milliseconds."

type column struct {
	title  string
	figure failover.Figure
}

var (
	impactColumns = []column{
		{"write outage", failover.WriteOutage}, {"read outage", failover.ReadOutage}, {"read-back outage", failover.ReadBackOutage},
		{"errors", failover.Errors}, {"replayed", failover.Replayed}, {"lost", failover.Lost}, {"doubled", failover.Doubled}, {"stale", failover.Stale},
	}
	stageColumns = []column{
		{"detection", failover.Detection}, {"election", failover.Election},
		{"promotion", failover.Promotion}, {"re-routing", failover.Rerouting},
	}
)

func latencyColumns() []column {
	var columns []column
	for _, period := range []failover.Period{failover.Before, failover.During, failover.After} {
		for _, percent := range []float64{50, 99} {
			columns = append(columns, column{fmt.Sprintf("%s p%v", period, percent), failover.Latency(period, percent)})
		}
	}
	return columns
}

// Text prints the tables.
func Text(out io.Writer, report *failover.Report) {
	fmt.Fprintf(out, "\n%s\n%s\n%s\n\n", report.Machine, logging.Printable(conditions(report)), spreadNote)
	for _, scenario := range report.Scenarios {
		fmt.Fprintf(out, "%s (%s)\n\n", scenario.About, runCount(scenario))
		for _, t := range tables(scenario) {
			t.Print(out)
		}
		if remarks := remarks(scenario); len(remarks) > 0 {
			for _, remark := range remarks {
				fmt.Fprintln(out, "-", logging.Printable(remark))
			}
			fmt.Fprintln(out)
		}
	}
}

func conditions(report *failover.Report) string {
	l := report.Load
	text := fmt.Sprintf("%s commands a second from %d clients, %.0f%% reads, %d-byte values; timeout %v, %d retries",
		table.Whole(float64(l.Rate)), l.Clients, 100*l.ReadShare, l.ValueSize, duration(report.Timeout), report.Retries)
	if report.DownAfter > 0 {
		text += fmt.Sprintf("; down_after %v", duration(report.DownAfter))
	}
	if len(report.Settings) > 0 {
		text += "; proxies with " + strings.Join(report.Settings, ", ")
	}
	return text
}

func duration(millis float64) time.Duration { return time.Duration(millis * float64(time.Millisecond)) }

func runCount(scenario *failover.Scenario) string {
	most, fewest := len(scenario.Results[0].Runs), len(scenario.Results[len(scenario.Results)-1].Runs)
	switch {
	case fewest != most:
		return fmt.Sprintf("%d to %d runs", fewest, most)
	case most == 1:
		return "1 run"
	}
	return fmt.Sprintf("%d runs", most)
}

// tables leaves out one that would have no figure, as that of the stages has without a failover.
func tables(scenario *failover.Scenario) []table.Table {
	var all []table.Table
	for i, columns := range [][]column{impactColumns, stageColumns, latencyColumns()} {
		t, filled := table.Table{Header: []string{[]string{"impact", "stages", "latency"}[i]}}, false
		for _, c := range columns {
			t.Header = append(t.Header, c.title)
		}
		for _, result := range scenario.Results {
			row := []string{result.Contender}
			for _, c := range columns {
				text := cell(result, c.figure)
				row, filled = append(row, text), filled || text != table.Missing
			}
			t.Add(row...)
		}
		if filled {
			all = append(all, t)
		}
	}
	return all
}

func cell(result *failover.Result, figure failover.Figure) string {
	spread, ok := result.Summary[figure]
	if !ok {
		return table.Missing
	}
	format := table.Whole
	if strings.HasSuffix(string(figure), "_ms") {
		format = millis
	}
	if median, worst := format(spread.Median), format(spread.Max); median != worst {
		return median + " (" + worst + ")"
	}
	return format(spread.Median)
}

func millis(value float64) string {
	if value < 10 {
		return fmt.Sprintf("%.1f", value)
	}
	return table.Whole(value)
}

// remarks are what the tables have no column for.
func remarks(scenario *failover.Scenario) []string {
	var lines []string
	for _, result := range scenario.Results {
		counts, phantoms := map[load.ErrorKind]int{}, 0.0
		for i, run := range result.Runs {
			for kind, count := range run.Errors {
				counts[kind] += count
			}
			phantoms += run.Figures[failover.Phantom]
			if run.Trouble != "" {
				lines = append(lines, fmt.Sprintf("%s, run %d, is incomplete, and its outages are lower bounds: %s", result.Contender, i+1, run.Trouble))
			}
		}
		var kinds []string
		for _, kind := range slices.Sorted(maps.Keys(counts)) {
			kinds = append(kinds, fmt.Sprintf("%s %s", table.Whole(float64(counts[kind])), kind))
		}
		if len(kinds) > 0 {
			lines = append(lines, fmt.Sprintf("%s, errors in all runs: %s", result.Contender, strings.Join(kinds, "; ")))
		}
		if phantoms > 0 {
			lines = append(lines, fmt.Sprintf("%s executed %s writes that it had refused", result.Contender, table.Whole(phantoms)))
		}
	}
	return lines
}
