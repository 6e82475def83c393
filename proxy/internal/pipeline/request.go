package pipeline

import (
	"math"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

const (
	// inlineSize is the room for a short command within its request.
	inlineSize = 128

	// A read that is not known to be fast may keep a replica silent for slowGrace longer than others.
	// scriptGrace outlasts the 5 s after which Redis begins to say BUSY.
	slowGrace   = 1500 * time.Millisecond
	scriptGrace = 6 * time.Second
)

// State is where a request is on its way from the client and back.
type State uint8

// The states.
const (
	// Queued: it waits to be sent, for the first time or again.
	Queued State = iota
	// Sent: it is on a link.
	Sent
	// Refused: it was certainly not executed. If a node said so, the request keeps those words.
	Refused
	// Lost: it was on the wire when its link died, so it may have been executed.
	Lost
	// Withheld: it has its reply, which waits for replicas to acknowledge.
	Withheld
	// Answered: it has its reply, which waits only for those before it.
	Answered
)

// Muting is which replies to a request are kept from the client.
type Muting uint8

// The kinds of muting.
const (
	MuteNothing Muting = iota
	MuteErrors
	MuteAll
)

// Hides reports whether the client must not see the reply.
func (m Muting) Hides(reply resp.Value) bool {
	return m == MuteAll || m == MuteErrors && reply.IsError()
}

// Request is one command of a client. Only its Queue changes its state and its reply. The exported
// fields describe the command, or are the engine's notes on it.
//
// Hundreds are in flight at once, so its size decides how often the loop misses the cache.
type Request struct {
	next *Request

	Spec   *command.Spec
	Op     command.Op
	Access command.Access
	state  State
	route  traffic.Route

	// Interpreted is set once the connection's state has given the request its meaning, which then
	// stays through every retry. Muting, Exclusive, the transaction and Caching are that meaning.
	Interpreted bool
	Muting      Muting
	// Exclusive requests run with nothing of their client's before or after them.
	Exclusive bool
	// Reissuable marks a blocked pop, which is sent again even if it was lost. It almost certainly
	// took nothing, and any client would pop again.
	Reissuable bool

	Notes
	// Careless is true if the node may answer with other than one frame.
	Careless   bool
	smallReply bool
	failures   Failures

	txn     *Transaction
	raw     []byte
	Keys    readpool.Keys
	Arrived time.Time
	// reply is kept while it cannot be delivered.
	reply       []byte
	rare        *rare
	Replication Replication
	sending     upstream.Sending

	// inline holds raw if that is short.
	inline [inlineSize]byte
}

// Notes are what the engine remembers of a request.
type Notes struct {
	// ChecksLogin marks the hidden request that finds out whether a new client must log in.
	ChecksLogin bool
	// AwaitsLinks keeps the reply back until the links for the client's new state have logged in.
	AwaitsLinks bool
	// WasHeld is true once it has waited for a master.
	WasHeld bool
	// Hot is true of a read that the cache should fetch, if its reply turns out to be small.
	Hot bool
	// Shown is true of a read that has been logged for monitors.
	Shown bool
}

// Failures counts the tries that came to nothing.
type Failures struct {
	OnReplicas uint8
	// Drops are tries on links that broke, and Stalls tries on nodes that fell silent.
	Drops, Stalls uint8
	// StalledMaster is true if the last node that fell silent was a master.
	StalledMaster bool
	// Replays counts the times that a write was proven not to be in the master's data.
	Replays uint8
	// Recalled is true once it has been taken off a link on which others held it up.
	// Bulky is true if its own reply may have been among the causes.
	Recalled, Bulky bool
}

// Replication is what a request has to do with the replicas' progress.
type Replication struct {
	// MarkedIn is the pool in which a write in flight has marked its keys, or has a share in its
	// loop's mark on all keys.
	MarkedIn   *readpool.Pool
	SharesMark bool
	// Ticket, of Term, is what a replica must cover to serve a read or to release a withheld reply.
	Term   *upstream.Term
	Ticket readpool.Ticket
	// WithheldAfter is how long after the request's arrival its reply was withheld.
	WithheldAfter time.Duration
}

// rare is what few requests have.
type rare struct {
	// probe is what a transaction was sent in place of the command.
	probe []byte
	// caching is the CLIENT CACHING that applies to this command.
	caching []byte
	// pushes came after the reply on the same link.
	pushes []byte
	// clearedIn is the term whose master was last proven to lack the write.
	clearedIn *upstream.Term
}

func (r *Request) rarities() *rare {
	if r.rare == nil {
		r.rare = &rare{}
	}
	return r.rare
}

// Describe finds out what a command does, as far as that does not depend on its connection.
func (r *Request) Describe(args [][]byte, commands *command.Table, settings *config.Master) {
	r.Spec = commands.Lookup(args)
	call := r.Spec.Call(args)
	r.Op, r.Access, r.Careless, r.smallReply = call.Op, call.Access, call.Careless, call.SmallReply
	if settings.ScriptsDeclareKeys && r.addDeclaredKeys(args, settings.UndeclaredPrefixes) {
		return
	}
	known := r.Spec.Keys(args, r.Keys.Add)
	if !known && r.Access != command.Inspect {
		r.Keys.AddAll()
	}
}

// undeclared stands for all the keys that scripts may touch without declaring them.
var undeclared = []byte("\x00undeclared")

// addDeclaredKeys reports whether the request is a script, whose keys it has then added.
func (r *Request) addDeclaredKeys(args [][]byte, undeclaredPrefixes []string) (isScript bool) {
	isScript = r.Op.RunsScript()
	if isScript {
		r.Spec.NamedKeys(args, r.Keys.Add)
	}
	if len(undeclaredPrefixes) == 0 {
		return isScript
	}
	meetsScripts := isScript
	r.Spec.Keys(args, func(key []byte) { meetsScripts = meetsScripts || hasAnyPrefix(key, undeclaredPrefixes) })
	if meetsScripts {
		r.Keys.Add(undeclared)
	}
	return isScript
}

// AddKey adds a key as Describe would, for a write that is no request.
func AddKey(keys *readpool.Keys, key []byte, settings *config.Master) {
	keys.Add(key)
	if settings.ScriptsDeclareKeys && hasAnyPrefix(key, settings.UndeclaredPrefixes) {
		keys.Add(undeclared)
	}
}

func hasAnyPrefix(key []byte, prefixes []string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return len(key) >= len(prefix) && string(key[:len(prefix)]) == prefix })
}

