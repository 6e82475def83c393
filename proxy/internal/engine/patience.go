package engine

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// A client whose timeout runs out closes its connection, and many then send the command again on
// another. If the proxy sent the copy that it held, the write would run twice.

const (
	// partingTime is how soon after its commands a client closes if it never meant to wait for replies.
	partingTime = 50 * time.Millisecond
	// bulkPatience is the shortest timeout that a client is taken to have for a bulk load.
	bulkPatience = 2 * time.Second
)

// usualTimeouts are those that libraries have by default, or that people choose.
var usualTimeouts = [...]time.Duration{
	500 * time.Millisecond, time.Second, 2 * time.Second, 3 * time.Second, 5 * time.Second,
	10 * time.Second, 15 * time.Second, 20 * time.Second, 30 * time.Second, time.Minute,
}

// nearTimeout returns how long to wait if a client that has waited so long may be about to give up, or
// may just have. Afterwards it has either closed, or has a longer timeout.
func nearTimeout(waited time.Duration) (pause time.Duration) {
	const mostBefore, mostAfter = 150 * time.Millisecond, 300 * time.Millisecond
	for _, timeout := range usualTimeouts {
		from, until := timeout-min(timeout/20, mostBefore), timeout+min(timeout/10, mostAfter)
		if from <= waited && waited < until {
			return until - waited
		}
	}
	return 0
}

// noteAbsence is called at each tick.
func (s *service) noteAbsence() {
	if route := s.route; route.Term != nil && (!route.Open(s.now()) || route.Hold || route.Term.Silence(s.now()) > upstream.QuietTime) {
		s.lastAway = s.now()
	}
}

// abandoned reports whether the client has closed after waiting for the request in vain.
func (h *hold) abandoned(r *pipeline.Request) bool {
	c := h.client
	return c.intake.ended && c.peer.lastRead.Sub(r.Arrived) > partingTime
}

// waitedForMaster reports whether the request has waited so long that its client may have given up.
func (h *hold) waitedForMaster(r *pipeline.Request) bool {
	s := h.client.service
	held := r.WasHeld || r.Failures().Replays > 0
	if h.bulkLoad {
		return held && s.now().Sub(r.Arrived) > bulkPatience
	}
	// It may also have spent the master's absence behind the client's other commands.
	return (held || !s.lastAway.Before(r.Arrived)) && s.now().Sub(r.Arrived) > partingTime
}

// releases reports whether a request may go to the master now. A write that has been held does so only
// if its client is still there, and will be when the reply comes.
func (h *hold) releases(r *pipeline.Request) bool {
	c, now := h.client, h.client.service.now()
	h.bulkLoad = h.bulkLoad || c.queue.Full()
	if !h.waitedForMaster(r) || !r.Replayable() || h.releasedAt.Equal(now) {
		return true
	}
	if h.abandoned(r) || !c.intake.ended && c.conn.HungUp() {
		c.hangUp()
		return false
	}
	// Some libraries count from the last bytes that they got, which may have been a notification.
	asked := c.queue.Head().Arrived
	pause := max(nearTimeout(now.Sub(asked)), nearTimeout(now.Sub(later(asked, c.peer.lastNotified))))
	if pause > 0 && !c.intake.ended {
		c.worker.wakeAt(now.Add(pause))
		c.waitForLink()
		return false
	}
	h.releasedAt = now
	return true
}
