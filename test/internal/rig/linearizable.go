package rig

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

const checkTimeout = time.Minute

// list is the model's state. The final read is checked through the digest.
type list struct {
	length, last int64
	digest       uint64
}

func (l list) push(id int64) list {
	const prime = 1099511628211
	return list{length: l.length + 1, last: id, digest: (l.digest ^ uint64(id)) * prime}
}

var listModel = porcupine.Model{
	Init: func() any { return list{} },
	Step: func(state, input, _ any) (bool, any) {
		now := state.(list)
		op, isOp := input.(Op)
		switch {
		case !isOp:
			return now == input.(list), now
		case op.Kind == ReadLength:
			return op.Value == now.length, now
		case op.Kind == ReadLast:
			return op.Value == now.last, now
		}
		return op.Value == now.length+1, now.push(op.ID)
	},
}

// Violations checks each list's history with porcupine. It returns the keys of those that no
// single Redis could have produced, and an error if a check did not finish.
func (h History) Violations() (keys []string, err error) {
	byKey := h.checkable()
	for _, key := range slices.Sorted(maps.Keys(byKey)) {
		switch porcupine.CheckOperationsTimeout(listModel, byKey[key], checkTimeout) {
		case porcupine.Ok:
		case porcupine.Illegal:
			keys = append(keys, key)
		case porcupine.Unknown:
			return keys, fmt.Errorf("the check of %s did not finish in %v", key, checkTimeout)
		}
	}
	return keys, nil
}

// checkable returns each list's operations, ending with a read of it all. A write of unknown
// outcome may take effect at any time after its call. Lists only grow, so the final list tells
// whether it did, and what its reply would have been.
func (h History) checkable() map[string][]porcupine.Operation {
	const end = math.MaxInt64 - 1
	places := h.places()
	byKey := map[string][]porcupine.Operation{}
	for _, op := range h.Ops {
		returned := int64(op.Return)
		if op.Outcome != Done {
			if op.Outcome == Refused || len(places[op.ID]) == 0 {
				continue
			}
			op.Value, returned = places[op.ID][0], end-1
		}
		byKey[op.Key] = append(byKey[op.Key], porcupine.Operation{Input: op, Call: int64(op.Call), Return: returned})
	}
	for key, ids := range h.Final {
		var whole list
		for _, id := range ids {
			whole = whole.push(id)
		}
		byKey[key] = append(byKey[key], porcupine.Operation{Input: whole, Call: end, Return: end + 1})
	}
	return byKey
}
