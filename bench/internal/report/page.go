package report

import (
	"cmp"
	"embed"
	"html/template"
	"io"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/failover"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/table"
)

//go:embed page.html chart.tmpl
var files embed.FS

var templates = template.Must(template.New("").Funcs(template.FuncMap{"millis": millis, "exact": table.Number}).ParseFS(files, "*"))

type page struct {
	*failover.Report
	Conditions, SpreadNote string
	Contenders             []*failover.Result
	Overview               *drawing
	Sections               []section
}

type section struct {
	*failover.Scenario
	RunCount string
	Tables   []table.Table
	Remarks  []string
	Stages   *drawing
	Stories  []story
}

// story is one contender's median run and, if there were several, its worst.
type story struct {
	Contender string
	Median    episode
	Worst     *episode
}

type episode struct {
	Outage   float64
	Timeline *drawing
	Events   []failover.Event
}

// HTML writes a page that needs no other file and no script.
func HTML(out io.Writer, report *failover.Report) error {
	p := page{Report: report, Conditions: conditions(report), SpreadNote: spreadNote, Overview: overview(report)}
	for _, scenario := range report.Scenarios {
		p.Sections = append(p.Sections, section{scenario, runCount(scenario), tables(scenario), remarks(scenario), stages(scenario), stories(scenario)})
		for _, result := range scenario.Results {
			if !slices.ContainsFunc(p.Contenders, func(r *failover.Result) bool { return r.Contender == result.Contender }) {
				p.Contenders = append(p.Contenders, result)
			}
		}
	}
	return templates.ExecuteTemplate(out, "page.html", p)
}

// SVG writes the page's first chart as an image of its own.
func SVG(out io.Writer, report *failover.Report) error {
	return templates.ExecuteTemplate(out, "chart.tmpl", overview(report))
}

func stories(scenario *failover.Scenario) []story {
	var medians, worsts []failover.Run
	for _, result := range scenario.Results {
		runs := slices.SortedFunc(slices.Values(result.Runs), func(a, b failover.Run) int {
			return cmp.Compare(a.Figures[failover.WriteOutage], b.Figures[failover.WriteOutage])
		})
		medians, worsts = append(medians, runs[(len(runs)-1)/2]), append(worsts, runs[len(runs)-1])
	}
	tell := func(run failover.Run, among ...failover.Run) episode {
		x, y := axes(among...)
		return episode{run.Figures[failover.WriteOutage], timeline(run, x, y), run.Events}
	}
	var all []story
	for i, result := range scenario.Results {
		s := story{Contender: result.Contender, Median: tell(medians[i], medians...)}
		if len(result.Runs) > 1 {
			s.Worst = new(tell(worsts[i], worsts[i]))
		}
		all = append(all, s)
	}
	return all
}
