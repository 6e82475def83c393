package readpool

import (
	"math"
	"sync/atomic"
)

// mark remembers the writes to some keys.
type mark struct {
	inFlight atomic.Int64
	// ticket covers every write that is no longer in flight.
	ticket atomic.Uint64
}

func (m *mark) settle(ticket Ticket) {
	for old := m.ticket.Load(); old < uint64(ticket) && !m.ticket.CompareAndSwap(old, uint64(ticket)); {
		old = m.ticket.Load()
	}
	m.inFlight.Add(-1)
}

func (m *mark) needs() Ticket {
	if m.inFlight.Load() > 0 {
		return Unreachable
	}
	return Ticket(m.ticket.Load())
}

type marks struct {
	// anyKey is marked by every write, and everyKey by writes whose keys are not known.
	anyKey, everyKey mark
	bySlot           [math.MaxUint16 + 1]mark
}

// Mark keeps reads of the keys off the replicas. It is called before a write to them is sent.
func (p *Pool) Mark(keys *Keys) {
	p.marks.anyKey.inFlight.Add(1)
	if keys.all {
		p.marks.everyKey.inFlight.Add(1)
		return
	}
	for _, s := range keys.slots() {
		p.marks.bySlot[s].inFlight.Add(1)
	}
}

// Settle follows each Mark once the write is over. Replicas may serve its keys again when they
// cover the next ticket.
func (p *Pool) Settle(keys *Keys) {
	ticket := p.Next()
	p.marks.anyKey.settle(ticket)
	if keys.all {
		p.marks.everyKey.settle(ticket)
		return
	}
	for _, s := range keys.slots() {
		p.marks.bySlot[s].settle(ticket)
	}
}

// Needs returns the ticket that a replica must cover to have every marked write to the keys.
func (p *Pool) Needs(keys *Keys) Ticket {
	if keys.all {
		return p.marks.anyKey.needs()
	}
	need := p.marks.everyKey.needs()
	for _, s := range keys.slots() {
		need = max(need, p.marks.bySlot[s].needs())
	}
	return need
}
