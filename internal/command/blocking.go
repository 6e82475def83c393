package command

import (
	"math"
	"strconv"
	"time"
)

// Timeout locates the time limit of a blocking call.
type Timeout struct {
	// At is the argument's position, or zero if it is not known.
	At   int
	unit time.Duration
}

// Timeout returns where a Blocking or Wait call has its time limit. blocks is false for a stream
// read without BLOCK, which is as good as Plain.
func (s *Spec) Timeout(args [][]byte) (timeout Timeout, blocks bool) {
	switch s.Name {
	case "blpop", "brpop", "brpoplpush", "blmove", "bzpopmin", "bzpopmax":
		return Timeout{len(args) - 1, time.Second}, true
	case "blmpop", "bzmpop":
		return Timeout{1, time.Second}, true
	case "wait", "waitaof":
		return Timeout{len(args) - 1, time.Millisecond}, true
	case "xread", "xreadgroup":
		at, _ := StreamOptions(args)
		return Timeout{at, time.Millisecond}, at > 0
	default:
		return Timeout{}, true
	}
}

// StreamOptions returns the positions of BLOCK's value and of the first key in a call of XREAD or
// XREADGROUP. Either is zero if it is absent.
func StreamOptions(args [][]byte) (block, firstKey int) {
	for at := 1; at < len(args)-1; at++ {
		switch arg := args[at]; {
		case Is(arg, "streams"):
			return block, at + 1
		case Is(arg, "block"):
			at++
			block = at
		case Is(arg, "group"):
			at += 2
		}
	}
	return block, 0
}

// Parse returns the call's limit. It is zero if there is none, or if Redis will refuse it.
func (t Timeout) Parse(args [][]byte) time.Duration {
	if t.At == 0 {
		return 0
	}
	units, err := strconv.ParseFloat(string(args[t.At]), 64)
	if limit := units * float64(t.unit); err == nil && limit >= float64(time.Millisecond) && limit < math.MaxInt64/2 {
		return time.Duration(limit)
	}
	return 0
}

// Format returns the argument for a limit. It is never one that Redis rounds down to zero, which
// means for ever.
func (t Timeout) Format(limit time.Duration) []byte {
	limit = max(limit, 2*time.Millisecond)
	if t.unit == time.Second {
		return strconv.AppendFloat(nil, limit.Seconds(), 'f', 3, 64)
	}
	return strconv.AppendInt(nil, limit.Milliseconds(), 10)
}
