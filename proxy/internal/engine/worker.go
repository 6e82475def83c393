package engine

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/buffer"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
)

const (
	// tickInterval is how precisely timeouts and the memory limit are kept.
	tickInterval = 50 * time.Millisecond
	// maxSpareArguments bounds the room for splitting commands that outlasts a tick.
	maxSpareArguments = 256
)

// worker is one event loop and everything that it owns.
type worker struct {
	engine   *Engine
	index    int
	loop     *eventloop.Loop
	services []*service

	limits   *config.Proxy
	revision uint64
	nextTick time.Time
	// alarm is when waiting clients must be looked at before the next tick, or zero.
	alarm     time.Time
	sweptIdle time.Time
	memory    memoryWatch
	rounds    rounds

	// awake and toWrite are the clients with work left for the end of the turn.
	awake, toWrite []*client

	links    backend.Loop
	requests *pipeline.Store
	buffers  buffer.Pool
	scratch  []byte
	args     [][]byte
}

func newWorker(e *Engine, index int, loop *eventloop.Loop) *worker {
	w := &worker{engine: e, index: index, loop: loop, limits: e.limits.Load(), scratch: make([]byte, buffer.ScratchSize)}
	w.memory.worker, w.rounds.worker = w, w
	w.requests = pipeline.NewStore(&w.buffers)
	w.links = backend.Loop{
		Events: loop, Buffers: &w.buffers, Scratch: w.scratch, Budget: &e.links, MaxLinks: w.limits.MaxLinks, Log: e.log,
	}
	return w
}

// EndTurn implements eventloop.Owner.
func (w *worker) EndTurn() (next time.Time, running bool) {
	hurry := w.rounds.countTurn()
	w.keepTime()
	w.links.LookForJams()
	for len(w.awake)+len(w.toWrite) > 0 || w.links.HasOutput() {
		serveAll(&w.awake, (*client).advance)
		w.links.Flush()
		serveAll(&w.toWrite, (*client).flush)
	}
	for _, s := range w.services {
		if s.route.Hold {
			s.reportSettled()
		}
	}
	if w.finishDrains(); len(w.services) == 0 && w.engine.draining.Load() {
		return w.loop.Now, false
	}
	if hurry {
		return w.loop.Now, true
	}
	next = w.nextTick
	for _, due := range [...]time.Time{w.alarm, w.links.NextLook()} {
		if !due.IsZero() {
			next = earlier(next, due)
		}
	}
	return next, true
}

// keepTime does what a new route, the tick or the alarm calls for.
func (w *worker) keepTime() {
	now := w.loop.Now
	if revision := w.engine.revision.Load(); revision != w.revision {
		w.revision = revision
		w.refresh()
	}
	if !now.Before(w.nextTick) {
		w.nextTick = now.Add(tickInterval)
		w.tick()
	}
	if !w.alarm.IsZero() && !now.Before(w.alarm) {
		w.alarm = time.Time{}
		for _, s := range w.services {
			s.wakeWaiting()
		}
	}
}

// tick enforces the bounds on time and memory.
func (w *worker) tick() {
	w.memory.closeStalledClients()
	for _, s := range w.services {
		s.wakeWaiting()
		s.links.Tick()
		s.toucher.tick()
		s.noteAbsence()
		s.reviewDrain()
		s.notifier.tick(s)
		s.monitors.tick()
		tickTop(s)
		if s.cache != nil {
			s.cache.tick(s.now())
		}
	}
	w.closeIdleClients()
	// The arguments point into buffers that may be large, and done with.
	clear(w.args[:cap(w.args)])
	if cap(w.args) > maxSpareArguments {
		w.args = nil
	}
	w.requests.Tidy()
	w.memory.enforceLimit()
	w.memory.readPostponed()
}

// serveAll empties a list, to which serve may add.
func serveAll[T any](list *[]*T, serve func(*T)) {
	for i := 0; i < len(*list); i++ { //nolint:intrange // The list grows.
		serve((*list)[i])
	}
	clear(*list)
	*list = (*list)[:0]
}

func (w *worker) refresh() {
	w.limits = w.engine.limits.Load()
	w.links.MaxLinks = w.limits.MaxLinks
	for _, s := range w.services {
		s.refresh()
	}
	w.beginDrains()
}

func (w *worker) wakeAt(when time.Time) {
	if w.alarm.IsZero() || when.Before(w.alarm) {
		w.alarm = when
	}
}

// arguments splits a command into space that the next call reuses.
func (w *worker) arguments(command []byte) [][]byte {
	w.args = resp.Arguments(w.args[:0], command)
	return w.args
}
