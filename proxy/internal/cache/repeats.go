package cache

import "time"

const (
	repeatSlots = 1 << 15
	countBits   = 3
	maxCount    = 1<<countBits - 1
)

// repeats counts how often each read has come lately, in fixed space. A read that finds another in its
// slot takes the slot over, so one that never comes again is never counted twice.
type repeats struct {
	// A slot has the rest of a hash above its count.
	slots [repeatSlots]uint32
	since time.Time
}

func (r *repeats) count(hash uint64) uint32 {
	slot, fingerprint := &r.slots[hash%repeatSlots], uint32(hash>>32)&^maxCount
	switch {
	case *slot&^maxCount != fingerprint:
		*slot = fingerprint | 1
	case *slot&maxCount < maxCount:
		*slot++
	}
	return *slot & maxCount
}

func (r *repeats) tick(now time.Time) {
	if now.Sub(r.since) >= MaxLife {
		clear(r.slots[:])
		r.since = now
	}
}
