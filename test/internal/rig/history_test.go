package rig

import (
	"slices"
	"testing"
)

// No sound deployment produces most of these, so only a made-up history shows that they are found.
func TestEachFlawIsFound(t *testing.T) {
	first := Op{ID: 1, Batch: 1, Via: "a", Kind: Push, Outcome: Done, Value: 1, Call: 1, Return: 2}
	second := func(outcome Outcome) Op {
		return Op{ID: 2, Batch: 1, Via: "a", Kind: Push, Outcome: outcome, Value: 2, Call: 1, Return: 3}
	}
	read := func(via string, kind Kind, value int64) Op {
		return Op{ID: 2, Batch: 2, Via: via, Kind: kind, Outcome: Done, Value: value, Call: 3, Return: 4}
	}
	for name, c := range map[string]struct {
		next  Op
		final []int64
		want  []string
	}{
		"sound":           {second(Done), []int64{1, 2}, nil},
		"uncertain":       {second(Uncertain), []int64{1, 2}, nil},
		"fresh read":      {read("a", ReadLast, 1), []int64{1}, nil},
		"lost":            {second(Done), []int64{1}, []string{"illegal", "lost"}},
		"doubled":         {second(Done), []int64{1, 2, 2}, []string{"doubled", "illegal"}},
		"phantom":         {second(Refused), []int64{1, 2}, []string{"illegal", "phantom"}},
		"reordered":       {second(Done), []int64{2, 1}, []string{"illegal", "reordered"}},
		"wrong":           {second(Wrong), []int64{1}, []string{"wrong"}},
		"stale elsewhere": {read("b", ReadLength, 0), []int64{1}, []string{"illegal", "stale"}},
		"stale here":      {read("a", ReadLast, 0), []int64{1}, []string{"illegal", "stale", "stale own"}},
	} {
		history := History{Ops: []Op{first, c.next}, Final: map[string][]int64{"": c.final}}
		tally := history.Tally()
		illegal, err := history.Violations()
		var found []string
		for flaw, count := range map[string]int{
			"lost": len(tally.Lost), "doubled": len(tally.Doubled), "phantom": len(tally.Phantom), "reordered": len(tally.Reordered),
			"wrong": len(tally.Wrong), "stale": len(tally.Stale), "stale own": len(tally.StaleOwn), "illegal": len(illegal),
		} {
			if count > 0 {
				found = append(found, flaw)
			}
		}
		slices.Sort(found)
		if err != nil || !slices.Equal(found, c.want) {
			t.Errorf("%s: found %q, %v; want %q", name, found, err, c.want)
		}
	}
}
