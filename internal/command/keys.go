package command

import "github.com/sentinel-proxy/sentinel-proxy/internal/resp"

// keySpec locates one run of keys among a call's arguments.
type keySpec struct {
	// start is the argument at which the run begins, unless it begins after STREAMS.
	start   int
	streams bool
	step    int

	// A counted run has its number of keys at countAt and its first key at firstAt, both from its beginning.
	counted          bool
	countAt, firstAt int

	// Any other run ends last arguments after its beginning or, if that is negative, from the end
	// of the call. With share above one, keys make up only that fraction of the rest of the call.
	last  int
	share int
}

// Keys passes each key that a call touches to visit. known is false if it may touch any key.
func (s *Spec) Keys(args [][]byte, visit func(key []byte)) (known bool) {
	for i := range s.keys {
		first, last, step := s.keys[i].locate(args)
		for at := first; at <= min(last, len(args)-1); at += step {
			visit(args[at])
			known = true
		}
	}
	return known
}

func (k *keySpec) locate(args [][]byte) (first, last, step int) {
	first = k.start
	if k.streams {
		_, first = StreamOptions(args)
	}
	switch {
	case first == 0 || first >= len(args):
		return len(args), 0, k.step
	case k.counted:
		count := k.count(args, first)
		first += k.firstAt
		return first, first + (count-1)*k.step, k.step
	case k.last >= 0:
		return first, first + k.last, k.step
	case k.share > 1:
		return first, first + (len(args)-first)/k.share + k.last, k.step
	default:
		return first, len(args) + k.last, k.step
	}
}

func (k *keySpec) count(args [][]byte, begin int) int {
	if begin+k.countAt >= len(args) {
		return 0
	}
	n, ok := resp.ParseInt(args[begin+k.countAt])
	if !ok || n < 0 {
		return 0
	}
	return int(min(n, int64(len(args))))
}

// keyRange is the classic description: positions of the first and the last key, and the step.
func keyRange(first, last, step int) keySpec {
	if last >= 0 {
		last -= first
	}
	return keySpec{start: first, last: last, step: step}
}

// countedKeys describes keys that follow their number, which is at the given position.
func countedKeys(at int) keySpec { return keySpec{start: at, counted: true, firstAt: 1, step: 1} }

// streamKeys describes the first half of what follows STREAMS.
var streamKeys = []keySpec{{streams: true, last: -1, share: 2, step: 1}}

// MayTouchAnyKey reports whether the command's arguments do not tell all its keys.
func (s *Spec) MayTouchAnyKey() bool { return len(s.keys) == 0 }

// NamedKeys passes to visit the keys that a call names, even if it may touch others too.
func (s *Spec) NamedKeys(args [][]byte, visit func(key []byte)) {
	named := Spec{keys: s.keys}
	switch {
	case s.Op.RunsScript():
		named.keys = scriptKeys
	case s.Name == "sort_ro", s.Name == "sort":
		named.keys = firstKey
	}
	named.Keys(args, visit)
}

var scriptKeys = []keySpec{countedKeys(2)}