// State returns where the request is.
func (r *Request) State() State { return r.state }

// Route returns where the request was last sent, or that the proxy answered it.
func (r *Request) Route() traffic.Route { return r.route }

// Next returns the client's following request, or nil.
func (r *Request) Next() *Request { return r.next }

// Raw returns the command as the client sent it.
func (r *Request) Raw() []byte { return r.raw }

// Reply returns what has been kept of the reply.
func (r *Request) Reply() resp.Value { return r.reply }

// Transaction returns the transaction that the request is part of, or nil.
func (r *Request) Transaction() *Transaction { return r.txn }

// Probe returns what the node was sent in place of a queued command, or nil.
func (r *Request) Probe() []byte {
	if r.rare == nil {
		return nil
	}
	return r.rare.probe
}

// SetProbe records what the node is sent in place of a queued command.
func (r *Request) SetProbe(probe []byte) { r.rarities().probe = probe }

// QueuedAs returns the command that the node has queued for this one.
func (r *Request) QueuedAs() []byte {
	if probe := r.Probe(); probe != nil {
		return probe
	}
	return r.raw
}

// Caching returns the CLIENT CACHING that applies to this command, or nil.
func (r *Request) Caching() []byte {
	if r.rare == nil {
		return nil
	}
	return r.rare.caching
}

// SetCaching records the CLIENT CACHING that applies to this command.
func (r *Request) SetCaching(call []byte) { r.rarities().caching = call }

// Pushes returns the frames that must follow the reply.
func (r *Request) Pushes() []byte {
	if r.rare == nil {
		return nil
	}
	return r.rare.pushes
}

// IsMember reports whether the request is a transaction's MULTI or one of its queued commands,
// neither of which does anything by itself.
func (r *Request) IsMember() bool { return r.txn != nil && r.txn.end != r }

// Writes reports whether sending the request may change keys.
func (r *Request) Writes() bool { return r.Access == command.Write && !r.IsMember() }

// Repeatable reports whether sending the request twice does no harm.
func (r *Request) Repeatable() bool { return r.Access.Repeatable() || r.IsMember() }

// MayBlock reports whether the node may rightly take any time to answer.
func (r *Request) MayBlock() bool {
	return (r.Op == command.Blocking || r.Op == command.Wait) && r.txn == nil
}

// MayStall reports whether the command may keep its connection silent while the node is well.
func (r *Request) MayStall() bool { return r.Op == command.Solitary }

// Failures returns the count of the request's lost tries. A transaction's requests share one.
func (r *Request) Failures() *Failures {
	if r.txn != nil {
		return &r.txn.failures
	}
	return &r.failures
}

// Grace returns how much longer than usual a replica may stay silent over the request.
func (r *Request) Grace() time.Duration {
	switch {
	case r.Access != command.Read || r.Spec.Has(command.Fast):
		return 0
	case r.failures.Stalls > 0:
		// It has been moved once, so it is probably just slow.
		return math.MaxInt64
	case r.RunsScript():
		return scriptGrace
	default:
		return slowGrace
	}
}

// PlainRead reports whether the request changes nothing and does not depend on its link.
func (r *Request) PlainRead() bool {
	return (r.Op == command.Plain || r.Op == command.Ping) && r.txn == nil && r.Access.Repeatable()
}

// Recallable implements backend.Request.
func (r *Request) Recallable() bool { return r.PlainRead() && !r.failures.Recalled }

// RunsScript reports whether the request, or its transaction, runs a script.
func (r *Request) RunsScript() bool { return r.Op.RunsScript() || r.txn != nil && r.txn.runsScripts }

// RevealsData reports whether the reply, even an error or a null, can depend on the stored data.
func (r *Request) RevealsData() bool { return r.Op == command.Exec || r.Spec.RevealsData() }

// MayReplyAtLength reports whether the reply to the request, or to its transaction, may be of any size.
func (r *Request) MayReplyAtLength() bool {
	if r.txn != nil {
		return r.txn.repliesAtLength
	}
	return !r.smallReply
}

// Routine reports whether the request is an ordinary command on its first try, as nearly all are.
func (r *Request) Routine() bool {
	return r.Op == command.Plain && !r.Careless && r.txn == nil && r.failures == Failures{}
}
