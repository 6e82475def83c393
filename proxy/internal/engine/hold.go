package engine

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// A new master's commands wait for subscribers to move there, so that they miss nothing that is
// published through this proxy. These bound the wait: for PUBLISH and its like, and for the others.
const (
	publisherPatience   = time.Second
	subscriberHeadStart = 100 * time.Millisecond
)

// masterTakes reports whether the master may be sent the request now.
func (s *service) masterTakes(r *pipeline.Request) bool {
	usable := s.links.MasterReachable() && !s.route.Hold
	if r.Op == command.Interrupt || r.Op == command.Topology {
		// These are meant for a master that looks down because it is busy or paused.
		stillElected := s.route.Current && s.route.Leased(s.now()) && !s.links.BackingOff()
		return usable || r.Transaction() == nil && stillElected
	}
	if usable && s.upstream.DetachedListeners.Load() > 0 && s.now().Sub(s.termBegan) < headStart(r) {
		s.worker.wakeAt(s.now().Add(time.Millisecond))
		return false
	}
	return usable
}

func headStart(r *pipeline.Request) time.Duration {
	if r.Access == command.Act {
		return publisherPatience
	}
	return subscriberHeadStart
}

// hold bounds how long a client's commands wait for a master, and how many bytes of them do.
type hold struct {
	client *client
	// since is when the master first failed the client, or zero.
	since time.Time
	// bytes is the client's part of max_held.
	bytes int
}

func (h *hold) begin() {
	if h.since.IsZero() {
		h.since = h.client.service.now()
	}
}

func (h *hold) end() { h.since = time.Time{} }

// waitOrGiveUp has the client wait, or fails the request if it has waited too long or too much is
// waiting. It reports true if it gave up, so that the client can go on.
func (h *hold) waitOrGiveUp(r *pipeline.Request) (gaveUp bool) {
	c, s := h.client, h.client.service
	h.begin()
	onlyLinkMissing := s.links.MasterReachable() && !s.route.Hold
	switch {
	case s.now().Sub(later(r.Arrived, h.since)) >= s.route.HoldTimeout():
		c.giveUp(r, reply.HeldTooLong)
	case onlyLinkMissing || h.claimBytes():
		c.waitForLink()
		return false
	default:
		c.giveUp(r, reply.HeldTooMuch)
	}
	return true
}

func (h *hold) claimBytes() bool {
	c := h.client
	h.bytes = c.intake.in.Len() + c.queue.CommandBytes()
	if c.worker.engine.heldBytes.Add(int64(h.bytes)) <= int64(c.worker.limits.MaxHeld) {
		return true
	}
	h.releaseBytes()
	return false
}

func (h *hold) releaseBytes() {
	if h.bytes > 0 {
		h.client.worker.engine.heldBytes.Add(-int64(h.bytes))
		h.bytes = 0
	}
}

// giveUp answers a request that was not executed with the reason.
func (c *client) giveUp(r *pipeline.Request, refusal resp.Value) {
	switch {
	case r.Transaction() != nil:
		c.doom(r.Transaction(), refusal)
	case r.ChecksLogin:
		c.login.failCheck(r, refusal)
	default:
		c.complete(r, refusal)
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
