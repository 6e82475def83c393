package load

import (
	"iter"
	"slices"
	"time"
)

// Span is a stretch of the load's time.
type Span struct{ From, To time.Duration }

// Length returns how long the span is.
func (s Span) Length() time.Duration { return s.To - s.From }

// Outage returns the longest time that one connection of a role had a command due and none
// succeed, among those that ended after since.
func (l *Load) Outage(role Role, since time.Duration) Span {
	var longest Span
	for _, s := range l.streams {
		if s.Role != role {
			continue
		}
		var (
			gap     Span
			failing bool
		)
		for _, op := range s.Ops {
			if !failing {
				gap.From = max(op.Due, gap.To)
			}
			gap.To, failing = op.Done, op.Err != ""
			if gap.To > since && gap.Length() > longest.Length() {
				longest = gap
			}
		}
	}
	return longest
}

// CaughtUp returns the time by which every connection had worked off the backlog that it had at since.
func (l *Load) CaughtUp(since time.Duration) time.Duration {
	latest := since
	for _, s := range l.streams {
		busy := since
		for _, op := range s.Ops {
			if op.Due <= busy {
				busy = max(busy, op.Done)
			}
		}
		latest = max(latest, busy)
	}
	return latest
}

// Waits yields each command of a role with its wait: the time from when it was due until it
// succeeded or, if it failed, until the next one did. Failing fast thus earns nothing.
func (l *Load) Waits(role Role) iter.Seq2[Op, time.Duration] {
	return func(yield func(Op, time.Duration) bool) {
		for _, s := range l.streams {
			if s.Role != role {
				continue
			}
			var served time.Duration
			for _, op := range slices.Backward(s.Ops) {
				if op.Err == "" || served == 0 {
					served = op.Done
				}
				if !yield(op, served-op.Due) {
					return
				}
			}
		}
	}
}

// Resumed returns the time by which every writer had a write acknowledged after since that was
// not lost. It needs Audit.
func (l *Load) Resumed(since time.Duration) (at time.Duration, ok bool) {
	for _, s := range l.streams {
		if s.Role != Write {
			continue
		}
		i := slices.IndexFunc(s.Ops, func(op Op) bool { return op.kept && op.Done >= since })
		if i < 0 {
			return 0, false
		}
		at = max(at, s.Ops[i].Done)
	}
	return at, true
}
