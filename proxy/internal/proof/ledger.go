package proof

import (
	"slices"
	"sync"
	"time"
)

const (
	// A stretch that has seen maxTrails ends, and the next begins. Forgetting a trail instead would
	// make its beacons look absent.
	maxTrails = 16 << 10
	// Stretches that have ended are kept for stretchLife, and the newest maxEnded of them.
	stretchLife = 5 * time.Minute
	maxEnded    = 16
)

// Checkpoint is what a node says of its replication, on the connection that carries its beacons. All
// the beacons that it was streamed up to Offset have come before that answer.
type Checkpoint struct {
	At      time.Time
	History string
	Offset  int64
	// BacklogFrom is the offset after which the node's backlog begins, or negative if it has none.
	// A full resync starts a new backlog.
	BacklogFrom int64
	// OffStream is how many more bytes it has read from masters than its offset shows. A full resync
	// changes that. HasOffStream is false if the node does not tell.
	OffStream    int64
	HasOffStream bool
	// If the node is a master now, Parent is the history that it left, at ParentEnd.
	Parent    string
	ParentEnd int64
}

// stretch is a part of one history that one node received as a stream, while the proxy listened.
type stretch struct {
	// View is all but the last beacon, which seen has for every trail.
	View
	seen    map[TrailID]uint64
	endedAt time.Time
}

// Ledger holds what the listeners on all nodes have heard. It is safe for concurrent use.
type Ledger struct {
	mu        sync.Mutex
	stretches []*stretch
}

// Views returns what each stretch shows of one trail.
func (l *Ledger) Views(trail TrailID) []View {
	l.mu.Lock()
	defer l.mu.Unlock()
	views := make([]View, len(l.stretches))
	for i, s := range l.stretches {
		views[i] = s.View
		views[i].Last = s.seen[trail]
	}
	return views
}

func (l *Ledger) forgetOld(now time.Time) {
	var ended int
	for i, s := range slices.Backward(l.stretches) {
		if s.endedAt.IsZero() {
			continue
		}
		if ended++; ended > maxEnded || now.Sub(s.endedAt) > stretchLife {
			l.stretches = slices.Delete(l.stretches, i, i+1)
		}
	}
}

// Recorder writes what one connection hears into the ledger. It belongs to one goroutine.
type Recorder struct {
	ledger *Ledger
	hears  Kinds
	// heard are the newest beacons since the last checkpoint.
	heard map[TrailID]uint64
	// overflowed is true if some of them had to be left out.
	overflowed bool
	last       Checkpoint
	current    *stretch
}

// Record starts a recorder for a connection that has just subscribed, and is sure to hear the given kinds.
func (l *Ledger) Record(hears Kinds) *Recorder {
	return &Recorder{ledger: l, hears: hears, heard: map[TrailID]uint64{}}
}

// Hear notes a beacon. It counts from the next checkpoint.
func (r *Recorder) Hear(b Beacon, kind Kinds) {
	r.hears |= kind
	if len(r.heard) >= maxTrails {
		r.overflowed = true
		return
	}
	r.heard[b.Trail] = max(r.heard[b.Trail], b.Number)
}

// Checkpoint extends the present stretch if nothing can have been missed, and begins another if not.
func (r *Recorder) Checkpoint(next Checkpoint) {
	r.ledger.mu.Lock()
	defer r.ledger.mu.Unlock()
	end, unbroken := r.reach(next)
	if unbroken {
		r.extend(end, next.At)
	}
	if !unbroken || next.History != r.last.History || len(r.current.seen) >= maxTrails {
		r.end(next.At)
		r.begin(next)
	}
	r.ledger.forgetOld(next.At)
	r.last, r.overflowed = next, false
	clear(r.heard)
}

// reach returns how far the present stretch's history has come, if all of that came as a stream.
func (r *Recorder) reach(next Checkpoint) (end int64, unbroken bool) {
	last := r.last
	switch {
	case r.current == nil || r.overflowed:
		return 0, false
	case next.History == last.History:
		end = next.Offset
	case next.Parent == last.History:
		end = next.ParentEnd
	default:
		return 0, false
	}
	inBacklog := next.BacklogFrom >= 0 && next.BacklogFrom <= last.Offset
	onlyStream := last.HasOffStream && next.HasOffStream && next.OffStream == last.OffStream
	return end, end == last.Offset || end > last.Offset && (inBacklog || onlyStream)
}

func (r *Recorder) extend(end int64, now time.Time) {
	s := r.current
	s.Hears = r.hears
	if end > s.UpTo {
		s.UpTo, s.GrewAt = end, now
	}
	for trail, number := range r.heard {
		s.seen[trail] = max(s.seen[trail], number)
	}
}

func (r *Recorder) begin(at Checkpoint) {
	view := View{History: at.History, From: at.Offset, UpTo: at.Offset, GrewAt: at.At, Hears: r.hears}
	r.current = &stretch{View: view, seen: map[TrailID]uint64{}}
	r.ledger.stretches = append(r.ledger.stretches, r.current)
}

func (r *Recorder) end(now time.Time) {
	if r.current != nil {
		r.current.endedAt = now
	}
}

// Close is for when the connection has ended.
func (r *Recorder) Close(now time.Time) {
	r.ledger.mu.Lock()
	defer r.ledger.mu.Unlock()
	r.end(now)
	r.ledger.forgetOld(now)
}
