package engine

import (
	"os"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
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

// StopMoving is for when that process has gone.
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
	room := min(leaversPerTick, outboxSize-len(*outbox))
	for _, c := range s.clients {
		if room > 0 && !c.leaving && c.movable() {
			c.leaving = true
			room--
		}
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
	if c.session.Tunnelled() || c.session.Tracking().Redirect != 0 {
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
		Session: c.session.Record(), Wrote: c.writes.any, Unconfirmed: c.writes.unconfirmed != 0,
	}
	if term := c.service.route.Term; term != nil {
		record.MasterID, record.Lost = term.Master.RunID, record.Unconfirmed && c.writes.unconfirmed != term.Lineage
	}
	if c.login.accepted() {
		record.Login, record.Vouched = c.login.identity.Record()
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
