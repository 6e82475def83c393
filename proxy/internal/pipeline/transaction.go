package pipeline

import (
	"bytes"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// Transaction is the requests from a MULTI to its EXEC or DISCARD.
//
// A whole one has arrived complete and holds only ordinary commands. It travels in one piece on any
// link, and the client sees none of its replies until EXEC's is certain. Any other is interactive:
// it runs on a private link, and the session records it so that it can be queued again on another.
type Transaction struct {
	whole bool
	// These are true of a whole transaction if they are of any of its commands, and changes of any transaction.
	runsScripts, careless, repliesAtLength, acts, changes bool
	// largest is the size of a whole transaction's largest command.
	largest int
	// begin and end are the first and the last request, while they are in the queue.
	begin, end *Request
	access     command.Access
	keys       readpool.Keys

	// refused is set when a node would not queue a command because it is not the master.
	refused bool
	// void is set when MULTI itself failed, so that the commands ran one by one.
	void bool
	// doom is EXEC's reply once the transaction can no longer run. No node sees any more of it.
	doom     resp.Value
	failures Failures
	// These are to a transaction what the fields of the same names are to a request.
	sending   upstream.Sending
	clearedIn *upstream.Term
}

// Transaction returns the transaction that the next request joins, or nil.
func (q *Queue) Transaction() *Transaction { return q.open }

// Begin opens a transaction at a MULTI. It is whole if its EXEC has arrived, and ordinary accepts
// MULTI and every command up to there.
func (q *Queue) Begin(multi *Request, ordinary func(*Request) bool) *Transaction {
	t := &Transaction{begin: multi, access: command.Inspect}
	for r := multi; r != nil && ordinary(r); r = r.next {
		t.runsScripts = t.runsScripts || r.Op.RunsScript()
		t.careless = t.careless || r.Careless
		t.repliesAtLength = t.repliesAtLength || !r.smallReply
		t.changes = t.changes || r.changesOrPublishes()
		t.acts = t.acts || r.Access == command.Act
		t.largest = max(t.largest, len(r.raw))
		if r.next != nil && r.next.Op == command.Exec {
			t.whole = true
			break
		}
	}
	q.open, multi.txn, multi.Exclusive = t, t, !t.whole
	return t
}

// Reopen is Begin for an interactive transaction that another process has begun. It may do anything.
func (q *Queue) Reopen() {
	q.open = &Transaction{access: command.Write, changes: true}
	q.open.keys.AddAll()
}

// Join makes a request part of the open transaction, unless Redis would run it at once.
func (q *Queue) Join(r *Request) {
	t := q.open
	switch r.Op {
	case command.Reset, command.Quit, command.Intruder:
		return
	case command.Exec:
		r.Access = t.access
		r.Keys.Merge(&t.keys)
		fallthrough
	case command.Discard:
		t.end, r.Exclusive = r, !t.whole
		if t.whole {
			q.open = nil
		}
	default:
		// CLIENT TRACKING with REDIRECT has to wait for a second link.
		r.Exclusive = r.Op == command.ClientTracking
		t.access, t.changes = min(t.access, r.Access), t.changes || r.changesOrPublishes()
		if r.Access != command.Act {
			t.keys.Merge(&r.Keys)
		}
	}
	r.txn = t
}

// EndTransaction closes the open transaction.
func (q *Queue) EndTransaction() { q.open = nil }

// Whole reports whether the transaction travels in one piece.
func (t *Transaction) Whole() bool { return t.whole }

// Careless reports whether the node may answer a whole transaction with too many or too few frames.
func (t *Transaction) Careless() bool { return t.careless }

// LargestCommand returns the size of a whole transaction's largest command.
func (t *Transaction) LargestCommand() int { return t.largest }

// BeginsWith reports whether r is the transaction's MULTI.
func (t *Transaction) BeginsWith(r *Request) bool { return r == t.begin }

// End returns the transaction's EXEC or DISCARD, or nil if that has yet to come.
func (t *Transaction) End() *Request { return t.end }

// Restart is for when the transaction goes to a node anew.
func (t *Transaction) Restart() { t.refused = false }

// NoteRefusal records that the node would not queue a command because it is not the master.
func (t *Transaction) NoteRefusal() { t.refused = true }

// Void records that MULTI itself failed.
func (t *Transaction) Void() { t.void = true }

// StayOpen records that DISCARD failed, so that the transaction goes on.
func (t *Transaction) StayOpen() { t.end = nil }

// Doom settles that the transaction will not run, and what EXEC then replies.
func (t *Transaction) Doom(execReply resp.Value) { t.doom = execReply }

// Doomed returns the reply that Doom was given, or nil.
func (t *Transaction) Doomed() resp.Value { return t.doom }

// AbortedByRefusal reports whether EXEC's error proves that nothing ran, for a cause that passes.
// waitedOut says which refusals do.
func (t *Transaction) AbortedByRefusal(execReply resp.Value, waitedOut func(resp.Value) bool) bool {
	if !execReply.HasCode("EXECABORT") || t.void {
		return false
	}
	_, cause, _ := bytes.Cut(execReply, []byte("because of: "))
	return t.refused || waitedOut(append([]byte{byte(resp.Error)}, cause...))
}

// RevealsMembers reports whether the client may see the replies to MULTI and the queued commands.
func (t *Transaction) RevealsMembers() bool {
	return !t.whole || t.doom != nil || t.end != nil && t.end.state == Answered
}

// MemberReply returns what Redis says to a member that it accepts.
func (t *Transaction) MemberReply(r *Request) resp.Value {
	if r == t.begin {
		return reply.OK
	}
	return reply.Queued
}

// EndWithheld reports whether the reply to a whole transaction's EXEC is being withheld.
func (t *Transaction) EndWithheld() bool { return t.whole && t.end != nil && t.end.state == Withheld }
