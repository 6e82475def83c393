package engine

import (
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/monitor"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// shared is what the services of one master have in common across the loops.
type shared struct {
	upstream *upstream.Upstream
	// services has one for each loop.
	services []*service
	removed  atomic.Bool
	// refused counts the clients beyond max_clients.
	refused atomic.Uint64
	// detachedListeners counts the subscribers that have yet to get a new link.
	detachedListeners atomic.Int64
	subscriptions     pendingSubscriptions
	// announced is when a client was last told that a key has changed.
	announced moment
	// reads has those that the master does not see, while a client monitors.
	reads monitor.Log
}

// processStart lets a moment keep the monotonic clock in one word.
var processStart = time.Now()

// moment is a time that is safe for concurrent use. The zero value is before all others.
type moment struct{ sinceStart atomic.Int64 }

func (m *moment) set(t time.Time) { m.sinceStart.Store(int64(t.Sub(processStart))) }

func (m *moment) after(t time.Time) bool {
	since := m.sinceStart.Load()
	return since != 0 && since > int64(t.Sub(processStart))
}
