package proof

import (
	"slices"
	"time"
)

// Finding is what is proven of a write.
type Finding uint8

// The findings.
const (
	// Unknown: nothing is.
	Unknown Finding = iota
	// Absent: the master's data lacks the write, and the old link can no longer add it.
	Absent
	// Undone: the same, but the former master got as far as its batch.
	Undone
	// Reached: a master got as far as its batch, and the write may be in the data.
	Reached
	// Survived: whatever the write did is in the new master's data.
	Survived
)

// Write is what was known when a write was sent.
type Write struct {
	// Offset, in History, was read before it, in a reading that began at ReadAt.
	History string
	Offset  int64
	ReadAt  time.Time
	// Beacon is the number that went ahead of it, or zero.
	Beacon uint64
	Kind   Kinds
	// Enclosed is true if the beacon was the last command of the write's own transaction instead.
	Enclosed bool
	// MayHide is true of a command that can have effects which are not replicated, such as a script.
	MayHide bool
}

// View is what a stretch of one node's stream shows of one trail.
type View struct {
	// The stretch is the offsets of History after From, up to UpTo, which it had reached by GrewAt.
	History    string
	From, UpTo int64
	GrewAt     time.Time
	// Hears are the kinds of beacon that it would show. For that, the node must have their command.
	Hears Kinds
	// Last is the trail's last beacon in it, or zero.
	Last uint64
}

// Period is a span of time with both its ends. The zero value is empty.
type Period struct{ From, Until time.Time }

// Evidence is what was found out about one trail after its link had ended for good.
type Evidence struct {
	// Ends says up to which offset the master has each history. It has nothing of them beyond that.
	Ends map[string]int64
	// SameMaster is true if the link led to this very master, and Ends was read after the link's death.
	SameMaster bool
	Views      []View
	// NoneRefused is true if the master has refused no beacon of the trail's kind. Otherwise it is known to have
	// refused none during Heeded.
	NoneRefused bool
	Heeded      Period
}

// Judge says what the evidence proves of a write.
func (e *Evidence) Judge(w Write) Finding {
	end, known := e.Ends[w.History]
	if !known {
		return Unknown
	}
	anyView := func(shows func(View) bool) bool {
		return w.Beacon > 0 && slices.ContainsFunc(e.Views, func(v View) bool { return v.History == w.History && shows(v) })
	}
	reached := anyView(func(v View) bool { return v.Last >= w.Beacon })
	// What a master that stays did not replicate, it has done all the same.
	endsBefore := end <= w.Offset && (!e.SameMaster || !w.MayHide)
	hasBeacon := anyView(func(v View) bool { return v.Last >= w.Beacon && (e.SameMaster || v.UpTo <= end) })
	absent := !hasBeacon && (endsBefore || anyView(func(v View) bool { return e.lacksBeacon(v, w, end) }))
	switch {
	case absent && reached:
		return Undone
	case absent:
		return Absent
	case anyView(func(v View) bool { return v.UpTo <= end && (v.Last > w.Beacon || w.Enclosed && v.Last == w.Beacon) }):
		return Survived
	case reached:
		return Reached
	default:
		return Unknown
	}
}

// lacksBeacon reports whether the view would have the write's beacon if the master had the write.
func (e *Evidence) lacksBeacon(v View, w Write, end int64) bool {
	// A refused beacon is in no stream, though the write behind it may have run.
	heeded := e.NoneRefused || !w.ReadAt.Before(e.Heeded.From) && !v.GrewAt.After(e.Heeded.Until)
	return heeded && v.Hears&w.Kind != 0 && v.From <= w.Offset && v.UpTo >= end && v.Last < w.Beacon
}
