package backend

import (
	cryptorand "crypto/rand"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/buffer"
)

const (
	// sharedLinkReserve is the one part in so many of max_links that private links leave to shared ones.
	sharedLinkReserve = 8
	// spareLinks is the number of links below which a client may have one that it could do without.
	spareLinks = 256
	// idleLinkLife is how long links outlast their last use.
	idleLinkLife = time.Minute
	// scarceLinkLife takes its place for private links while more than half of max_links are open.
	scarceLinkLife = time.Second
)

// Budget counts the links of all loops, and owns the goroutines that work for them. It is safe for
// concurrent use.
type Budget struct {
	open       atomic.Int64
	goroutines sync.WaitGroup
}

// Wait returns once no goroutine is left. All links must have been closed.
func (b *Budget) Wait() { b.goroutines.Wait() }

func (b *Budget) claim(most int) bool {
	if b.open.Add(1) <= int64(most) {
		return true
	}
	b.release()
	return false
}

func (b *Budget) release() { b.open.Add(-1) }

// Loop is what the links of all masters share within one event loop.
type Loop struct {
	Events  *eventloop.Loop
	Buffers *buffer.Pool
	// Scratch is the space into which links are read.
	Scratch  []byte
	Budget   *Budget
	MaxLinks int
	Log      *slog.Logger

	// toFlush are the links with output that was queued in this turn.
	toFlush []*Link
	// crowded are the shared links on which clients wait behind each other.
	crowded  []*jam
	nextLook time.Time
	nonces   *rand.ChaCha8
}

// nonce returns a number that no client can predict, even from all the earlier ones.
func (lp *Loop) nonce() uint64 {
	if lp.nonces == nil {
		var seed [32]byte
		_, _ = cryptorand.Read(seed[:]) // It never fails.
		lp.nonces = rand.NewChaCha8(seed)
	}
	return lp.nonces.Uint64()
}

// HasOutput reports whether Flush has anything to do.
func (lp *Loop) HasOutput() bool { return len(lp.toFlush) > 0 }

// Flush writes what was queued on links in this turn.
func (lp *Loop) Flush() {
	for i := 0; i < len(lp.toFlush); i++ { //nolint:intrange // The list may grow.
		lp.toFlush[i].flush()
	}
	clear(lp.toFlush)
	lp.toFlush = lp.toFlush[:0]
}

func (lp *Loop) maxPrivateLinks() int { return lp.MaxLinks - lp.MaxLinks/sharedLinkReserve }

func (lp *Loop) hasLinksToSpare() bool {
	return lp.Budget.open.Load() < int64(min(spareLinks, lp.MaxLinks/2))
}

// idleLife is short while links are scarce, because other loops and masters cannot close this one's.
func (lp *Loop) idleLife() time.Duration {
	if lp.Budget.open.Load() > int64(lp.MaxLinks/2) {
		return scarceLinkLife
	}
	return idleLinkLife
}
