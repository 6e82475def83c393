package engine

import (
	"context"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// Engine is all the loops of a process. It is safe for concurrent use.
type Engine struct {
	log     *slog.Logger
	workers []*worker
	limits  atomic.Pointer[config.Proxy]

	mu      sync.Mutex
	masters []*shared

	// revision counts calls of Notify, so that a turn need not look at every upstream.
	revision   atomic.Uint64
	draining   atomic.Bool
	recordsTop atomic.Bool
	nextWorker atomic.Uint64
	clients    atomic.Int64
	heldBytes  atomic.Int64

	links backend.Budget

	// outbox is nil unless clients are to go to another process, which takes them while moving is true.
	outbox atomic.Pointer[chan handover.Parcel]
	moving atomic.Bool
}

// New returns an engine with the given number of loops.
func New(loops int, limits config.Proxy, log *slog.Logger) *Engine {
	e := &Engine{log: log}
	e.Configure(limits)
	for index := range loops {
		e.workers = append(e.workers, newWorker(e, index, eventloop.New()))
	}
	return e
}

// Entrance is where the clients of one master come in.
type Entrance struct {
	engine *Engine
	master *shared
	// asReplica is true if its clients expect to find a replica.
	asReplica bool
}

// Name returns the master's.
func (n Entrance) Name() string { return n.master.upstream.Route().Settings.Name }

// PosingAsReplica returns another entrance to the same master, with that property or without.
func (n Entrance) PosingAsReplica(poses bool) Entrance {
	n.asReplica = poses
	return n
}

// Add serves another master.
func (e *Engine) Add(u *upstream.Upstream) Entrance {
	master := &shared{upstream: u}
	for _, w := range e.workers {
		w.loop.Lock()
		s := newService(w, master)
		// The loop may be visiting another in the middle of going through its list.
		w.services, master.services = append(slices.Clip(w.services), s), append(master.services, s)
		w.loop.Unlock()
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.masters = append(e.masters, master)
	return Entrance{engine: e, master: master}
}

// Remove takes no more commands for a master, and closes its clients once they have their replies.
func (e *Engine) Remove(n Entrance) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.masters = slices.DeleteFunc(e.masters, func(m *shared) bool { return m == n.master })
	n.master.removed.Store(true)
	e.Notify()
}

// Drained reports whether a master that was removed has no clients left.
func (n Entrance) Drained() bool {
	return !slices.ContainsFunc(n.master.services, func(s *service) bool {
		s.worker.loop.Lock()
		defer s.worker.loop.Unlock()
		return !s.drain.over
	})
}

// Configure changes the limits.
func (e *Engine) Configure(limits config.Proxy) {
	e.limits.Store(&limits)
	e.Notify()
}

// Notify makes every loop look at its routes and pools again.
func (e *Engine) Notify() {
	e.revision.Add(1)
	for _, w := range e.workers {
		w.loop.Wake()
	}
}

// Run serves until ctx ends and the clients have been drained. It then calls stopUpstreams, which
// ends any dial that still waits for a node.
func (e *Engine) Run(ctx context.Context, stopUpstreams func()) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stop := context.AfterFunc(ctx, func() {
		e.draining.Store(true)
		e.Notify()
	})
	defer stop()
	var loops sync.WaitGroup
	failures := make(chan error, len(e.workers)+1)
	for _, w := range e.workers {
		loops.Go(func() {
			if err := w.loop.Run(w); err != nil {
				failures <- err
				cancel()
			}
		})
	}
	<-ctx.Done()
	loops.Wait()
	if outbox := e.outbox.Load(); outbox != nil {
		close(*outbox)
	}
	stopUpstreams()
	e.links.Wait()
	failures <- nil
	return <-failures
}

// Reserve claims a place for a client, to be used by Admit or given back by Release. It reports
// false if max_clients are connected.
func (n Entrance) Reserve() bool {
	e := n.engine
	if e.clients.Add(1) <= int64(e.limits.Load().MaxClients) {
		return true
	}
	n.Release()
	n.master.refused.Add(1)
	return false
}

// Release gives back a place that Reserve claimed.
func (n Entrance) Release() { n.engine.clients.Add(-1) }

// Admit takes over a client's connection, and the place that was reserved for it.
func (n Entrance) Admit(conn net.Conn) {
	e := n.engine
	w := e.workers[e.nextWorker.Add(1)%uint64(len(e.workers))]
	n.master.subscriptions.stirred.Set(time.Now())
	reject := func() {
		_ = conn.Close()
		n.Release()
	}
	posted := w.loop.Post(func() {
		if !n.master.services[w.index].accept(conn, n.asReplica) {
			reject()
		}
	})
	if !posted {
		reject()
	}
}
