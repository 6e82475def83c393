package engine

import (
	"context"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
)

const (
	// movingTime is how long a client is told that it has to move. Libraries begin after half of it.
	movingTime = time.Second
	// movingGrace is how long it really has. A pool falls back on its idle connections while its busy ones
	// move, so those must not be closed just then.
	movingGrace = 3 * time.Second
	// handshakeTime keeps a new connection from being closed between two steps of its set-up.
	handshakeTime = 250 * time.Millisecond
	// lingerTime is how long a client has to read its last replies and to close its own end.
	lingerTime = time.Second
)

// drain ends a service, because the process is stopping or its master is no longer configured. Each client
// is closed right behind a reply, or while it is idle. Its library finds that out before the next command.
type drain struct {
	// Clients are closed from firstCall on, or from movedBy if they can be told to move. At lastCall no more
	// commands are taken, and at deadline the rest are closed. All are zero while the service goes on.
	firstCall, movedBy, lastCall, deadline time.Time
	over                                   bool
	// told says when each client was told to move. It is nil unless the process is stopping.
	told map[*client]time.Time
	// lingering says when the output to each client ended.
	lingering map[*client]time.Time
	// unblocking is true while the master is being asked to end blocked pops, and cannotUnblock if it refuses.
	unblocking, cannotUnblock bool
}

func (d *drain) begun() bool { return !d.deadline.IsZero() }

// beginDrain takes no more commands for a master that is no longer followed.
func (s *service) beginDrain(stopping bool) {
	now, timeout := s.now(), s.worker.limits.DrainTimeout
	s.drain = drain{firstCall: now, movedBy: now, lastCall: now, deadline: now.Add(timeout), lingering: map[*client]time.Time{}}
	if !stopping {
		return
	}
	s.drain.lastCall = now.Add(timeout / 2)
	if s.worker.engine.moving.Load() {
		// Nobody waits for this process, so those that cannot move stay for as long as they can.
		s.drain.firstCall, s.drain.lastCall = now.Add(timeout*3/4), now.Add(timeout*7/8)
	}
	s.drain.movedBy = earlier(now.Add(movingGrace), s.drain.lastCall)
	s.drain.told = map[*client]time.Time{}
}

// takesCommands reports false once a drain has given up waiting for clients to pause by themselves.
func (s *service) takesCommands() bool { return !s.drain.begun() || s.now().Before(s.drain.lastCall) }

// mayBeClosed reports whether a drain may close the client, once it has nothing in flight.
func (c *client) mayBeClosed() bool {
	s := c.service
	if !s.drain.begun() || s.now().Before(s.drain.firstCall) || c.intake.in.Len() > 0 || c.queue.Transaction() != nil || c.session.Watching() {
		return false
	}
	isMoving := c.session.WantsNotifications() && s.now().Before(later(s.drain.movedBy, s.drain.told[c].Add(movingGrace)))
	return !isMoving && s.now().Sub(c.peer.connected) > handshakeTime
}

// mayGiveUp reports whether a drain may close a client whose blocking call has no reply. The master may
// have popped an item for it just now, so it is asked to end such a call.
func (c *client) mayGiveUp(r *pipeline.Request) bool {
	return r.State() != pipeline.Sent || !r.Writes() || c.intake.ended || c.service.drain.cannotUnblock
}

// unblockPops has the master end the pops of clients that are to be closed. Each then gets its item, or
// UNBLOCKED. A pop that had not reached the master yet is named again at the next tick.
func (s *service) unblockPops() {
	term := s.route.Term
	if term == nil || s.drain.unblocking || s.drain.cannotUnblock {
		return
	}
	var links []int64
	for _, c := range s.clients {
		due := c.queue.Blocked() && c.blocked != nil && !c.leaving && (!c.intake.takesCommands() || c.mayBeClosed())
		if l := c.private.link; due && l != nil && l.Ready() && l.Node() == term.Master {
			c.blocked.unblocked, links = true, append(links, l.ID())
		}
	}
	if len(links) == 0 {
		return
	}
	var refused bool
	s.drain.unblocking = true
	s.links.InBackground(func(ctx context.Context) { refused = term.Unblock(ctx, links) }, func() {
		s.drain.unblocking, s.drain.cannotUnblock = false, refused
	})
}

// unblockedByDrain reports whether the error is the master's answer to unblockPops.
func (c *client) unblockedByDrain(r *pipeline.Request, answer resp.Value) bool {
	return r.MayBlock() && c.blocked != nil && c.blocked.unblocked && answer.HasCode("UNBLOCKED")
}

// lingers is called when a closing client's replies have been written. In a drain it ends only the output,
// and reports true. A command that met a closed socket would bring a reset, at which a client that
// pipelines drops replies that it has not read yet, and sends their writes again.
func (c *client) lingers() bool {
	d := &c.service.drain
	conn, can := c.conn.(eventloop.HalfCloser)
	if !can || !d.begun() || c.intake.ended {
		return false
	}
	if _, already := d.lingering[c]; !already {
		d.lingering[c] = c.service.now()
		conn.CloseWrite()
	}
	return true
}

func (s *service) closeLingerers() {
	for c, since := range s.drain.lingering {
		if c.closed || c.intake.ended || s.now().Sub(since) > lingerTime {
			c.close()
			delete(s.drain.lingering, c)
		}
	}
}

func (w *worker) beginDrains() {
	for _, s := range w.services {
		if removed := s.shared.removed.Load(); !s.drain.begun() && (removed || w.engine.draining.Load()) {
			s.beginDrain(!removed)
			s.reviewDrain()
		}
	}
}

// reviewDrain is called at each tick.
func (s *service) reviewDrain() {
	if s.drain.begun() {
		s.closeLingerers()
		s.askToLeave()
		s.unblockPops()
		for _, c := range s.clients {
			c.wake()
		}
	}
}

// hasClients also counts those that a listener has accepted and no loop has taken yet.
func (s *service) hasClients() bool {
	e := s.worker.engine
	return len(s.clients) > 0 || e.draining.Load() && e.clients.Load() > 0
}

// finishDrains ends the services whose clients are gone or whose time is up.
func (w *worker) finishDrains() {
	for _, s := range w.services {
		if !s.drain.begun() || s.hasClients() && w.loop.Now.Before(s.drain.deadline) {
			continue
		}
		s.drain.over = true
		for _, c := range s.clients {
			c.close()
		}
		s.links.Close()
		w.services = slices.DeleteFunc(slices.Clone(w.services), func(other *service) bool { return other == s })
	}
}
