package failover

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/load"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/stats"
)

const (
	minStep  = 20 * time.Millisecond
	maxSteps = 1000
)

var outageOf = map[load.Role]Figure{load.Write: WriteOutage, load.Read: ReadOutage, load.ReadBack: ReadBackOutage}

// recording is what was seen in one run, on the load's clock.
type recording struct {
	traffic *load.Load
	events  *journal
	faultAt time.Duration
	during  load.Span
	end     time.Duration
	trouble string
	// verdict is nil if the writes could not be checked.
	verdict *load.Verdict
}

func (r *recording) stop() {
	r.traffic.Stop()
	r.end = r.traffic.Now()
	r.events.close()
}

func (r *recording) measure() Run {
	run := Run{Trouble: r.trouble, Figures: map[Figure]float64{Errors: 0}, Events: []Event{}, Timeline: r.timeline()}
	run.Errors, run.ErrorExamples = r.traffic.Errors()
	for _, count := range run.Errors {
		run.Figures[Errors] += float64(count)
	}
	for role, figure := range outageOf {
		if outage := r.traffic.Outage(role, r.during.From); outage.Length() > 0 {
			run.Figures[figure] = stats.Millis(outage.Length())
		}
	}
	if v := r.verdict; v != nil {
		for figure, count := range map[Figure]int{Acknowledged: v.Acknowledged, Lost: v.Lost, Doubled: v.Doubled, Phantom: v.Phantom, Stale: v.Stale} {
			run.Figures[figure] = float64(count)
		}
	}
	r.addLatencies(run.Figures)
	r.addStages(run.Figures)
	for _, e := range r.events.events {
		run.Events = append(run.Events, Event{stats.Millis(r.traffic.Since(e.at) - r.faultAt), e.source, e.name, e.payload})
	}
	return run
}

func (r *recording) addLatencies(figures map[Figure]float64) {
	waits, recovered := map[Period][]time.Duration{}, r.traffic.CaughtUp(r.during.To)
	for role := range outageOf {
		for op, wait := range r.traffic.Waits(role) {
			// A command that was in flight when the fault came belongs to the disturbance.
			period := During
			if op.Due+wait < r.during.From {
				period = Before
			} else if op.Due > recovered {
				period = After
			}
			waits[period] = append(waits[period], wait)
		}
	}
	for period, all := range waits {
		slices.Sort(all)
		for _, percent := range []float64{50, 90, 99, 100} {
			figures[Latency(period, percent)] = stats.Millis(stats.Percentile(all, percent))
		}
	}
}

// addStages divides the time from the fault until writes resumed. Each Sentinel's events come on
// a connection of their own and may overtake another's, so no stage is allowed to be negative.
func (r *recording) addStages(figures map[Figure]float64) {
	from := r.faultAt
	for _, stage := range []struct {
		figure Figure
		until  string
	}{{Detection, EventAgreed}, {Election, EventElected}, {Promotion, EventPromoted}} {
		i := slices.IndexFunc(r.events.events, func(e heard) bool { return e.name == stage.until && r.traffic.Since(e.at) >= r.faultAt })
		if i >= 0 {
			to := max(from, r.traffic.Since(r.events.events[i].at))
			figures[stage.figure], from = stats.Millis(to-from), to
		}
	}
	if _, promoted := figures[Promotion]; promoted {
		if at, ok := r.traffic.Resumed(from); ok {
			figures[Rerouting] = stats.Millis(at - from)
		}
	}
}

func (r *recording) timeline() Timeline {
	step := max(minStep, r.end/maxSteps)
	steps := r.end/step + 1
	t := Timeline{
		Start: stats.Millis(-r.faultAt), Step: stats.Millis(step),
		WriteWait: make([]float64, steps), ReadWait: make([]float64, steps), ReadBackWait: make([]float64, steps),
		Errors: make([]int, steps), Lost: make([]int, steps), Stale: make([]int, steps),
	}
	for role, waits := range map[load.Role][]float64{load.Write: t.WriteWait, load.Read: t.ReadWait, load.ReadBack: t.ReadBackWait} {
		for op, wait := range r.traffic.Waits(role) {
			i := op.Due / step
			waits[i] = max(waits[i], stats.Millis(wait))
			switch {
			case op.Err != "":
				t.Errors[i]++
			case op.Lost:
				t.Lost[i]++
			case op.Stale:
				t.Stale[i]++
			}
		}
	}
	return t
}
