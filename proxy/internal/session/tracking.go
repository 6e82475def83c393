package session

import (
	"slices"
	"strconv"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// Tracking is a client's CLIENT TRACKING ON.
type Tracking struct {
	OptIn, Broadcast bool
	// Redirect is the ID of the proxy's client that gets the invalidations, or zero.
	Redirect int64
	// RedirectBroken is true once that client is gone.
	RedirectBroken bool

	// modes are the options of the last call, and prefixes those of all calls.
	modes    []string
	prefixes []string
}

// ParseTracking reads a call of CLIENT TRACKING, which Redis checks. redirectAt is the position of
// REDIRECT's value, or zero.
func ParseTracking(args [][]byte) (t Tracking, redirectAt int) {
	for at := 3; at < len(args); at++ {
		switch option, hasValue := args[at], at+1 < len(args); {
		case hasValue && command.Is(option, "redirect"):
			at++
			t.Redirect, _ = resp.ParseInt(args[at])
			redirectAt = at
		case hasValue && command.Is(option, "prefix"):
			at++
			t.prefixes = append(t.prefixes, string(args[at]))
		default:
			t.modes = append(t.modes, string(option))
			t.OptIn = t.OptIn || command.Is(option, "optin")
			t.Broadcast = t.Broadcast || command.Is(option, "bcast")
		}
	}
	return t, redirectAt
}

// Tracks reports whether tracking is on.
func (s *State) Tracks() bool { return s.tracking != nil }

// Tracking returns the options of tracking, which are zero if it is off.
func (s *State) Tracking() Tracking {
	if s.tracking == nil {
		return Tracking{}
	}
	return *s.tracking
}

// BreakRedirect records that the client to which tracking is redirected has gone.
func (s *State) BreakRedirect() {
	if s.tracking != nil {
		s.tracking.RedirectBroken = true
	}
}

func (s *State) applyTracking(args [][]byte) {
	if !command.Is(args[2], "on") {
		s.tracking, s.caching = nil, nil
		return
	}
	next, _ := ParseTracking(args)
	if s.tracking != nil {
		next.prefixes = append(next.prefixes, s.tracking.prefixes...)
		slices.Sort(next.prefixes)
		next.prefixes = slices.Compact(next.prefixes)
	}
	s.tracking = &next
}

func (t *Tracking) step(inbox int64) Step {
	step := append(Step{"CLIENT", "TRACKING", "ON"}, t.modes...)
	for _, prefix := range t.prefixes {
		step = append(step, "PREFIX", prefix)
	}
	if t.Redirect != 0 {
		step = append(step, "REDIRECT", strconv.FormatInt(inbox, 10))
	}
	return step
}
