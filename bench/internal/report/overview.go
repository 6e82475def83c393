package report

import (
	"fmt"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/failover"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/table"
)

const (
	chartWidth = 880.0
	margin     = 16.0
	rowHeight  = 20.0
	barHeight  = 13.0
	// baseline is how far below the top of a bar its text sits.
	baseline   = 11.0
	countWidth = 92.0
	// valueWidth is the room for the figure that follows the longest bar.
	valueWidth = 110.0
)

var countColumns = []column{{"errors", failover.Errors}, {"writes lost", failover.Lost}, {"stale reads", failover.Stale}}

func countX(index int) float64 {
	return chartWidth - margin - countWidth*float64(len(countColumns)-1-index)
}

// barScale fits bars of up to longest between the contenders' names and right.
func barScale(scenarios []*failover.Scenario, right float64, length func(*failover.Result) float64) scale {
	s := scale{to: 1, end: right}
	for _, scenario := range scenarios {
		for _, result := range scenario.Results {
			s.to = max(s.to, length(result))
			s.start = max(s.start, min(textWidth(result.Contender)+3*margin, chartWidth/3))
		}
	}
	return s
}

func ownClass(result *failover.Result) string {
	if result.Own {
		return "own"
	}
	return "other"
}

// overview has a bar for each contender's write outage under each fault.
func overview(report *failover.Report) *drawing {
	d := &drawing{Title: "Longest write outage", Width: chartWidth}
	x := barScale(report.Scenarios, countX(0)-countWidth-valueWidth/2, func(r *failover.Result) float64 { return r.Summary[failover.WriteOutage].Max })
	x.end -= valueWidth / 4
	d.label("heading", margin, 28, d.Title+", in milliseconds")
	subtitle := "Median, with the worst run in brackets. " + table.Whole(float64(report.Load.Rate)) + " commands a second"
	if report.DownAfter > 0 {
		subtitle += fmt.Sprintf(", down_after %v", duration(report.DownAfter))
	}
	d.label("faint", margin, 47, subtitle+".")
	for i, c := range countColumns {
		d.label("faint end", countX(i), 47, c.title)
	}
	y := 58.0
	for _, scenario := range report.Scenarios {
		d.line("grid", margin, y, chartWidth-margin, y)
		d.label("strong", margin, y+19, fmt.Sprintf("%s (%s)", scenario.About, runCount(scenario)))
		y += 28
		for _, result := range scenario.Results {
			d.outageBar(result, x, y)
			y += rowHeight
		}
		y += 4
	}
	d.Height = y + margin/2
	return d
}

func (d *drawing) outageBar(result *failover.Result, x scale, y float64) {
	outage := result.Summary[failover.WriteOutage]
	d.label("end", x.start-8, y+baseline, result.Contender)
	d.box(ownClass(result)+" pale", x.start, y, x.at(outage.Max)-x.start, barHeight, "worst run")
	d.box(ownClass(result), x.start, y, max(x.at(outage.Median)-x.start, 1.5), barHeight, "median")
	text := cell(result, failover.WriteOutage)
	for _, run := range result.Runs {
		if run.Trouble != "" {
			text = "≥ " + cell(result, failover.WriteOutage)
		}
	}
	d.label("", x.at(outage.Max)+7, y+baseline, text)
	for i, c := range countColumns {
		class := "end"
		if result.Summary[c.figure].Max == 0 {
			class += " faint"
		} else if c.figure == failover.Lost {
			class += " alarm"
		}
		d.label(class, countX(i), y+baseline, cell(result, c.figure))
	}
}

// stages stacks the median of each stage. It is nil if there was no failover.
func stages(scenario *failover.Scenario) *drawing {
	total := func(result *failover.Result) (sum float64) {
		for _, c := range stageColumns {
			sum += result.Summary[c.figure].Median
		}
		return sum
	}
	d := &drawing{Title: "Where the time went", Width: chartWidth}
	x, y := barScale([]*failover.Scenario{scenario}, chartWidth-valueWidth, total), 36.0
	for _, result := range scenario.Results {
		if total(result) == 0 {
			continue
		}
		d.label("end", x.start-8, y+baseline, result.Contender)
		sum := 0.0
		for _, c := range stageColumns {
			length := result.Summary[c.figure].Median
			d.box(c.title, x.at(sum), y, x.at(sum+length)-x.at(sum), barHeight, c.title+": "+millis(length)+" ms")
			sum += length
		}
		d.label("", x.at(sum)+7, y+baseline, millis(sum)+" ms")
		y += rowHeight
	}
	if len(d.Boxes) == 0 {
		return nil
	}
	d.legend(x.start, 10, "detection", "election", "promotion", "re-routing")
	d.Height = y + 4
	return d
}

// legend shows the colour of each class beside its name.
func (d *drawing) legend(x, y float64, classes ...string) {
	for _, class := range classes {
		d.box(class, x, y+1, 11, 11, "")
		d.label("faint", x+16, y+baseline, class)
		x += textWidth(class) + 32
	}
}
