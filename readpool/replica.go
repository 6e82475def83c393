package readpool

import (
	"slices"
	"time"
)

// ejection is how long a replica stays out after a failure, so that one which answers probes but
// fails reads is not tried again at every report.
const ejection = 200 * time.Millisecond

// Replica is one replica process in a pool. Its fields are guarded by the pool's lock.
type Replica struct {
	local    bool
	admitted bool
	// covered is the newest reading that it has reached, and vouched the newest for which its
	// word counts as an acknowledgement.
	covered reading
	vouched Ticket
	// unlinkedAt is the ticket that was next when it was first seen without its master.
	unlinkedAt Ticket
	outUntil   time.Time
	// roundTrips are the last few, of which the least counts: one slow answer is noise.
	roundTrips [3]time.Duration
}

// Report is what a replica says of itself.
type Report struct {
	// Asked is when it was asked, and Next the pool's next ticket just before.
	Asked     time.Time
	Next      Ticket
	RoundTrip time.Duration

	Position Position
	// Following is true of a replica that is not in the middle of a full sync.
	Following bool
	LinkUp    bool
	// Hidden replicas serve no reads. Only Promotable ones acknowledge writes.
	Hidden     bool
	Promotable bool
}

// ObserveReplica records a report. It returns whether the replica has yet to reach the master's
// newest known offset, so that asking again soon is worthwhile.
func (p *Pool) ObserveReplica(r *Replica, report Report) (behind bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	defer p.rank()
	copy(r.roundTrips[1:], r.roundTrips[:])
	r.roundTrips[0] = report.RoundTrip
	if !report.Following || report.Position.History != p.history.id {
		r.admitted, r.covered = false, reading{}
		return false
	}
	if reached := p.history.reached(report.Position.Offset, report.Next); reached.ticket > r.covered.ticket {
		r.covered = reached
	}
	if !report.LinkUp {
		p.observeUnlinked(r)
		return false
	}
	r.unlinkedAt = 0
	r.admitted = !report.Hidden && report.Asked.After(r.outUntil)
	if report.Promotable {
		r.vouched = r.covered.ticket
		p.acknowledge()
	}
	return r.covered.ticket < p.history.newest().ticket
}

// observeUnlinked keeps a replica that has lost its master for as long as the master is silent to
// us too. Once the master has answered, the fault is the replica's.
func (p *Pool) observeUnlinked(r *Replica) {
	if r.unlinkedAt == 0 {
		r.unlinkedAt = p.Next()
	}
	if p.history.newest().ticket >= r.unlinkedAt {
		r.admitted = false
	}
}

// Eject takes a replica out after a failure. A later report can admit it again.
func (p *Pool) Eject(r *Replica, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r.admitted, r.outUntil = false, now.Add(ejection)
	p.rank()
}

// Lag returns for how long the master has been known to be ahead of a replica. known is false if
// the replica has reached none of its offsets.
func (p *Pool) Lag(r *Replica, now time.Time) (lag time.Duration, known bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if r.covered.ticket == 0 || r.covered.ticket == p.history.newest().ticket {
		return 0, r.covered.ticket != 0
	}
	return now.Sub(p.history.after(r.covered.ticket).began), true
}

// FreshAsOf returns a time up to which a replica is known to have all that the master had done, or zero.
func (p *Pool) FreshAsOf(r *Replica) time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	return r.covered.began
}

func (r *Replica) roundTrip() time.Duration { return slices.Min(r.roundTrips[:]) }
