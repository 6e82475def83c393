package report

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/failover"
)

const (
	plotLeft   = 64.0
	plotTop    = 80.0
	plotHeight = 130.0
	stripPitch = 13.0
	markerRows = 4
	// namesPerLabel keeps a label near its marker.
	namesPerLabel = 3
)

// milestones are the events that a timeline marks. The page lists all the others too.
var milestones = []string{
	failover.EventCut, failover.EventSuspected, failover.EventAgreed, failover.EventElected,
	failover.EventPromoted, failover.EventSwitched, failover.EventHealed,
}

// axes returns scales that fit all the runs, so that their timelines compare. That for waits is
// logarithmic: it maps powers of ten.
func axes(runs ...failover.Run) (x, y scale) {
	x = scale{start: plotLeft, end: chartWidth - margin}
	y = scale{from: -1, to: 1, start: plotTop + plotHeight, end: plotTop}
	for _, run := range runs {
		t := run.Timeline
		x.from, x.to = min(x.from, t.Start), max(x.to, t.Start+t.Step*float64(len(t.Errors)))
		y.to = max(y.to, math.Ceil(math.Log10(slices.Max(slices.Concat(t.WriteWait, t.ReadWait, t.ReadBackWait)))))
	}
	return x, y
}

// timeline plots the longest wait of the commands that were due at each moment.
func timeline(run failover.Run, x, y scale) *drawing {
	d, t := &drawing{Title: "Timeline", Width: chartWidth}, run.Timeline
	for power := y.from; power <= y.to; power++ {
		d.line("grid", x.start, y.at(power), x.end, y.at(power))
		text := fmt.Sprintf("%g ms", math.Pow(10, power))
		if power >= 3 {
			text = fmt.Sprintf("%g s", math.Pow(10, power-3))
		}
		d.label("faint end", x.start-6, y.at(power)+4, text)
	}
	d.plot("read-back", t, t.ReadBackWait, x, y)
	d.plot("read", t, t.ReadWait, x, y)
	d.plot("write", t, t.WriteWait, x, y)
	d.label("faint end", x.start-6, 2+baseline, "latency")
	d.legend(x.start+4, 2, "write", "read", "read-back")

	bottom := y.start + 8
	for _, strip := range []struct {
		name   string
		counts []int
	}{{"errors", t.Errors}, {"lost", t.Lost}, {"stale", t.Stale}} {
		d.label("faint end", x.start-6, bottom+9, strip.name)
		d.box("track", x.start, bottom, x.end-x.start, stripPitch-3, "")
		for i, count := range strip.counts {
			if at := t.Start + t.Step*float64(i); count > 0 {
				d.box(strip.name, x.at(at), bottom, max(x.at(at+t.Step)-x.at(at)+0.3, 2), stripPitch-3, fmt.Sprintf("%d %s", count, strip.name))
			}
		}
		bottom += stripPitch
	}
	for _, tick := range x.ticks(12) {
		d.line("axis", x.at(tick), bottom-2, x.at(tick), bottom+3)
		d.label("faint middle", x.at(tick), bottom+16, fmt.Sprintf("%.6g s", tick/1000))
	}
	d.markEvents(run.Events, x, y.start)
	d.Height = bottom + 24
	return d
}

func (d *drawing) plot(class string, t failover.Timeline, waits []float64, x, y scale) {
	var points strings.Builder
	for i, wait := range waits {
		if wait > 0 {
			fmt.Fprintf(&points, "%.1f,%.1f ", x.at(t.Start+t.Step*(float64(i)+0.5)), y.at(math.Log10(wait)))
		}
	}
	d.Curves = append(d.Curves, curve{class, points.String()})
}

// markEvents draws the first of each milestone. Those that fall together share a label.
func (d *drawing) markEvents(events []failover.Event, x scale, bottom float64) {
	type marker struct {
		x     float64
		names []string
	}
	events = append([]failover.Event{{Name: "fault"}}, events...)
	slices.SortStableFunc(events, func(a, b failover.Event) int { return cmp.Compare(a.At, b.At) })
	var markers []marker
	pending := append([]string{"fault"}, milestones...)
	for _, event := range events {
		i := slices.Index(pending, event.Name)
		if i < 0 {
			continue
		}
		pending = slices.Delete(pending, i, i+1)
		if n := len(markers); n == 0 || x.at(event.At)-markers[n-1].x > 4 {
			markers = append(markers, marker{x: x.at(event.At)})
		}
		last := &markers[len(markers)-1]
		last.names = append(last.names, event.Name)
	}
	var rowEnds [markerRows]float64
	for _, m := range markers {
		highest := bottom
		for names := range slices.Chunk(m.names, namesPerLabel) {
			highest = min(highest, d.labelEvents(strings.Join(names, " "), m.x, rowEnds[:]))
		}
		d.line("marker", m.x, highest, m.x, bottom)
	}
}

// labelEvents writes beside x, in the first row that has room there, and returns the row's top.
func (d *drawing) labelEvents(text string, x float64, rowEnds []float64) (top float64) {
	left := x + 3
	if left+textWidth(text) > chartWidth {
		left = x - 3 - textWidth(text)
	}
	row := slices.IndexFunc(rowEnds, func(end float64) bool { return end < left-4 })
	if row < 0 {
		row = slices.Index(rowEnds, slices.Min(rowEnds))
	}
	top = plotTop - 14*float64(markerRows-row) - 4
	d.label("event", left, top+10, text)
	rowEnds[row] = left + textWidth(text)
	return top
}
