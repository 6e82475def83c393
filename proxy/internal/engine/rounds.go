package engine

import (
	"sync/atomic"
	"time"
)

// turnsPerRound lets a loop finish the turn that it is in, take over a connection that was just
// accepted, and read that.
const turnsPerRound = 3

// rounds lets one loop make sure that all loops have read what their clients had sent by some time.
type rounds struct {
	worker *worker
	// turns counts this loop's turns. It does not sleep between them until it has taken hurryTo.
	turns, hurryTo atomic.Uint64
	// watching is true if clients of this loop wait for what other loops do.
	watching atomic.Bool

	// targets are the turns that the loops must reach to finish the present round, and are empty
	// between rounds. covered is when the last finished round started: all earlier input has been read.
	targets            []uint64
	startedAt, covered time.Time
}

// countTurn is called once the turn's input has been read. It reports whether to hurry on to the next.
func (r *rounds) countTurn() (hurry bool) {
	turns, wanted := r.turns.Add(1), r.hurryTo.Load()
	if turns <= wanted {
		r.worker.engine.wakeWatchers()
	}
	if r.watching.Load() {
		r.watching.Store(false)
		for _, s := range r.worker.services {
			s.wakeOnProgress()
		}
	}
	return turns < wanted
}

// watch has the clients that wait for progress woken in the next turn. It must be called before
// looking at what they wait for, or a change in between would be missed.
func (r *rounds) watch() { r.watching.Store(true) }

func (e *Engine) wakeWatchers() {
	for _, w := range e.workers {
		if w.rounds.watching.Load() {
			w.loop.Wake()
		}
	}
}

// allReadSince reports whether all input from before the given time has been read. If not, it sees to it.
func (r *rounds) allReadSince(when time.Time) bool {
	workers := r.worker.engine.workers
	for i, target := range r.targets {
		if workers[i].rounds.turns.Load() < target {
			return false
		}
	}
	r.targets, r.covered = r.targets[:0], r.startedAt
	if !r.covered.Before(when) {
		return true
	}
	r.startedAt = r.worker.loop.Now
	for _, w := range workers {
		target := w.rounds.turns.Load() + turnsPerRound
		r.targets = append(r.targets, target)
		for old := w.rounds.hurryTo.Load(); old < target && !w.rounds.hurryTo.CompareAndSwap(old, target); {
			old = w.rounds.hurryTo.Load()
		}
		w.loop.Wake()
	}
	return false
}
