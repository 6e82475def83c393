// Package moment keeps a point in time that goroutines can share without a lock.
package moment

import (
	"sync/atomic"
	"time"
)

// processStart lets a time keep the monotonic clock in one word.
var processStart = time.Now()

// Atomic is safe for concurrent use. The zero value is before all times.
type Atomic struct{ sinceStart atomic.Int64 }

// Set replaces the time.
func (m *Atomic) Set(t time.Time) { m.sinceStart.Store(int64(t.Sub(processStart))) }

// Within reports whether the time is less than span before now.
func (m *Atomic) Within(span time.Duration, now time.Time) bool {
	since := m.sinceStart.Load()
	return since != 0 && now.Sub(processStart)-time.Duration(since) < span
}
