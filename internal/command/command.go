// Package command says what each Redis command does, as far as a proxy must know: whether it
// reads or writes, which keys it touches, and whether it depends on its connection. It owns the
// command tables, and calls nothing but resp.
package command

import "bytes"

// Access is what a command does to the server, which decides where it may go and whether it may
// be sent twice.
type Access uint8

// The kinds of access.
const (
	// Write may change keys. It goes to the master and is never repeated.
	Write Access = iota
	// Act has an effect, but on no key. It goes to the master and is never repeated.
	Act
	// Inspect changes nothing, but only the master's answer will do.
	Inspect
	// Read changes nothing, and a replica that is fresh enough gives the same answer.
	Read
)

// Repeatable reports whether executing the command twice does no harm.
func (a Access) Repeatable() bool { return a >= Inspect }

// Op names the special treatment that a command needs.
type Op uint8

// The special treatments.
const (
	// Plain commands are forwarded as they are.
	Plain Op = iota
	// Unknown commands are in no table, so they might do anything to their connection.
	Unknown
	// Solitary commands may stall their connection or push frames on it.
	Solitary
	// Interrupt commands end a stall, so they must not queue behind one.
	Interrupt
	// Topology commands would take replication out of the Sentinel's hands.
	Topology
	// Intruder is the start of an HTTP request, at which Redis hangs up.
	Intruder
	// Flag commands switch a property of the connection that has no bearing on reads.
	Flag
	// Setting commands change the connection in a way that the proxy does not model.
	Setting
	// Fieldset commands name or drop a list of hash fields, which belongs to the connection.
	Fieldset
	// Blocking commands may wait for data.
	Blocking

	Ping
	Info
	Role
	Scan
	Wait
	Monitor
	Slowlog
	Subscription
	ConfigSet
	ACLChange

	Eval
	EvalSHA
	FunctionCall
	ScriptLoad
	ScriptFlush
	FunctionChange

	Auth
	Hello
	Select
	Reset
	Quit

	Multi
	Exec
	Discard
	Watch
	Unwatch

	ClientID
	ClientGetName
	ClientSetName
	ClientSetInfo
	ClientInfo
	ClientList
	ClientKill
	ClientUnblock
	ClientReply
	ClientTracking
	ClientCaching
	ClientGetRedirect
	ClientTrackingInfo
	ClientNotifications

	// OpCount sizes tables that are indexed by Op.
	OpCount
)

// RunsScript reports whether the reply, even an error, is of a user's making.
func (o Op) RunsScript() bool { return o == Eval || o == EvalSHA || o == FunctionCall }

// ConsultsReplicas reports whether the command may have to be sent to them too.
func (o Op) ConsultsReplicas() bool { return o == Interrupt || o == Slowlog }

// Spec describes one command or subcommand. It is never changed once it is in a Table.
type Spec struct {
	// Name is in lower case, with a bar before a subcommand: "client|list".
	Name   string
	Access Access
	Op     Op
	Number Number

	traits Trait
	// arity counts the name too. A negative one is a minimum, and zero accepts anything.
	arity int
	// keys is empty if any key may be touched.
	keys        []keySpec
	subcommands map[string]*Spec
}

func (s *Spec) accepts(arguments int) bool {
	return arguments == s.arity || s.arity <= 0 && arguments >= -s.arity
}

// Table holds the commands of one server. It is never changed, so it is safe for concurrent use.
type Table struct {
	commands map[string]*Spec
	short    shortNames
	// FieldExpiry says whether a hash's fields can have times to live of their own.
	FieldExpiry Support
}

// Support is whether a server has a feature.
type Support uint8

// The values of Support. It stays unknown until the server has described its commands.
const (
	SupportUnknown Support = iota
	Unsupported
	Supported
)

var (
	unknown = &Spec{Name: "unknown", Access: Write, Op: Unknown, traits: careless}
	// Invalid stands for a call that Redis is sure to refuse unexecuted, wherever it is sent.
	Invalid = &Spec{Name: "invalid", Access: Inspect, traits: Fast | SmallReply}
)

// Lookup describes a call, given its arguments with the name first. The caller can rely on the
// least number of arguments that a command with a special Op takes.
func (t *Table) Lookup(args [][]byte) *Spec {
	spec := t.short.find(args[0])
	if spec == nil {
		spec = find(t.commands, args[0])
	}
	if spec == nil {
		return unknown
	}
	if spec.subcommands != nil && len(args) > 1 {
		if subcommand := find(spec.subcommands, args[1]); subcommand != nil {
			spec = subcommand
		} else if bytes.IndexByte(args[1], 0) >= 0 {
			// Redis may take it for the subcommand before the NUL, if the two hash alike.
			return unknown
		}
	}
	if !spec.accepts(len(args)) {
		return Invalid
	}
	return spec
}

func find(specs map[string]*Spec, name []byte) *Spec {
	var lower [64]byte
	if len(name) > len(lower) {
		return nil
	}
	for i, c := range name {
		lower[i] = toLower(c)
	}
	return specs[string(lower[:len(name)])]
}

// Is reports whether arg is the given lower-case keyword, in any case. Like Redis, and unlike
// bytes.EqualFold, it folds ASCII only and stops at a NUL.
func Is(arg []byte, keyword string) bool {
	if len(arg) < len(keyword) || len(arg) > len(keyword) && arg[len(keyword)] != 0 {
		return false
	}
	for i, c := range arg[:len(keyword)] {
		if toLower(c) != keyword[i] {
			return false
		}
	}
	return true
}

func toLower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

// Refused reports whether any node is sure to refuse the call unexecuted: it has the wrong number
// of arguments, or is a CLIENT subcommand that the server does not have.
func (s *Spec) Refused() bool { return s == Invalid || s.Name == "client" && s.Op == Plain }
