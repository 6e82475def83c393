package engine

import (
	"net"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/top"
)

// RecordTop turns the sketches of who makes the load on or off.
func (e *Engine) RecordTop(on bool) { e.recordsTop.Store(on) }

// Top has an entry for each master.
func (e *Engine) Top() []traffic.Top {
	e.mu.Lock()
	defer e.mu.Unlock()
	tops := make([]traffic.Top, len(e.masters))
	for i, master := range e.masters {
		var summary top.Summary
		for _, s := range master.services {
			s.worker.loop.Lock()
			if s.top != nil {
				summary.Add(s.top)
			}
			s.worker.loop.Unlock()
		}
		tops[i] = summary.Top(time.Now())
		tops[i].Master = master.upstream.Route().Settings.Name
	}
	return tops
}

func tickTop(s *service) {
	switch on := s.worker.engine.recordsTop.Load(); {
	case !on:
		s.top = nil
	case s.top == nil:
		s.top = top.NewRecorder(s.now())
	default:
		s.top.Tick(s.now())
	}
}

// recordInTop takes a request whose reply is being delivered.
func recordInTop(c *client, r *pipeline.Request, replySize int, took time.Duration) {
	if r.Spec.Has(command.Fast) || r.MayBlock() || r.WasHeld || r.IsMember() {
		// It has waited for something other than its own execution.
		took = 0
	}
	if size := traffic.Bytes(replySize); !c.service.top.Skips(size, took) {
		c.service.top.Record(answered{c, r}, size, took)
	}
}

// answered implements top.Command.
type answered struct {
	client  *client
	request *pipeline.Request
}

func (a answered) Name() string { return a.request.Spec.Name }

func (a answered) Keys(visit func(database int64, key []byte)) {
	c, r := a.client, a.request
	// A client that has not logged in must not be able to put text in front of an operator.
	if c.login.accepted() && len(r.Raw()) > 0 {
		r.Spec.NamedKeys(c.worker.arguments(r.Raw()), func(key []byte) { visit(c.session.Database(), key) })
	}
}

func (a answered) Caller() traffic.Caller {
	const maxName = 200
	c := a.client
	host, _, err := net.SplitHostPort(c.peer.addr)
	if err != nil {
		host = c.peer.addr
	}
	name := c.session.Labels().Name
	if len(name) > maxName {
		name = name[:maxName] + "…"
	}
	return traffic.Caller{Host: host, Name: name, User: c.login.user()}
}
