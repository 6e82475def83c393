package engine

import (
	"fmt"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

const (
	// idleSweeps is the least number of looks at every client within one idle_timeout.
	idleSweeps = 10
	// pauseBytes of unread replies pause a client.
	pauseBytes = 1 << 20
)

func (w *worker) closeIdleClients() {
	now, limit := w.loop.Now, w.limits.IdleTimeout
	if limit <= 0 || now.Sub(w.sweptIdle) < min(limit/idleSweeps, time.Second) {
		return
	}
	w.sweptIdle = now
	for _, s := range w.services {
		for _, c := range s.clients {
			idle := c.queue.Head() == nil && c.out.Len() == 0 && !c.session.Listens()
			if idle && now.Sub(later(c.peer.lastRead, c.peer.lastWritten)) > limit {
				s.counters.Closed[traffic.Idle]++
				c.close()
			}
		}
	}
}

// pendingInput is the size of what the client has sent and has no answer to.
func (c *client) pendingInput() int {
	return c.intake.in.Len() + c.queue.CommandBytes() + c.session.Transaction().Size()
}

// buffered is the memory that the client takes up beyond an idle one.
func (c *client) buffered() int {
	commands := c.intake.in.Memory() + c.queue.CommandBytes() + c.session.Transaction().Size()
	return commands + c.queue.Len()*pipeline.RequestSize + c.queue.ReplyBytes() + c.out.Memory()
}

func (c *client) outputLimit() (limit int, key string) {
	if c.session.Subscribed() || c.session.Monitoring() {
		return int(c.worker.limits.MaxSubscriberOutput), "max_subscriber_output"
	}
	return int(c.worker.limits.MaxClientOutput), "max_client_output"
}

// paused reports whether the client has so much unread that it gets no more commands executed.
func (c *client) paused() bool {
	limit, _ := c.outputLimit()
	return c.out.Len() > min(pauseBytes, limit/2)
}

// mustWaitForReplies reports whether a request must wait until earlier replies have come or been read.
func (c *client) mustWaitForReplies(r *pipeline.Request) bool {
	return c.queue.WindowFull() || c.out.Len() > 0 && c.paused() || c.queue.ReplyBytes() > pauseBytes && r != c.queue.Head()
}

func (c *client) enforceSizes() {
	if limit, key := c.outputLimit(); c.out.Len()+c.queue.ReplyBytes() > limit {
		c.expel(traffic.Output, fmt.Sprintf("unread replies exceed %s (%d bytes)", key, limit))
	} else if limit := int(c.worker.limits.MaxClientInput); c.pendingInput() > limit {
		c.expel(traffic.Input, fmt.Sprintf("unanswered commands exceed max_client_input (%d bytes)", limit))
	}
}

// expel closes a client that has passed a limit. It is told why, unless the error could be taken
// for the reply to a command that may have been executed.
func (c *client) expel(limit traffic.Limit, cause string) {
	c.service.counters.Closed[limit]++
	c.worker.engine.log.Warn("closing a client", "client", c.peer.addr, "cause", cause)
	if c.out.Len() == 0 && c.queue.NothingSent() && !c.closing {
		_, _ = c.conn.Write(reply.Error("ERR " + cause))
	}
	c.close()
}
