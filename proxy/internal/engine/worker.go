package engine

import (
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// tickInterval is how precisely timeouts and the memory limit are kept.
const tickInterval = 50 * time.Millisecond

// worker is one event loop and everything that it owns.
type worker struct {
	engine   *Engine
	index    int
	loop     *eventloop.Loop
	services []*service

	limits   *config.Proxy
	revision uint64
	nextTick time.Time
	// alarm is when parked clients must be looked at before the next tick, or zero.
	alarm time.Time
	// drainBy is zero until the process shuts down.
	drainBy time.Time
	// buffered is what the worker's clients held at the last tick.
	buffered atomic.Int64
	// holders are the clients that may have something buffered. Idle ones cost a tick nothing.
	holders   []*client
	sweptIdle time.Time
	// These are by how much each kind of input may have grown the buffers since the last tick.
	fromClients, fromLinks int
	// postponed are the clients whose input waits for a tick.
	postponed []*client

	// The work left for the end of the turn.
	awake   []*client
	toWrite []*client
	toSend  []*link

	buffers bufferPool
	scratch []byte
	args    [][]byte
	spare   spares
}

func newWorker(e *Engine, index int, loop *eventloop.Loop) *worker {
	return &worker{engine: e, index: index, loop: loop, limits: e.limits.Load(), scratch: make([]byte, scratchSize)}
}

// EndTurn implements eventloop.Owner.
func (w *worker) EndTurn() (next time.Time, running bool) {
	now := w.loop.Now
	if revision := w.engine.revision.Load(); revision != w.revision {
		w.revision = revision
		w.refresh()
	}
	if !now.Before(w.nextTick) {
		w.nextTick = now.Add(tickInterval)
		w.tick()
		w.readPostponed()
	}
	if !w.alarm.IsZero() && !now.Before(w.alarm) {
		w.alarm = time.Time{}
		for _, s := range w.services {
			s.wakeWaiting()
		}
	}
	for len(w.awake)+len(w.toSend)+len(w.toWrite) > 0 {
		drain(&w.awake, (*client).advance)
		drain(&w.toSend, (*link).flush)
		drain(&w.toWrite, (*client).flush)
	}
	for _, s := range w.services {
		if s.route.Hold {
			s.reportSettled()
		}
	}
	if w.draining() && w.finishDrain() {
		return now, false
	}
	if !w.alarm.IsZero() && w.alarm.Before(w.nextTick) {
		return w.alarm, true
	}
	return w.nextTick, true
}

// drain empties a list, to which serve may add.
func drain[T any](list *[]*T, serve func(*T)) {
	for i := 0; i < len(*list); i++ { //nolint:intrange // The list grows.
		serve((*list)[i])
	}
	clear(*list)
	*list = (*list)[:0]
}

func (w *worker) refresh() {
	w.limits = w.engine.limits.Load()
	starting := w.engine.draining.Load() && !w.draining()
	if starting {
		w.drainBy = w.loop.Now.Add(w.limits.DrainTimeout)
	}
	for _, s := range w.services {
		s.refresh()
		if starting {
			for _, c := range s.clients {
				c.wake()
			}
		}
	}
}

func (w *worker) wakeAt(when time.Time) {
	if w.alarm.IsZero() || when.Before(w.alarm) {
		w.alarm = when
	}
}

func (w *worker) draining() bool { return !w.drainBy.IsZero() }

// finishDrain closes everything once the clients are gone or their time is up.
func (w *worker) finishDrain() (finished bool) {
	for _, s := range w.services {
		if len(s.clients) > 0 && w.loop.Now.Before(w.drainBy) {
			return false
		}
	}
	for _, s := range w.services {
		for _, c := range s.clients {
			c.close()
		}
		for l := range s.links {
			l.close()
		}
	}
	return true
}

// arguments splits a command into space that the next call reuses.
func (w *worker) arguments(command []byte) [][]byte {
	w.args = resp.Arguments(w.args[:0], command)
	return w.args
}
