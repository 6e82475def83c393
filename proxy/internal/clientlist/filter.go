package clientlist

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// Filter is the options of CLIENT LIST or CLIENT KILL.
type Filter struct {
	tests []func(*Entry) bool
	// User is the value of USER, or nil.
	User []byte
	// IncludesCaller is SKIPME no.
	IncludesCaller bool
	// Forwarded calls are about replicas, or are wrong in a way that Redis has the words for.
	Forwarded bool
	Malformed bool
}

// Matches reports whether the client passes all the options.
func (f *Filter) Matches(e *Entry) bool {
	return !slices.ContainsFunc(f.tests, func(test func(*Entry) bool) bool { return !test(e) })
}

func (f *Filter) require(test func(*Entry) bool) { f.tests = append(f.tests, test) }

func (f *Filter) add(option, value []byte) {
	number, numeric := resp.ParseInt(value)
	switch {
	case command.Is(option, "id"):
		f.require(func(e *Entry) bool { return e.ID == number })
		f.Forwarded = f.Forwarded || !numeric || number <= 0
	case command.Is(option, "type"):
		pubsub := command.Is(value, "pubsub")
		f.require(func(e *Entry) bool { return e.Session.Subscribed() == pubsub })
		f.Forwarded = f.Forwarded || !pubsub && !command.Is(value, "normal")
	case command.Is(option, "addr"):
		f.require(func(e *Entry) bool { return e.Addr == string(value) })
	case command.Is(option, "laddr"):
		f.require(func(e *Entry) bool { return e.LocalAddr == string(value) })
	case command.Is(option, "user"):
		f.User = value
		f.require(func(e *Entry) bool { return e.User == string(value) })
	case command.Is(option, "maxage") && numeric && number > 0:
		f.require(func(e *Entry) bool { return seconds(e.Age) >= number })
	case command.Is(option, "skipme") && (command.Is(value, "yes") || command.Is(value, "no")):
		f.IncludesCaller = command.Is(value, "no")
	default:
		f.Malformed = true
	}
}

func parse(options [][]byte) (f Filter) {
	f.Malformed = len(options)%2 != 0
	for ; len(options) >= 2; options = options[2:] {
		f.add(options[0], options[1])
	}
	return f
}

// ParseList reads a call of CLIENT LIST.
func ParseList(args [][]byte) (f Filter) {
	if len(args) < 4 || !command.Is(args[2], "id") {
		return parse(args[2:])
	}
	ids := map[int64]bool{}
	for _, arg := range args[3:] {
		id, numeric := resp.ParseInt(arg)
		ids[id], f.Forwarded = true, f.Forwarded || !numeric
	}
	f.require(func(e *Entry) bool { return ids[e.ID] })
	return f
}

// ParseKill reads a call of CLIENT KILL.
func ParseKill(args [][]byte) (f Filter) {
	if len(args) > 3 {
		return parse(args[2:])
	}
	f.add([]byte("addr"), args[2])
	f.IncludesCaller = true
	return f
}
