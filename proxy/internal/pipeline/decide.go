package pipeline

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// Verdict is what becomes of a request after one of its client's has failed.
type Verdict uint8

// The verdicts.
const (
	// Leave: the request keeps its reply, or goes on waiting to be sent.
	Leave Verdict = iota
	// Resend: it is sent again, in its place.
	Resend
	// CallUncertain: it may have been executed, so it is answered with an error.
	CallUncertain
	// PassRefusal: a later request has taken effect, so the client gets the node's own refusal.
	PassRefusal
	// CallOvertaken: the same, but no node's words were kept.
	CallOvertaken
	// ShowMember: its transaction has had its one try, so the member gets the reply that it had or
	// would have had.
	ShowMember
)

// Decide returns a verdict for each of a client's requests, oldest first. None may be on a link.
// It changes nothing. Under its verdicts no write runs twice, writes take effect in the client's
// order, and every read sees exactly the writes that the client sent before it.
func Decide(requests []*Request) []Verdict {
	verdicts := make([]Verdict, len(requests))
	decideFailures(requests, verdicts)
	repeatEarlyReads(requests, verdicts)
	decideMembers(requests, verdicts)
	return verdicts
}

// decideFailures goes backwards, because a request cannot be repeated after a later one took effect.
func decideFailures(requests []*Request, verdicts []Verdict) {
	var later laterEffects
	for i, r := range slices.Backward(requests) {
		if r.IsMember() {
			continue
		}
		if r.state == Refused || r.state == Lost {
			verdicts[i] = decideFailure(r, later.overtake(r))
		}
		if !r.Repeatable() && (verdicts[i] == CallUncertain || r.mayHaveRun()) {
			later.add(r)
		}
	}
}

func decideFailure(r *Request, overtaken bool) Verdict {
	switch {
	case r.state == Lost && !r.Repeatable() && !r.Reissuable:
		return CallUncertain
	case overtaken && r.reply != nil:
		return PassRefusal
	case overtaken:
		return CallOvertaken
	default:
		return Resend
	}
}

// mayHaveRun reports whether a node has answered the request, or it was called uncertain earlier.
func (r *Request) mayHaveRun() bool {
	return r.state >= Withheld && (r.route != traffic.Local || r.Reply().HasCode("UNCERTAIN"))
}

// laterEffects sums up the requests behind the one in hand that took effect, or may have.
type laterEffects struct {
	some    bool
	written readpool.Keys
}

func (e *laterEffects) add(r *Request) {
	e.some = true
	if r.Access == command.Write {
		e.written.Merge(&r.Keys)
	}
}

// overtake reports whether running the request now would show that it ran out of order.
func (e *laterEffects) overtake(r *Request) bool {
	return e.some && (!r.Repeatable() || r.Keys.Overlaps(&e.written))
}

// repeatEarlyReads takes back the reads that were answered although a write before them has yet to run.
func repeatEarlyReads(requests []*Request, verdicts []Verdict) {
	var writePending bool
	for i, r := range requests {
		answeredByNode := verdicts[i] == Leave && r.route != traffic.Local
		switch {
		case r.IsMember():
		case r.state == Queued || verdicts[i] == Resend:
			writePending = writePending || !r.Repeatable()
		case writePending && r.Repeatable() && answeredByNode:
			verdicts[i] = Resend
		}
	}
}

// decideMembers makes a transaction's requests share the fate of its EXEC.
func decideMembers(requests []*Request, verdicts []Verdict) {
	var endRunsLater bool
	for i, r := range slices.Backward(requests) {
		switch t := r.txn; {
		case t == nil:
		case r == t.end:
			endRunsLater = r.state == Queued || verdicts[i] == Resend
		case t.doom != nil && r.state == Answered:
		case t.end == nil || endRunsLater:
			verdicts[i] = Resend
		default:
			verdicts[i] = ShowMember
		}
	}
}
