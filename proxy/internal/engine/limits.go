package engine

import (
	"fmt"

	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

// tick enforces the bounds on time and memory.
func (w *worker) tick() {
	var total int64
	var largest *client
	for _, s := range w.services {
		s.tick()
		for _, c := range s.clients {
			c.enforceTimeouts()
			if total += int64(c.buffered()); largest == nil || c.buffered() > largest.buffered() {
				largest = c
			}
		}
	}
	// These point into buffers that may be large, and done with.
	w.args, w.keys = nil, nil
	w.spare.tidy()
	w.buffered.Store(total)
	if largest != nil {
		w.enforceMemory(largest)
	}
}

// enforceMemory leaves the closing to the loops that hold more than their share.
func (w *worker) enforceMemory(largest *client) {
	limit := int64(w.limits.MaxMemory)
	if w.engine.buffered() > limit && w.buffered.Load() > limit/int64(len(w.engine.workers)) {
		largest.expel(traffic.Memory, fmt.Sprintf("the proxy's buffers exceed max_memory (%d bytes), and this client holds most", limit))
		w.nextTick = w.loop.Now
	}
}

func (e *Engine) buffered() (total int64) {
	for _, w := range e.workers {
		total += w.buffered.Load()
	}
	return total
}

// accountFor brings the next tick forward when buffers may have grown much since the last.
func (w *worker) accountFor(bytes int) {
	const ticksPerLimit = 16
	if w.received += bytes; int64(w.received) > int64(w.limits.MaxMemory)/ticksPerLimit {
		w.received, w.nextTick = 0, w.loop.Now
	}
}

func (c *client) pendingInput() int {
	size := c.in.len() + c.queuedBytes
	if c.txn != nil {
		size += len(c.txn.replay)
	}
	return size
}

func (c *client) buffered() int { return c.pendingInput() + c.storedBytes + c.out.size }

func (c *client) enforceTimeouts() {
	limits, now := c.worker.limits, c.worker.loop.Now
	stalled := c.out.size > 0 && (c.paused() || c.closing)
	idle := limits.IdleTimeout > 0 && c.head == nil && c.out.size == 0 && !c.listens()
	switch {
	case stalled && now.Sub(c.lastWritten) > limits.StalledClientTimeout:
		c.expel(traffic.Stalled, "the client has not read its replies for stalled_client_timeout")
	case idle && now.Sub(c.lastRead) > limits.IdleTimeout && now.Sub(c.lastWritten) > limits.IdleTimeout:
		c.service.counters.Closed[traffic.Idle]++
		c.close()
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
	c.close()
}
