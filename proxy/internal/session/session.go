// Package session is what a client has set up on its connection, as plain data: its database,
// protocol and names, its subscriptions, tracking and open transaction. It says whether that state
// ties the client to a link of its own, and which commands set it up again on another.
//
// It touches no socket. The engine calls Apply once a node has accepted a command.
package session

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// Labels are what a client has said of itself.
type Labels struct{ Name, LibraryName, LibraryVersion string }

// State is one client's session.
type State struct {
	database int64
	protocol resp.Protocol
	labels   Labels
	replies  ReplyMode
	// notifications is true if the client wants to be told of failovers.
	notifications bool
	// caching is a CLIENT CACHING that waits for the command that it applies to.
	caching []byte

	// The rest lives in a connection to the master, and so pins the client to a private link.

	// watchBroken is true once watches were lost with their link, so that EXEC must abort.
	watching, watchBroken bool
	monitoring, tunnelled bool
	transaction           *Transaction
	subscriptions         *subscriptions
	tracking              *Tracking
	fieldsets             *fieldsets
	// settings holds the last call of each other command that has changed the connection.
	settings map[string]setting
	// unknown is the name of a command that Redis accepted and the command table lacks.
	unknown []byte
}

// New returns the state of a new connection.
func New() State { return State{protocol: resp.RESP2} }

// Reset does what RESET does, which leaves the library's name and version.
func (s *State) Reset() {
	labels := s.labels
	labels.Name = ""
	*s = New()
	s.labels = labels
}

// Database returns the selected database.
func (s *State) Database() int64 { return s.database }

// Protocol returns the version of RESP that the client speaks.
func (s *State) Protocol() resp.Protocol { return s.protocol }

// Labels returns what the client has said of itself.
func (s *State) Labels() Labels { return s.labels }

// Watching reports whether the client's link is watching keys.
func (s *State) Watching() bool { return s.watching }

// WatchBroken reports whether watched keys were lost with their link.
func (s *State) WatchBroken() bool { return s.watchBroken }

// Monitoring reports whether the client has called MONITOR.
func (s *State) Monitoring() bool { return s.monitoring }

// Tunnelled reports whether the client and its link are joined byte for byte.
func (s *State) Tunnelled() bool { return s.tunnelled }

// OpenTunnel records that the client has started a replication stream.
func (s *State) OpenTunnel() { s.tunnelled = true }

// Apply has the effect on the session of a command that a node has accepted.
func (s *State) Apply(op command.Op, spec *command.Spec, args [][]byte) {
	switch op {
	case command.Select:
		s.database, _ = resp.ParseInt(args[1])
	case command.Hello:
		s.applyHello(args)
	case command.Watch:
		s.watching = true
	case command.Unwatch:
		s.watching, s.watchBroken = false, false
	case command.Monitor:
		s.monitoring = true
	case command.Flag, command.Setting:
		s.applySetting(op, spec, args)
	case command.Fieldset:
		s.applyFieldset(spec, args)
	case command.Unknown:
		s.unknown = slices.Clone(args[0])
	case command.ClientSetName:
		s.labels.Name = string(args[2])
	case command.ClientSetInfo:
		s.applyInfo(args[2], string(args[3]))
	case command.ClientReply:
		s.applyReplyMode(args[2])
	case command.ClientTracking:
		s.applyTracking(args)
	default:
	}
}

func (s *State) applyHello(args [][]byte) {
	hello := ParseHello(args)
	if hello.Protocol != 0 {
		s.protocol = hello.Protocol
	}
	for _, at := range hello.NamesAt {
		s.labels.Name = string(args[at])
	}
}

func (s *State) applyInfo(attribute []byte, value string) {
	if command.Is(attribute, "lib-name") {
		s.labels.LibraryName = value
	} else if command.Is(attribute, "lib-ver") {
		s.labels.LibraryVersion = value
	}
}

// Hello is the options of a call of HELLO. Redis checks them.
type Hello struct {
	// Protocol is zero if the call names none.
	Protocol resp.Protocol
	// UserAt is the position of the user's name, which the password follows, or zero.
	UserAt int
	// NamesAt are the positions of SETNAME's values.
	NamesAt []int
}

// ParseHello finds the options of a call of HELLO.
func ParseHello(args [][]byte) (hello Hello) {
	if len(args) > 1 {
		version, _ := resp.ParseInt(args[1])
		hello.Protocol = resp.Protocol(version)
	}
	for at := 2; at < len(args)-1; at++ {
		if command.Is(args[at], "auth") && at+2 < len(args) {
			hello.UserAt = at + 1
			at += 2
		} else if command.Is(args[at], "setname") {
			at++
			hello.NamesAt = append(hello.NamesAt, at)
		}
	}
	return hello
}
