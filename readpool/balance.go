package readpool

import (
	"slices"
	"time"
)

const (
	// runLength is how many reads in a row go to one node, so that they travel in one write.
	runLength = 32

	// A replica is slow if it takes slowFactor times as long as the fastest, and slowMargin more.
	slowFactor = 3
	slowMargin = 2 * time.Millisecond
)

// candidate is a node that may serve reads. The master is the one without a replica.
type candidate struct {
	replica    *Replica
	covered    Ticket
	freshUntil time.Time
	slow       bool
}

func (c *candidate) serves(need Ticket, now time.Time) bool {
	return c.replica != nil && c.covered >= need && now.Before(c.freshUntil)
}

// ranking is the candidates in our zone, then all the others. It is never changed once published.
type ranking [2][]candidate

func (p *Pool) rank() {
	var tiers ranking
	fastest := p.fastestRoundTrip()
	add := func(local bool, c candidate) {
		if local {
			tiers[0] = append(tiers[0], c)
		} else {
			tiers[1] = append(tiers[1], c)
		}
	}
	for _, r := range p.replicas {
		if r.admitted && r.covered.ticket > 0 {
			slow := r.roundTrip() > slowFactor*fastest+slowMargin
			add(r.local, candidate{replica: r, covered: r.covered.ticket, freshUntil: p.freshUntil(r), slow: slow})
		}
	}
	if p.options.IncludeMaster {
		add(p.options.MasterIsLocal, candidate{})
	}
	p.ranking.Store(&tiers)
}

// fastestRoundTrip ignores replicas that lag, as they are no alternative to a slow one.
func (p *Pool) fastestRoundTrip() time.Duration {
	fastest := time.Hour
	for _, r := range p.replicas {
		if r.admitted && p.history.newest().began.Before(p.freshUntil(r)) {
			fastest = min(fastest, r.roundTrip())
		}
	}
	return fastest
}

func (p *Pool) freshUntil(r *Replica) time.Time {
	until := r.covered.began.Add(p.options.MaxLag)
	if !p.silentSince.IsZero() && p.silentSince.Before(until) {
		return until.Add(p.options.Grace)
	}
	return until
}

// Pick chooses the node for a read that needs the given ticket. turn counts the caller's reads,
// and allowed, unless nil, rules replicas out. A nil replica with found set is the master's turn.
func (p *Pool) Pick(need Ticket, now time.Time, turn uint, allowed func(*Replica) bool) (replica *Replica, found bool) {
	return p.pick(need, now, turn, allowed, true)
}

// PickReplica is Pick for when the master cannot take its turn. It returns nil if no replica can.
func (p *Pool) PickReplica(need Ticket, now time.Time, turn uint, allowed func(*Replica) bool) *Replica {
	replica, _ := p.pick(need, now, turn, allowed, false)
	return replica
}

func (p *Pool) pick(need Ticket, now time.Time, turn uint, allowed func(*Replica) bool, master bool) (*Replica, bool) {
	var buffer [8]*Replica
	for _, tier := range p.ranking.Load() {
		able := buffer[:0]
		for i := range tier {
			c := &tier[i]
			if c.replica == nil && master || !c.slow && c.serves(need, now) && (allowed == nil || allowed(c.replica)) {
				able = append(able, c.replica)
			}
		}
		if len(able) > 0 {
			return able[turn/runLength%uint(len(able))], true
		}
	}
	return nil, false
}

// Serving reports whether a replica is in the pool: admitted and fresh, though perhaps slow.
func (p *Pool) Serving(r *Replica, now time.Time) bool {
	tiers := p.ranking.Load()
	serving := func(c candidate) bool { return c.replica == r && c.serves(0, now) }
	return slices.ContainsFunc(tiers[0], serving) || slices.ContainsFunc(tiers[1], serving)
}
