// Package readpool decides which node may serve a read. It opens no socket: the caller reports
// what the master and the replicas say of their replication, and asks.
//
// One mechanism serves every guarantee. Each reading of the master's offset has a [Ticket]. Whoever
// takes the next ticket after a write has executed knows that a replica which covers that ticket,
// by reaching its offset, has the write.
package readpool

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Ticket numbers the readings of the master's offset, from one.
type Ticket uint64

// Unreachable is the ticket that no replica ever covers.
const Unreachable Ticket = math.MaxUint64

// Position is a point in a replication history. Offsets compare only within one history.
type Position struct {
	History string
	Offset  int64
}

// Options are a pool's settings.
type Options struct {
	// MaxLag bounds the age of the newest master offset that a replica in the pool has reached.
	MaxLag time.Duration
	// Grace widens MaxLag while the master does not answer.
	Grace time.Duration
	// Acks is how many replicas must cover a ticket for it to be acknowledged.
	Acks int
	// IncludeMaster gives the master a share of the reads. MasterIsLocal says that it is in our zone.
	IncludeMaster bool
	MasterIsLocal bool
}

// Pool holds the replicas of one master process. It is safe for concurrent use, and the methods
// that commands pass through take no lock.
type Pool struct {
	marks        marks
	started      atomic.Uint64
	acknowledged atomic.Uint64
	ranking      atomic.Pointer[ranking]

	mu       sync.Mutex
	options  Options
	history  history
	replicas []*Replica
	// silentSince is when the oldest unanswered reading of the master began.
	silentSince time.Time
}

// New returns a pool without replicas.
func New(options Options) *Pool {
	p := &Pool{}
	p.Configure(options)
	return p
}

// Configure changes the settings.
func (p *Pool) Configure(options Options) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.options = options
	p.rank()
}

// Next returns the ticket of the next reading to begin.
func (p *Pool) Next() Ticket { return Ticket(p.started.Load() + 1) }

// Acknowledged returns the newest ticket that enough replicas have covered.
func (p *Pool) Acknowledged() Ticket { return Ticket(p.acknowledged.Load()) }

// BeginReading must be called before the master is asked for its offset, by one goroutine.
func (p *Pool) BeginReading(now time.Time) Ticket {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.silentSince.IsZero() {
		p.silentSince = now
		p.rank()
	}
	return Ticket(p.started.Add(1))
}

// ObserveMaster records the answer to the reading that began at the given time.
func (p *Pool) ObserveMaster(ticket Ticket, began time.Time, position Position) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.silentSince = time.Time{}
	if position.History != p.history.id {
		p.history = history{id: position.History}
		for _, r := range p.replicas {
			r.admitted, r.covered = false, reading{}
		}
	}
	p.history.add(reading{ticket: ticket, began: began, offset: position.Offset})
	p.rank()
}

// Add registers a replica process. It serves no read before a report has admitted it.
func (p *Pool) Add(local bool) *Replica {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := &Replica{local: local}
	p.replicas = append(p.replicas, r)
	return r
}

// Remove forgets a replica.
func (p *Pool) Remove(r *Replica) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.replicas = slices.DeleteFunc(p.replicas, func(other *Replica) bool { return other == r })
	r.admitted = false
	p.rank()
}

// acknowledge moves the acknowledged ticket up to the newest that enough replicas hold.
func (p *Pool) acknowledge() {
	if p.options.Acks == 0 || p.options.Acks > len(p.replicas) {
		return
	}
	held := make([]Ticket, len(p.replicas))
	for i, r := range p.replicas {
		held[i] = r.vouched
	}
	slices.Sort(held)
	p.acknowledged.Store(max(p.acknowledged.Load(), uint64(held[len(held)-p.options.Acks])))
}
