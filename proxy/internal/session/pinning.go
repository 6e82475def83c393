package session

import (
	"maps"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// Step is one command that sets a part of a session up again, with its name first.
type Step []string

func stepOf(args [][]byte) Step {
	step := make(Step, len(args))
	for i, arg := range args {
		step[i] = string(arg)
	}
	return step
}

// setting is a call that has changed the connection in a way that State does not model.
type setting struct {
	call Step
	op   command.Op
}

func (s *State) applySetting(op command.Op, spec *command.Spec, args [][]byte) {
	name := spec.Name
	if name == "client" && len(args) > 1 {
		name += "|" + string(args[1])
	}
	last := args[len(args)-1]
	switchesOff := len(args) == 3 && (command.Is(last, "off") || command.Is(last, "no"))
	if switchesOff {
		delete(s.settings, name)
		return
	}
	if s.settings == nil {
		s.settings = map[string]setting{}
	}
	s.settings[name] = setting{stepOf(args), op}
}

// Setting returns the call in force of a command such as "client|no-touch", or nil.
func (s *State) Setting(name string) Step { return s.settings[name].call }

// Listens reports whether the master sends the client things that it has not asked for.
func (s *State) Listens() bool { return s.Subscribed() || s.monitoring || s.tracking != nil }

// Pinned reports whether the client needs a link of its own.
func (s *State) Pinned() bool {
	return s.Listens() || s.watching || s.tunnelled || s.transaction != nil ||
		len(s.settings) > 0 || s.fieldsets != nil || s.unknown != nil
}

// SplitsReads reports whether a read means the same on a replica as on the client's private link.
func (s *State) SplitsReads() bool { return !s.Pinned() || s.splitsReadsThoughPinned() }

func (s *State) splitsReadsThoughPinned() bool {
	for _, setting := range s.settings {
		if setting.op != command.Flag {
			return false
		}
	}
	tracksEveryRead := s.tracking != nil && !s.tracking.OptIn
	return !s.watching && !s.monitoring && s.unknown == nil && !s.InSubscribedMode() && !tracksEveryRead
}

// LearnCommands lifts the pin of an unknown command once the table says what it does.
func (s *State) LearnCommands(commands *command.Table) {
	if s.unknown != nil && commands.Lookup([][]byte{s.unknown}).Op != command.Unknown {
		s.unknown = nil
	}
}

// LoseLink drops what lived on the client's private link and cannot be set up again.
func (s *State) LoseLink() {
	s.watchBroken, s.watching, s.unknown = s.watchBroken || s.watching, false, nil
}

// Steps returns the commands that set the session up on a link that has logged in, each with one
// reply. The node must accept them all. inbox is the node's ID of the connection to which tracking
// is redirected, if it is.
func (s *State) Steps(inbox int64) (steps []Step) {
	for _, name := range slices.Sorted(maps.Keys(s.settings)) {
		steps = append(steps, s.settings[name].call)
	}
	if s.tracking != nil {
		steps = append(steps, s.tracking.step(inbox))
	}
	if s.monitoring {
		steps = append(steps, Step{"MONITOR"})
	}
	return append(steps, s.subscriptions.steps()...)
}

// InSubscribedMode reports whether Redis takes only subscription commands from the client.
func (s *State) InSubscribedMode() bool { return s.Subscribed() && s.protocol == resp.RESP2 }
