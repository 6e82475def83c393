package upstream

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

const (
	// idleReading is the longest time between readings of the master's offset.
	idleReading = 100 * time.Millisecond
	// Writes bring a reading forward, but in the long run to one per writeReading: each costs every
	// node an INFO. A burst of writeBurst lets a lone write be seen to replicate at once.
	writeReading = 20 * time.Millisecond
	writeBurst   = 8
)

// pacer decides when a term's next reading is due.
type pacer struct {
	pool           *readpool.Pool
	urged, written chan struct{}
	// writtenFor is the last ticket for which written was signalled, and awaited the last that a
	// client waits for.
	writtenFor, awaited atomic.Uint64
	// budget is when writes may next cause a reading. Each that they cause moves it on by writeReading.
	budget time.Time
}

// Await asks for the replicas' progress on a ticket to be found out as fast as can be.
func (p *pacer) Await(ticket readpool.Ticket) {
	if uint64(ticket) > p.awaited.Load() {
		p.awaited.Store(uint64(ticket))
		wait.Wake(p.urged)
	}
}

// Written asks for a reading soon, so that the keys of a write return to the replicas.
func (p *pacer) Written() {
	if next := uint64(p.pool.Next()); next != p.writtenFor.Load() {
		p.writtenFor.Store(next)
		wait.Wake(p.written)
	}
}

// rest waits until the next reading is due, which is after interval at the latest.
func (p *pacer) rest(ctx context.Context, interval time.Duration) {
	timer := time.NewTimer(interval)
	defer timer.Stop()
	for written := p.written; ; written = nil {
		select {
		case <-written:
			now := time.Now()
			if floor := now.Add(-writeBurst * writeReading); p.budget.Before(floor) {
				p.budget = floor
			}
			p.budget = p.budget.Add(writeReading)
			timer.Reset(min(p.budget.Sub(now), interval))
			continue
		case <-p.urged:
		case <-timer.C:
		case <-ctx.Done():
		}
		return
	}
}

// probeInterval leaves a replica several chances to show that it is within max_lag.
func (u *Upstream) probeInterval() time.Duration {
	const probesPerLag = 5
	return max(min(idleReading, u.Route().Settings.MaxLag/probesPerLag), time.Millisecond)
}
