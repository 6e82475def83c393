package engine

import (
	"fmt"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

// idleSweeps is the least number of looks at every client within one idle_timeout.
const idleSweeps = 10

// tick enforces the bounds on time and memory.
func (w *worker) tick() {
	total := w.reviewHolders()
	for _, s := range w.services {
		s.tick()
		for l := range s.links {
			l.in.compact(&w.buffers)
			total += int64(l.buffered())
		}
	}
	if limit := w.limits.IdleTimeout; limit > 0 && w.loop.Now.Sub(w.sweptIdle) >= min(limit/idleSweeps, time.Second) {
		w.sweptIdle = w.loop.Now
		w.closeIdleClients()
	}
	// These point into buffers that may be large, and done with.
	w.args = nil
	w.spare.tidy()
	w.buffered.Store(total)
	if w.fromClients, w.fromLinks = 0, 0; w.exceedsMemory() {
		w.enforceMemory()
	}
}

func (c *client) pendingInput() int {
	size := c.in.len() + c.queuedBytes
	if c.txn != nil {
		size += len(c.txn.replay)
	}
	return size
}

// reviewHolders closes the stalled clients, and returns what the others have buffered.
func (w *worker) reviewHolders() (total int64) {
	for _, c := range w.holders {
		stalled := c.out.size > 0 && (c.paused() || c.closing)
		if stalled && w.loop.Now.Sub(c.lastWritten) > w.limits.StalledClientTimeout {
			c.expel(traffic.Stalled, "the client has not read its replies for stalled_client_timeout")
		}
	}
	w.holders = slices.DeleteFunc(w.holders, func(c *client) bool {
		if c.holding = !c.closed && c.buffered() > 0; c.holding {
			total += int64(c.buffered())
		}
		return !c.holding
	})
	return total
}

func (w *worker) closeIdleClients() {
	for _, s := range w.services {
		for _, c := range s.clients {
			idle := c.head == nil && c.out.size == 0 && !c.listens()
			if idle && w.loop.Now.Sub(later(c.lastRead, c.lastWritten)) > w.limits.IdleTimeout {
				s.counters.Closed[traffic.Idle]++
				c.close()
			}
		}
	}
}

func (c *client) outputLimit() (limit int, key string) {
	if c.subscribed() || c.monitoring {
		return int(c.worker.limits.MaxSubscriberOutput), "max_subscriber_output"
	}
	return int(c.worker.limits.MaxClientOutput), "max_client_output"
}

// paused reports whether the client has so much unread that it gets no more commands executed.
func (c *client) paused() bool {
	limit, _ := c.outputLimit()
	return c.out.size > min(pauseBytes, limit/2)
}

func (c *client) enforceSizes() {
	if limit, key := c.outputLimit(); c.out.size+c.storedBytes > limit {
		c.expel(traffic.Output, fmt.Sprintf("unread replies exceed %s (%d bytes)", key, limit))
	} else if limit := int(c.worker.limits.MaxClientInput); c.pendingInput() > limit {
		c.expel(traffic.Input, fmt.Sprintf("unanswered commands exceed max_client_input (%d bytes)", limit))
	}
}

// expel closes a client that has passed a limit. It is told why, unless the error could be taken
// for the reply to a command that may have been executed.
func (c *client) expel(limit traffic.Limit, cause string) {
	c.service.counters.Closed[limit]++
	c.worker.engine.log.Warn("closing a client", "client", c.addr, "cause", cause)
	if c.out.size == 0 && (c.head == nil || c.head == c.cursor && c.head.state == queued) {
		_, _ = c.conn.Write(errorReply("ERR " + cause))
	}
	// Requests that are on shared links would keep these until they are answered.
	for r := c.head; r != nil; r = r.next {
		r.raw, r.reply = nil, nil
	}
	c.close()
}
