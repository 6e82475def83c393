package engine

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"unsafe"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

const (
	// argumentSize is what splitting a command costs for each argument.
	argumentSize = int64(unsafe.Sizeof([]byte{}))
	// ticksPerLimit is how often max_memory is looked at while buffers grow by that much.
	ticksPerLimit = 16
)

var errTooManyToSplit = errors.New("the command has too many arguments to fit in max_memory")

// memoryWatch keeps one loop's buffers within its share of max_memory.
type memoryWatch struct {
	worker *worker
	// total is what the loop's clients and links took up at the last tick. Other loops read it.
	total atomic.Int64
	// buffering are the clients that may have something buffered, so that idle ones cost a tick nothing.
	buffering []*client
	// These are by how much each kind of input may have grown the buffers since the last tick.
	fromClients, fromLinks int
	// postponed are the clients whose input waits for a tick.
	postponed []*client
}

func (e *Engine) buffered() (total int64) {
	for _, w := range e.workers {
		total += w.memory.total.Load()
	}
	return total
}

func (m *memoryWatch) limit() int64 { return int64(m.worker.limits.MaxMemory) }

func (m *memoryWatch) share() int64 { return m.limit() / int64(len(m.worker.engine.workers)) }

func (m *memoryWatch) canSplit(command []byte) bool {
	return int64(resp.CountArguments(command))*argumentSize <= m.share()
}

// watch is called whenever a client may be about to buffer something.
func (m *memoryWatch) watch(c *client) {
	if !c.listed.buffering {
		c.listed.buffering = true
		m.buffering = append(m.buffering, c)
	}
}

func (m *memoryWatch) clientInputGrew(bytes int) { m.account(&m.fromClients, bytes) }

func (m *memoryWatch) linkInputGrew(bytes int) { m.account(&m.fromLinks, bytes) }

// account brings the next tick forward when buffers may have grown much since the last.
func (m *memoryWatch) account(grown *int, bytes int) {
	*grown += bytes
	if m.overdrawn(*grown) {
		m.worker.nextTick = m.worker.loop.Now
	}
}

func (m *memoryWatch) overdrawn(grown int) bool { return int64(grown) > m.limit()/ticksPerLimit }

// postponeIfOverdrawn leaves a client's input in its socket until the limit has been looked at. What
// links bring does not count here, because in a flood of messages they come first in every turn.
func (m *memoryWatch) postponeIfOverdrawn(c *client) (postponed bool) {
	if !m.overdrawn(m.fromClients) {
		return false
	}
	if !c.listed.postponed {
		c.listed.postponed = true
		m.postponed = append(m.postponed, c)
		c.conn.SetReading(false)
	}
	return true
}

// readPostponed goes by who has waited longest. The poller would name the same clients first in every turn.
func (m *memoryWatch) readPostponed() {
	for len(m.postponed) > 0 && !m.overdrawn(m.fromClients) {
		c := m.postponed[0]
		m.postponed[0], m.postponed = nil, m.postponed[1:]
		c.listed.postponed = false
		if !c.closed {
			c.intake.read()
		}
	}
}

func (m *memoryWatch) closeStalledClients() {
	for _, c := range m.buffering {
		stalled := c.out.Len() > 0 && (c.paused() || c.closing)
		if stalled && m.worker.loop.Now.Sub(c.peer.lastWritten) > m.worker.limits.StalledClientTimeout {
			c.expel(traffic.Stalled, "the client has not read its replies for stalled_client_timeout")
		}
	}
}

// enforceLimit closes the clients that buffer most, until the rest fits.
func (m *memoryWatch) enforceLimit() {
	m.measure()
	if !m.exceeded() {
		return
	}
	sizes := m.sizesByClient()
	cause := fmt.Sprintf("the proxy's buffers exceed max_memory (%d bytes), and this client holds most", m.limit())
	for _, c := range slices.SortedFunc(maps.Keys(sizes), func(a, b *client) int { return cmp.Compare(sizes[b], sizes[a]) }) {
		if !m.exceeded() {
			return
		}
		m.total.Add(-int64(sizes[c]))
		// One that is closed already has only a reply that its link is about to drop.
		if !c.closed {
			c.expel(traffic.Memory, cause)
		}
	}
}

func (m *memoryWatch) measure() {
	var total int
	m.buffering = slices.DeleteFunc(m.buffering, func(c *client) bool {
		c.listed.buffering = !c.closed && c.buffered() > 0
		if c.listed.buffering {
			total += c.buffered()
		}
		return !c.listed.buffering
	})
	for _, s := range m.worker.services {
		for l := range s.links.Links() {
			for _, size := range l.Buffers() {
				total += size
			}
		}
	}
	m.total.Store(int64(total))
	m.fromClients, m.fromLinks = 0, 0
}

// exceeded leaves the closing to the loops that take more than their share.
func (m *memoryWatch) exceeded() bool {
	return m.worker.engine.buffered() > m.limit() && m.total.Load() > m.share()
}

func (m *memoryWatch) sizesByClient() map[*client]int {
	sizes := map[*client]int{}
	for _, c := range m.buffering {
		sizes[c] = c.buffered()
	}
	for _, s := range m.worker.services {
		for l := range s.links.Links() {
			for caller, size := range l.Buffers() {
				if recipient, ok := caller.(*receiver); ok && size > 0 {
					sizes[recipient.client] += size
				}
			}
		}
	}
	return sizes
}
