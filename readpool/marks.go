package readpool

import (
	"hash/maphash"
	"math"
	"slices"
	"sync/atomic"
)

var seed = maphash.MakeSeed()

// slot is a key's place in the table of marks. Keys that share one only cost reads on the master.
type slot = uint16

// Keys is the set of keys that a command touches, by hash. The zero value is empty.
type Keys struct {
	slots []slot
	all   bool
}

// Add adds one key.
func (k *Keys) Add(key []byte) { k.slots = append(k.slots, slot(maphash.Bytes(seed, key))) }

// AddAll adds every key, for a command whose keys are not known.
func (k *Keys) AddAll() { k.all = true }

// Merge adds the keys of another set.
func (k *Keys) Merge(other *Keys) {
	k.slots, k.all = append(k.slots, other.slots...), k.all || other.all
}

// Clear empties the set, and keeps its memory unless that is much.
func (k *Keys) Clear() {
	const keep = 64
	if k.slots, k.all = k.slots[:0], false; cap(k.slots) > keep {
		k.slots = nil
	}
}

// Overlaps reports whether the sets may have a key in common.
func (k *Keys) Overlaps(other *Keys) bool {
	// Comparing large sets pair by pair is not worth its time.
	const maxPairs = 4096
	if k.all || other.all || len(k.slots)*len(other.slots) > maxPairs {
		return (k.all || len(k.slots) > 0) && (other.all || len(other.slots) > 0)
	}
	return slices.ContainsFunc(k.slots, func(s slot) bool { return slices.Contains(other.slots, s) })
}

// Digest returns a summary in which sets that overlap have a bit in common.
func (k *Keys) Digest() uint64 {
	if k.all {
		return math.MaxUint64
	}
	var digest uint64
	for _, s := range k.slots {
		digest |= 1 << (s % 64)
	}
	return digest
}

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
	for _, s := range keys.slots {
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
	for _, s := range keys.slots {
		p.marks.bySlot[s].settle(ticket)
	}
}

// Needs returns the ticket that a replica must cover to have every marked write to the keys.
func (p *Pool) Needs(keys *Keys) Ticket {
	if keys.all {
		return p.marks.anyKey.needs()
	}
	need := p.marks.everyKey.needs()
	for _, s := range keys.slots {
		need = max(need, p.marks.bySlot[s].needs())
	}
	return need
}
