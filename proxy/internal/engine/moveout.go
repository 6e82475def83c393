package engine

import (
	"os"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
)

// In an upgrade, each client is asked to leave: no more of its commands are taken, and once it has all its
// replies its connection goes to the next process. Those that cannot move are drained instead.

const (
	outboxSize = 4096
	// leaversPerTick is how many clients of one service are asked at once. The rest are served meanwhile,
	// which keeps the pause short for all.
	leaversPerTick = 1024
	// idMargin is more clients than a process can accept while its successor starts.
	idMargin = 10_000_000
)

// MoveClients makes the drain that ends Run move clients to another process. The caller must empty the
// channel, which is closed when Run returns.
func (e *Engine) MoveClients() <-chan handover.Parcel {
	outbox := make(chan handover.Parcel, outboxSize+len(e.workers))
	e.outbox.Store(&outbox)
	e.moving.Store(true)
	return outbox
}

// StopMoving is for when that process has gone, or is stopping.
func (e *Engine) StopMoving() { e.moving.Store(false) }

// FreeClientID returns an ID above those of all clients that the engine will have.
func (e *Engine) FreeClientID() int64 {
	var highest uint64
	for _, w := range e.workers {
		w.loop.Lock()
		for _, s := range w.services {
			highest = max(highest, (s.nextClient+1)*uint64(len(e.workers)))
		}
		w.loop.Unlock()
	}
	return int64(highest) + idMargin
}

// askToLeave is called at each tick of a drain.
func (s *service) askToLeave() {
	outbox := s.worker.engine.outbox.Load()
	if outbox == nil {
		return
	}
	if !s.worker.engine.moving.Load() {
		s.stopLingering()
		return
	}
	s.reviewRedirects()
	room := min(leaversPerTick, outboxSize-len(*outbox))
	for _, c := range s.clients {
		switch {
		case c.leaving:
			// With all its commands answered, it may rest only once it has been allowed to send more: one that
			// reads no reply before it has written its pipeline, or that has yet to end a doomed transaction.
			c.leaving = c.queue.Head() != nil
		case room > 0 && c.movable() && c.mayLogInThere():
			c.leaving = true
			room--
		}
	}
}

// stopLingering turns the drain into that of a stop, since the next process has gone or is going.
func (s *service) stopLingering() {
	if before := s.drain; s.now().Before(before.firstCall) {
		s.beginDrain(true)
		s.drain.lastCall, s.drain.deadline = earlier(s.drain.lastCall, before.lastCall), before.deadline
	}
}

// reviewRedirects lets the targets of redirected tracking go once no client redirects any more.
func (s *service) reviewRedirects() {
	var targets []*client
	for _, c := range s.clients {
		if c.redirectedTo {
			targets = append(targets, c)
		}
	}
	if len(targets) == 0 {
		return
	}
	redirects := false
	s.visitAll(func(c *client) {
		redirects = redirects || c.private.inbox.link != nil || c.session.Tracking().Redirect != 0
	})
	for _, c := range targets {
		c.redirectedTo = redirects
	}
}

// mayLogInThere reports false of a client that only this process's links keep logged in. Its password has been
// changed, and one that it has borrowed must not become its own.
func (c *client) mayLogInThere() bool {
	if !c.login.accepted() {
		return true
	}
	switch c.login.identity.TryLogin() {
	case backend.LoginPossible:
		return true
	case backend.MasterSilent:
		// The next process may not have reached that master, and could then not take its link.
		return !c.needsItsLink()
	default:
		return false
	}
}

// needsItsLink reports whether the client would miss something if its state were set up on another link.
func (c *client) needsItsLink() bool {
	return c.session.Subscribed() || c.session.Monitoring() || c.queue.Blocked()
}

// movable reports whether the client can go to the next process, now or once it is at rest.
func (c *client) movable() bool {
	_, plain := c.conn.(eventloop.Portable)
	if !plain || !c.worker.engine.moving.Load() || c.service.shared.removed.Load() || c.intake.ended || c.intake.sealed {
		return false
	}
	// Redirected tracking ties two clients together, who would not move at the same moment.
	if c.session.Tunnelled() || c.session.Tracking().Redirect != 0 || c.redirectedTo {
		return false
	}
	l := c.private.link
	return !c.needsItsLink() || l == nil || !l.Ready() || l.Portable()
}

// atRest reports whether the client is owed nothing, other than the reply to a call that is blocked.
func (c *client) atRest() bool {
	head, p := c.queue.Head(), &c.private
	blocked := c.queue.Blocked() && head.Op == command.Blocking && head.Muting == pipeline.MuteNothing && head.Caching() == nil
	if head != nil && !blocked || c.out.Len() > 0 || c.queue.Failed() || p.detached() || c.killed {
		return false
	}
	if txn := c.queue.Transaction(); txn != nil && (txn.Doomed() != nil || !c.session.Transaction().Opened()) {
		return false
	}
	return p.link == nil || p.link.AtRest(c.queue.InFlight()) && p.displaced+p.confirmationsAfterExec == 0
}

// leaveIfAtRest is called when a client that is leaving may have come to rest.
func (c *client) leaveIfAtRest() {
	if !c.movable() {
		c.leaving = false
		c.wake()
		return
	}
	if c.service.notifier.release(c); !c.atRest() {
		return
	}
	// Its size leaves each loop a place beyond this.
	if outbox := *c.worker.engine.outbox.Load(); len(outbox) < outboxSize {
		outbox <- c.pack()
		c.close()
	}
}

func (c *client) pack() handover.Parcel {
	record := &handover.Client{
		Name: c.service.route.Settings.Name, ID: int64(c.id), Connected: c.peer.connected, ExpectsReplica: c.peer.expectsReplica,
		EventDriven: c.peer.eventDriven,
		Session:     c.session.Record(), Wrote: c.writes.any, Unconfirmed: c.writes.unconfirmed != 0,
	}
	if term := c.service.route.Term; term != nil {
		record.MasterID, record.Lost = term.Master.RunID, record.Unconfirmed && c.writes.unconfirmed != term.Lineage
	}
	if c.login.accepted() {
		record.Login, record.Vouched = c.login.identity.Record()
		record.Selector = c.login.group.RecordSelector()
	}
	for r := c.queue.Head(); r != nil; r = r.Next() {
		record.Input = append(record.Input, r.Raw()...)
	}
	record.Input = append(record.Input, c.intake.in.Bytes()...)
	if b := c.blocked; b != nil {
		record.Blocked = &handover.Blocked{Deadline: b.deadline, Positions: b.positions, PositionUnknown: b.positionUnknown}
	}
	files := []*os.File{c.conn.(eventloop.Portable).Release()}
	if l := c.private.link; l != nil && l.Portable() && (c.session.Pinned() || c.queue.Blocked()) {
		link, file := l.Release()
		record.Link, files = link, append(files, file)
	}
	return handover.Parcel{Message: handover.Message{Client: record}, Files: files}
}
