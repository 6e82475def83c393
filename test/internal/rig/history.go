package rig

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// Kind is what an operation does to its list.
type Kind string

// The kinds. A push answers with the list's new length.
const (
	Push            Kind = "push"
	PushTransaction Kind = "push in a transaction"
	PushScript      Kind = "push by a script"
	ReadLength      Kind = "read length"
	ReadLast        Kind = "read last"
)

// Writes reports whether the kind is a push.
func (k Kind) Writes() bool { return k != ReadLength && k != ReadLast }

// Outcome is what a client learnt of an operation.
type Outcome string

// The outcomes.
const (
	Done Outcome = "done"
	// Uncertain is -UNCERTAIN: the write may have happened.
	Uncertain Outcome = "uncertain"
	// Refused is -MASTERDOWN, a read that has had its tries, or a node's own refusal: it has not happened and never will.
	Refused Outcome = "refused"
	// Orphaned means that the test killed the proxy before it answered.
	Orphaned Outcome = "orphaned"
	// Wrong is any other error, a reply of the wrong shape, or a connection closed for no reason.
	Wrong Outcome = "wrong"
)

// Op is one operation. Every push adds its own ID, so the lists tell what became of each.
type Op struct {
	ID     int64
	Client int
	// Via names one lifetime of a proxy.
	Via string
	// Batch is the ID of the first operation of the same pipeline. All of it is on one key.
	Batch int64
	Key   string
	Kind  Kind
	// Call and Return count from the start of the load.
	Call, Return time.Duration
	Outcome      Outcome
	// Value is the reply: a length, or an ID with zero for none.
	Value int64
	Error string `json:",omitempty"`
}

// History is every operation of a load, and the lists as the last master has them.
type History struct {
	Start time.Time
	Ops   []Op
	Final map[string][]int64
}

// Tally sorts the operations of a history by their fate.
type Tally struct {
	Acknowledged, Reads, Uncertain, Refused, Orphaned []Op

	// Lost writes were acknowledged and are not in the final lists.
	Lost []Op
	// Doubled writes are there more than once.
	Doubled []Op
	// Phantom writes were refused and are there all the same.
	Phantom []Op
	// Wrong holds those of that outcome.
	Wrong []Op
	// Reordered writes are in the list before an acknowledged one that their pipeline sent earlier.
	Reordered []Op
	// Stale reads missed a lasting write that was acknowledged before they began, and
	// StaleOwn ones such a write through the same proxy.
	Stale, StaleOwn []Op
}

func (t Tally) String() string {
	return fmt.Sprintf("%d writes acknowledged, %d lost, %d doubled, %d uncertain; %d reads, %d stale, %d of them of the proxy's own writes; "+
		"%d operations refused, %d orphaned", len(t.Acknowledged), len(t.Lost), len(t.Doubled), len(t.Uncertain),
		len(t.Reads), len(t.Stale), len(t.StaleOwn), len(t.Refused), len(t.Orphaned))
}

// places maps an ID to where it stands in the final lists, counting from one.
func (h History) places() map[int64][]int64 {
	places := map[int64][]int64{}
	for _, list := range h.Final {
		for i, id := range list {
			places[id] = append(places[id], int64(i+1))
		}
	}
	return places
}

// Tally judges every operation.
func (h History) Tally() (t Tally) {
	places := h.places()
	note := func(into *[]Op, op Op, holds bool) {
		if holds {
			*into = append(*into, op)
		}
	}
	// reached holds, for each pipeline, the furthest place of its acknowledged writes so far.
	reached := map[int64]int64{}
	for _, op := range h.Ops {
		writes, done, at := op.Kind.Writes(), op.Outcome == Done, places[op.ID]
		note(&t.Acknowledged, op, writes && done)
		note(&t.Reads, op, !writes && done)
		note(&t.Uncertain, op, op.Outcome == Uncertain)
		note(&t.Refused, op, op.Outcome == Refused)
		note(&t.Orphaned, op, op.Outcome == Orphaned)
		note(&t.Lost, op, writes && done && len(at) == 0)
		note(&t.Doubled, op, len(at) > 1)
		note(&t.Phantom, op, op.Outcome == Refused && len(at) > 0)
		note(&t.Wrong, op, op.Outcome == Wrong)
		if done && len(at) > 0 {
			note(&t.Reordered, op, at[0] < reached[op.Batch])
			reached[op.Batch] = max(reached[op.Batch], at[0])
		}
	}
	t.Stale = h.staleReads(places, func(op Op) string { return op.Key })
	t.StaleOwn = h.staleReads(places, func(op Op) string { return op.Key + " " + op.Via })
	return t
}

// staleReads finds the reads that missed an earlier write of the same scope.
func (h History) staleReads(places map[int64][]int64, scope func(Op) string) (stale []Op) {
	moment := func(op Op) time.Duration {
		if op.Kind.Writes() {
			return op.Return
		}
		return op.Call
	}
	ops := slices.DeleteFunc(slices.Clone(h.Ops), func(op Op) bool { return op.Outcome != Done })
	slices.SortFunc(ops, func(a, b Op) int { return cmp.Compare(moment(a), moment(b)) })
	owed := map[string]int64{}
	for _, op := range ops {
		seen := op.Value
		switch {
		case op.Kind.Writes():
			if at := places[op.ID]; len(at) > 0 {
				owed[scope(op)] = max(owed[scope(op)], at[0])
			}
			continue
		case op.Kind == ReadLast && seen != 0:
			if len(places[seen]) == 0 {
				continue // It saw a write that was lost, which has no place to compare.
			}
			seen = places[seen][0]
		}
		if seen < owed[scope(op)] {
			stale = append(stale, op)
		}
	}
	return stale
}
