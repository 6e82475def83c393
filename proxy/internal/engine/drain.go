package engine

import (
	"slices"
	"time"
)

const (
	// movingTime is how long a client that was told to move has for that. Libraries take half of it.
	movingTime = time.Second
	// handshakeTime keeps a new connection from being closed between two steps of its set-up.
	handshakeTime = 250 * time.Millisecond
)

// drain ends a service, because the process is stopping or its master is no longer configured. Each client
// is closed right behind a reply, or while it is idle. Its library finds that out before the next command.
type drain struct {
	// Clients are closed from firstCall on, or from movedBy if they were told to move. At lastCall no more
	// commands are taken, and at deadline the rest are closed. All are zero while the service goes on.
	firstCall, movedBy, lastCall, deadline time.Time
	over                                   bool
}

func (d *drain) begun() bool { return !d.deadline.IsZero() }

// beginDrain takes no more commands for a master that is no longer followed.
func (s *service) beginDrain(stopping bool) {
	now, timeout := s.now(), s.worker.limits.DrainTimeout
	s.drain = drain{firstCall: now, movedBy: now, lastCall: now, deadline: now.Add(timeout)}
	if !stopping {
		return
	}
	s.drain.lastCall = now.Add(timeout / 2)
	if s.worker.engine.moving.Load() {
		// Nobody waits for this process, so those that cannot move stay for as long as they can.
		s.drain.firstCall, s.drain.lastCall = now.Add(timeout*3/4), now.Add(timeout*7/8)
	}
	s.drain.movedBy = earlier(now.Add(movingTime), s.drain.lastCall)
	s.notifier.announceMove(s)
}

// takesCommands reports false once a drain has given up waiting for clients to pause by themselves.
func (s *service) takesCommands() bool { return !s.drain.begun() || s.now().Before(s.drain.lastCall) }

// mayBeClosed reports whether a drain may close the client, once it has nothing in flight.
func (c *client) mayBeClosed() bool {
	s := c.service
	if !s.drain.begun() || s.now().Before(s.drain.firstCall) || c.intake.in.Len() > 0 || c.queue.Transaction() != nil || c.session.Watching() {
		return false
	}
	isMoving := c.session.WantsNotifications() && s.now().Before(s.drain.movedBy)
	return !isMoving && s.now().Sub(c.peer.connected) > handshakeTime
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
		s.askToLeave()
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
