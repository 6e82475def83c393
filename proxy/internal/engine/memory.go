package engine

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"unsafe"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

const (
	requestSize = int(unsafe.Sizeof(request{}))
	// argumentSize is what splitting a command costs for each argument.
	argumentSize = int64(unsafe.Sizeof([]byte{}))
	// ticksPerLimit is how often max_memory is looked at while buffers grow by that much.
	ticksPerLimit = 16
)

var errTooManyToSplit = errors.New("the command has too many arguments to fit in max_memory")

func (w *worker) canSplit(command []byte) bool {
	return int64(resp.CountArguments(command))*argumentSize <= int64(w.limits.MaxMemory)/int64(len(w.engine.workers))
}

func (c *client) mayHold() {
	if !c.holding {
		c.holding = true
		c.worker.holders = append(c.worker.holders, c)
	}
}

// buffered is the memory that the client takes up beyond an idle one.
func (c *client) buffered() int {
	return c.pendingInput() - c.in.len() + c.in.held() + c.queued*requestSize + c.storedBytes + c.out.held()
}

// buffered is what the link holds for its reader, or is about to. A shared link's output is no one
// client's doing, and has twice maxBacklog as its bound.
func (l *link) buffered() int {
	size := max(l.in.held(), l.framer.Wanted())
	if l.owner != nil {
		size += l.out.held()
	}
	return size
}

func (e *Engine) buffered() (total int64) {
	for _, w := range e.workers {
		total += w.buffered.Load()
	}
	return total
}

// accountFor brings the next tick forward when buffers may have grown much since the last.
func (w *worker) accountFor(grown *int, bytes int) {
	if *grown += bytes; w.overdrawn(*grown) {
		w.nextTick = w.loop.Now
	}
}

func (w *worker) overdrawn(grown int) bool {
	return int64(grown) > int64(w.limits.MaxMemory)/ticksPerLimit
}

// postponeReading leaves the input in the socket until the limit has been looked at.
func (c *client) postponeReading() {
	if !c.postponed {
		c.postponed = true
		c.worker.postponed = append(c.worker.postponed, c)
		c.conn.SetReading(false)
	}
}

// readPostponed goes by who has waited longest. The poller would name the same clients first in every turn.
func (w *worker) readPostponed() {
	for len(w.postponed) > 0 && !w.overdrawn(w.fromClients) {
		c := w.postponed[0]
		w.postponed[0], w.postponed = nil, w.postponed[1:]
		if c.postponed = false; !c.closed {
			c.read()
		}
	}
}

// exceedsMemory leaves the closing to the loops that hold more than their share.
func (w *worker) exceedsMemory() bool {
	limit := int64(w.limits.MaxMemory)
	return w.engine.buffered() > limit && w.buffered.Load() > limit/int64(len(w.engine.workers))
}

// enforceMemory closes the clients that hold most, until the rest fits.
func (w *worker) enforceMemory() {
	held := w.holdings()
	cause := fmt.Sprintf("the proxy's buffers exceed max_memory (%d bytes), and this client holds most", w.limits.MaxMemory)
	for _, c := range slices.SortedFunc(maps.Keys(held), func(a, b *client) int { return cmp.Compare(held[b], held[a]) }) {
		if !w.exceedsMemory() {
			return
		}
		// One that is closed already holds only a reply that its link is about to drop.
		if w.buffered.Add(-int64(held[c])); !c.closed {
			c.expel(traffic.Memory, cause)
		}
	}
}

func (w *worker) holdings() map[*client]int {
	held := map[*client]int{}
	for _, c := range w.holders {
		held[c] = c.buffered()
	}
	for _, s := range w.services {
		for l := range s.links {
			if c := l.reader(); c != nil && l.buffered() > 0 {
				held[c] += l.buffered()
			}
		}
	}
	return held
}
