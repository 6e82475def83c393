package pipeline

import (
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// Replayable reports whether the request begins something that changes data or publishes, and that
// may be sent again if it provably did not: a command, a whole transaction, or an interactive one's EXEC.
func (r *Request) Replayable() bool {
	switch t := r.txn; {
	case t == nil:
		usual := r.Op == command.Plain || r.Op.RunsScript() || r.Op == command.FunctionChange
		return usual && r.changesOrPublishes()
	case t.whole:
		return r == t.begin && t.changes
	default:
		return r.Op == command.Exec && t.changes
	}
}

func (r *Request) changesOrPublishes() bool {
	return r.Access == command.Write || r.Access == command.Act && r.Spec.Has(command.Publishes)
}

// Sending returns how the request last went to a master. A transaction's requests share that.
func (r *Request) Sending() *upstream.Sending {
	if r.txn != nil {
		return &r.txn.sending
	}
	return &r.sending
}

// MayHideEffects reports whether the request can do something on a master that is not replicated.
func (r *Request) MayHideEffects() bool {
	if t := r.txn; t != nil {
		return !t.whole || t.careless || t.acts
	}
	return r.Careless
}

// Clear is Refuse for a write that the term's master was proven to lack.
func (q *Queue) Clear(r *Request, term *upstream.Term) {
	q.Refuse(r, nil)
	r.Failures().Replays++
	if r.txn != nil {
		r.txn.clearedIn = term
	} else {
		r.rarities().clearedIn = term
	}
}

// ClearedIn returns the term that Clear was last given. It must have been called.
func (r *Request) ClearedIn() *upstream.Term {
	if r.txn != nil {
		return r.txn.clearedIn
	}
	return r.rare.clearedIn
}
