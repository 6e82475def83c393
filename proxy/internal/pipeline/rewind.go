package pipeline

import (
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// Refuse records that a request was certainly not executed. words is the node's refusal, or nil.
func (q *Queue) Refuse(r *Request, words resp.Value) {
	q.fail(r, Refused)
	if words != nil {
		q.Keep(r, words)
	}
}

// Lose records that a request got no reply that counts, and may have been executed.
func (q *Queue) Lose(r *Request) { q.fail(r, Lost) }

// fail decides nothing yet: what becomes of the request depends on the client's later ones.
func (q *Queue) fail(r *Request, state State) {
	q.DiscardReply(r)
	r.state, q.failed = state, true
}

// Halt stops sending until the next Rewind, though no request has failed yet.
func (q *Queue) Halt() { q.failed = true }

// Failed reports whether a request has failed since the last Rewind.
func (q *Queue) Failed() bool { return q.failed }

// Outcome is what a Rewind did, as far as the engine has to act on it.
type Outcome struct {
	// Resent and Uncertain count requests, leaving out the members of transactions.
	Resent, Uncertain uint64
	// ResentToMaster is true if the master failed one of those that are sent again.
	ResentToMaster bool
	// ResentBlocked is true if one of them is a blocking call.
	ResentBlocked bool
	// TransactionMoves is true if an interactive transaction must be queued anew on another link.
	TransactionMoves bool
	// TransactionEnded is true if the open transaction's EXEC was answered.
	TransactionEnded bool
}

// Rewind applies the verdicts of Decide, and lets sending go on. No request may be on a link.
func (q *Queue) Rewind() (outcome Outcome) {
	var requests []*Request
	for r := q.head; r != nil && r.Interpreted; r = r.next {
		requests = append(requests, r)
	}
	for i, verdict := range Decide(requests) {
		r := requests[i]
		wasSent := r.state != Queued
		q.apply(r, verdict, &outcome)
		if r.txn != nil && !r.txn.whole {
			q.noteInteractive(r, wasSent, &outcome)
		}
	}
	q.cursor, q.failed = q.head, false
	return outcome
}

func (q *Queue) apply(r *Request, verdict Verdict, outcome *Outcome) {
	switch verdict {
	case Leave:
	case Resend:
		q.requeue(r, outcome)
	case CallUncertain:
		q.Replace(r, reply.Uncertain)
		outcome.Uncertain++
	case CallOvertaken:
		q.Replace(r, reply.Overtaken)
		outcome.Uncertain++
	case PassRefusal:
		r.state, r.route = Answered, traffic.Local
	case ShowMember:
		if r.reply == nil {
			q.Replace(r, r.txn.MemberReply(r))
		}
		r.state = Answered
	}
}

func (q *Queue) requeue(r *Request, outcome *Outcome) {
	q.DiscardReply(r)
	if !r.IsMember() {
		outcome.Resent++
	}
	r.state = Queued
	outcome.ResentBlocked = outcome.ResentBlocked || r.MayBlock()
	outcome.ResentToMaster = outcome.ResentToMaster || r.route == traffic.ToMaster
}

func (q *Queue) noteInteractive(r *Request, wasSent bool, outcome *Outcome) {
	isEnd := r == r.txn.end
	switch {
	case r.state == Queued && (wasSent || isEnd):
		// The old link has a transaction that cannot succeed, or has forgotten the watched keys.
		outcome.TransactionMoves = true
	case isEnd && r.txn == q.open && r.txn.doom == nil:
		outcome.TransactionEnded = true
	}
}
