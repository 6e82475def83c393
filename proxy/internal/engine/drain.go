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
	// movedBy is when clients have had their time to move, lastCall when no more commands are taken, and
	// deadline when the rest are closed. All are zero while the service goes on.
	movedBy, lastCall, deadline time.Time
}

func (d *drain) begun() bool { return !d.deadline.IsZero() }

// beginDrain takes no more commands for a master that is no longer followed.
func (s *service) beginDrain(stopping bool) {
	now, timeout := s.now(), s.worker.limits.DrainTimeout
	s.drain = drain{movedBy: now, lastCall: now, deadline: now.Add(timeout)}
	if !stopping {
		return
	}
	s.drain.lastCall = now.Add(timeout / 2)
	s.drain.movedBy = earlier(now.Add(movingTime), s.drain.lastCall)
	s.notifier.announceMove(s)
}

// takesCommands reports false once a drain has given up waiting for clients to pause by themselves.
func (s *service) takesCommands() bool { return !s.drain.begun() || s.now().Before(s.drain.lastCall) }

// mayBeClosed reports whether a drain may close the client, once it has nothing in flight.
func (c *client) mayBeClosed() bool {
	s := c.service
	if !s.drain.begun() || c.intake.in.Len() > 0 || c.queue.Transaction() != nil || c.session.Watching() {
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
		for _, c := range s.clients {
			c.wake()
		}
	}
}

// finishDrains ends the services whose clients are gone or whose time is up.
func (w *worker) finishDrains() {
	for _, s := range w.services {
		if !s.drain.begun() || len(s.clients) > 0 && w.loop.Now.Before(s.drain.deadline) {
			continue
		}
		for _, c := range s.clients {
			c.close()
		}
		s.links.Close()
		w.services = slices.DeleteFunc(slices.Clone(w.services), func(other *service) bool { return other == s })
	}
}
