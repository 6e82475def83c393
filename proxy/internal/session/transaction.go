package session

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// Poison is a command that Redis refuses to queue, which makes EXEC abort the transaction.
var Poison = resp.AppendCommand(nil, "GET")

// Transaction records what a client has been told of its interactive transaction, so that the
// transaction can be queued again on another link. Its methods take a nil one as empty.
type Transaction struct {
	// caching is the CLIENT CACHING that came before MULTI.
	caching       []byte
	opened, dirty bool
	// replay holds the commands after MULTI, and replies is how many they are.
	replay  []byte
	replies int
	queued  int
	special []Member
	// refused are the places in replay of the commands that were not queued.
	refused []int
	heavy   bool
}

// Member is a queued command whose result the proxy must see.
type Member struct {
	// Index is its place in EXEC's reply.
	Index int
	Spec  *command.Spec
	Op    command.Op
	Raw   []byte
}

// Transaction returns the open interactive transaction, or nil.
func (s *State) Transaction() *Transaction { return s.transaction }

// BeginTransaction starts the record of an interactive transaction, before its MULTI is sent.
func (s *State) BeginTransaction(caching []byte) { s.transaction = &Transaction{caching: caching} }

// CancelTransaction is for a MULTI that failed, which leaves the watched keys as they were.
func (s *State) CancelTransaction() { s.transaction = nil }

// EndTransaction does what EXEC and DISCARD do.
func (s *State) EndTransaction() { s.transaction, s.watching, s.watchBroken = nil, false, false }

// Open records that the client has been told OK for MULTI.
func (t *Transaction) Open() { t.opened = true }

// Queue records a command that the node has queued in the form sent.
func (t *Transaction) Queue(m Member, sent []byte) {
	if m.Op != command.Plain && m.Op != command.Ping {
		m.Index, m.Raw = t.queued, slices.Clone(m.Raw)
		t.special = append(t.special, m)
	}
	t.queued++
	t.heavy = t.heavy || m.Spec.Has(command.Heavy)
	t.add(sent)
}

// Refuse records a command that the node would not queue.
func (t *Transaction) Refuse(m Member) {
	t.refused = append(t.refused, t.replies)
	if m.Op == command.Multi || m.Op == command.Watch {
		// Some versions of Redis forgive these, so the next node is left to judge them too.
		t.add(m.Raw)
		return
	}
	t.dirty = true
	t.add(Poison)
}

func (t *Transaction) add(wire []byte) {
	t.replay = append(t.replay, wire...)
	t.replies++
}

// Opened reports whether the client has been told OK for MULTI.
func (t *Transaction) Opened() bool { return t != nil && t.opened }

// Dirty reports whether a refused command has spoiled the transaction.
func (t *Transaction) Dirty() bool { return t != nil && t.dirty }

// Heavy reports whether a queued command can keep a node busy for seconds.
func (t *Transaction) Heavy() bool { return t.heavy }

// Caching returns the CLIENT CACHING that must come before MULTI, or nil.
func (t *Transaction) Caching() []byte { return t.caching }

// Replay returns the commands that follow MULTI, and how many they are.
func (t *Transaction) Replay() (wire []byte, replies int) { return t.replay, t.replies }

// Special returns the members whose results the proxy must see.
func (t *Transaction) Special() []Member { return t.special }

// Len returns how many commands are queued.
func (t *Transaction) Len() int {
	if t == nil {
		return 0
	}
	return t.queued
}

// Size returns how many bytes the record holds.
func (t *Transaction) Size() int {
	if t == nil {
		return 0
	}
	return len(t.replay)
}
