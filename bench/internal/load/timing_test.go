package load

import (
	"slices"
	"testing"
	"time"
)

func TestFailingFastIsAnOutage(t *testing.T) {
	l := &Load{streams: []*stream{{Role: Write, Ops: []Op{
		{Due: 0, Done: 1},
		{Due: 10, Done: 11, Err: Refused},
		{Due: 20, Done: 21, Err: Refused},
		{Due: 30, Done: 45},
		{Due: 40, Done: 46},
	}}}}
	if got := l.Outage(Write, 0); got != (Span{10, 45}) {
		t.Errorf("outage = %v", got)
	}
	if got := l.Outage(Write, 45); got != (Span{45, 46}) {
		t.Errorf("outage in the backlog = %v", got)
	}
	var waits []time.Duration
	for _, wait := range l.Waits(Write) {
		waits = append(waits, wait)
	}
	slices.Reverse(waits)
	if !slices.Equal(waits, []time.Duration{1, 35, 25, 15, 6}) {
		t.Errorf("waits = %v", waits)
	}
}

func TestABacklogOutlastsItsOutage(t *testing.T) {
	l := &Load{streams: []*stream{
		{Ops: []Op{{Due: 0, Done: 25}, {Due: 10, Done: 29}, {Due: 20, Done: 33}, {Due: 30, Done: 37}, {Due: 40, Done: 44}}},
		{Ops: []Op{{Due: 0, Done: 1}, {Due: 90, Done: 91}}},
	}}
	if got := l.CaughtUp(25); got != 37 {
		t.Errorf("caught up at %v", got)
	}
}

func TestAnOutageThatNeverEndsLastsUntilTheEnd(t *testing.T) {
	l := &Load{streams: []*stream{{Role: Read, Ops: []Op{{Due: 0, Done: 1}, {Due: 10, Done: 11, Err: Refused}, {Due: 90, Done: 91, Err: Refused}}}}}
	if got := l.Outage(Read, 0); got != (Span{10, 91}) {
		t.Errorf("outage = %v", got)
	}
}

func TestAWriteThatLandsLateMakesNoReadStale(t *testing.T) {
	writes := []Op{{number: 1, Done: 5, Err: Timeout}, {number: 2, Done: 6}}
	list := map[int64]places{0: {0, 0}, 2: {1, 1}, 1: {2, 2}}
	reads := []Op{{Sent: 7, number: 1}, {Sent: 8, number: 0}}
	var verdict Verdict
	verdict.judgeWrites(writes, list)
	verdict.judgeReadsBack(reads, writes, list)
	if reads[0].Stale || !reads[1].Stale || verdict != (Verdict{Acknowledged: 1, Stale: 1}) {
		t.Errorf("verdict = %+v for the reads %+v", verdict, reads)
	}
}
