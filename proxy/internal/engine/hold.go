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

const (
	// roleLife is how long a master's word that it is master counts, where replicas take writes.
	roleLife = 300 * time.Millisecond
	// readingPause is the time between readings of a master for which writes are waiting.
	readingPause = 5 * time.Millisecond
)

// masterTakes reports whether the master may be sent the request now.
func (s *service) masterTakes(r *pipeline.Request) bool {
	usable := s.links.MasterReachable() && !s.route.Hold
	if r.Op == command.Interrupt || r.Op == command.Topology {
		// These are meant for a master that looks down because it is busy or paused.
		stillElected := s.route.Current && s.route.Leased(s.now()) && !s.links.BackingOff()
		return usable || r.Transaction() == nil && stillElected
	}
	if !usable {
		return false
	}
	if s.shared.detachedListeners.Load() > 0 && s.now().Sub(s.termBegan) < headStart(r) {
		s.worker.wakeAt(s.now().Add(time.Millisecond))
		return false
	}
	mayRefuse := s.route.Nodes.WritableReplicas || s.route.Term.ShortOfReplicas()
	if mayRefuse && (r.Access == command.Write || r.Transaction() != nil) && !s.masterTakesWrites() {
		s.route.Term.Await(s.route.Term.Pool.Next())
		s.worker.wakeAt(s.now().Add(readingPause))
		return false
	}
	return true
}

// masterTakesWrites reports false while writes must wait for a newer reading of the master.
func (s *service) masterTakesWrites() bool {
	if s.route.Nodes.WritableReplicas {
		// If this process was frozen meanwhile, the node may have been demoted. It would not say so.
		if _, began := s.route.Term.Confirmed(); s.now().Sub(began) > roleLife {
			return false
		}
	}
	return !s.route.AwaitsReplicas(s.now())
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
	// releasedAt is the turn in which the client was last found to be still waiting.
	releasedAt time.Time
	// bulkLoad is true from when its queue is full until that is empty. Such a client may close for
	// writing long before its last command has run.
	bulkLoad bool
}

func (h *hold) begin() {
	if h.since.IsZero() {
		h.since = h.client.service.now()
	}
}

func (h *hold) end() { h.since = time.Time{} }

// waitOrGiveUp has the client wait, or fails the request if it has waited too long or too much is
// waiting. It reports true if it gave up, so that the client can go on. A wait that is only for a link
// to open does not count towards max_held.
func (h *hold) waitOrGiveUp(r *pipeline.Request, masterAway bool) (gaveUp bool) {
	c, s := h.client, h.client.service
	h.begin()
	switch {
	case s.now().Sub(later(r.Arrived, h.since)) >= s.route.HoldTimeout():
		c.giveUp(r, reply.HeldTooLong)
	case !masterAway || h.claimBytes():
		c.waitForLink()
		return false
	default:
		c.giveUp(r, reply.HeldTooMuch)
	}
	return true
}

// waitForQuietMaster keeps a write from a master that has stopped answering. It may only be busy, so
// max_held does not apply.
func (h *hold) waitForQuietMaster(r *pipeline.Request) (gaveUp bool) {
	h.count(r)
	h.client.waitForProgress()
	return h.waitOrGiveUp(r, false)
}

func (h *hold) count(r *pipeline.Request) {
	if !r.WasHeld && !r.ChecksLogin {
		r.WasHeld = true
		h.client.service.counters.Held++
	}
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
	if r.Failures().Replays > 0 {
		// One master was proven to lack it, but another may yet have it.
		refusal = reply.Uncertain
	}
	switch {
	case r.Transaction() != nil:
		c.doom(r.Transaction(), refusal)
	case r.ChecksLogin:
		c.login.failCheck(r, refusal)
	default:
		c.complete(r, refusal)
	}
}

// giveUpWithCause is giveUp for an error that Redis would wrap in EXECABORT.
func (c *client) giveUpWithCause(r *pipeline.Request, cause resp.Value) {
	if r.Transaction() != nil {
		cause = reply.AbortedBy(cause)
	}
	c.giveUp(r, cause)
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}
