package engine

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// A new master's commands wait for subscribers to move there, so that they miss nothing that is
// published through this proxy. These bound the wait: for PUBLISH and its like, and for the others.
const (
	publisherPatience   = time.Second
	subscriberHeadStart = 100 * time.Millisecond
)

// masterReachable reports whether links to the master may be opened and set up.
func (s *service) masterReachable() bool {
	return s.route.Open(s.now()) && (s.retryAt.IsZero() || !s.now().Before(s.retryAt))
}

// takes reports whether the master may be sent a command now.
func (s *service) takes(r *request) bool {
	if r.op == command.Interrupt || r.op == command.Topology {
		// These are meant for a master that looks down because it is busy or paused.
		return r.txn == nil && s.route.Current && s.route.Leased(s.now()) && !s.now().Before(s.retryAt) ||
			s.masterReachable() && !s.route.Hold
	}
	if !s.masterReachable() || s.route.Hold {
		return false
	}
	if s.upstream.Adrift.Load() > 0 && s.now().Sub(s.termBegan) < r.headStart() {
		s.worker.wakeAt(s.now().Add(time.Millisecond))
		return false
	}
	return true
}

func (r *request) headStart() time.Duration {
	if r.access == command.Act {
		return publisherPatience
	}
	return subscriberHeadStart
}

func (c *client) park() {
	if !c.parked {
		c.parked = true
		c.service.parked = append(c.service.parked, c)
	}
}

func (c *client) await() {
	if !c.awaiting {
		c.awaiting = true
		c.service.awaiting = append(c.service.awaiting, c)
	}
}

func (c *client) dispatchWithoutMaster(r *request, lane lane) bool {
	s := c.service
	if l := c.standIn(r, lane); l != nil && l.state == ready {
		c.send(r, l)
		return true
	}
	if c.ended && !s.route.Hold && !s.masterReachable() && s.route.Term != nil {
		// The client has given up, and may send the command again on another connection.
		c.hangUp()
		return false
	}
	if !r.wasHeld && !r.vets {
		r.wasHeld = true
		s.counters.Held++
	}
	if s.now().Before(s.retryAt) {
		s.worker.wakeAt(s.retryAt)
	}
	return c.hold(r)
}

// standIn returns a link to a replica that can answer for the master, or nil. With that, clients
// can connect and pass their health checks during a failover. A replica may confirm only
// credentials that the master has accepted before.
func (c *client) standIn(r *request, lane lane) *link {
	s := c.service
	if r.txn != nil || r.replicaFailures > 0 || c.onMaster > 0 || !s.route.Leased(s.now()) {
		return nil
	}
	id := c.identity
	if lane == loginLane {
		if s.route.Open(s.now()) || r.op == command.Plain {
			return nil
		}
		id = s.identities[identityKey{credentials: credentialsOf(r.op, c.worker.arguments(r.raw))}]
	} else if lane != judgeLane && (lane != plainLane || r.op != command.Ping && !r.spec.Refused()) {
		return nil
	}
	if id == nil {
		return nil
	}
	group := s.baseGroup(id, resp.RESP2)
	if lane == plainLane {
		group = c.group
	}
	replica := s.route.Term.Pool.PickReplica(0, s.now(), 0, group.allows)
	if replica == nil {
		return nil
	}
	return c.openStandIn(r, lane, group, group.replica(replica))
}

func (c *client) openStandIn(r *request, lane lane, group *linkGroup, standing *replicaLink) *link {
	switch s := c.service; lane {
	case loginLane:
		return c.openLogin(&s.replicaLogin, standing.node, r)
	case judgeLane:
		return s.open(&group.identity.replicaJudge, standing.node, group)
	default:
		return s.open(&standing.link, standing.node, group)
	}
}

// hold parks the client, or gives up the request if it has waited too long or too much is waiting.
// It reports whether the client can go on.
func (c *client) hold(r *request) (gaveUp bool) {
	s := c.service
	if c.heldSince.IsZero() {
		c.heldSince = s.now()
	}
	refusal := errHeldTooLong
	if !c.heldTooLong(r) {
		if s.masterReachable() && !s.route.Hold || c.claimHeldBytes() {
			c.park()
			return false
		}
		refusal = errHeldTooMuch
	}
	c.giveUp(r, refusal)
	return true
}

func (c *client) heldTooLong(r *request) bool {
	s := c.service
	return !c.heldSince.IsZero() && s.now().Sub(later(r.arrived, c.heldSince)) >= s.route.HoldTimeout()
}

func (c *client) claimHeldBytes() bool {
	c.heldBytes = c.in.len() + c.queuedBytes
	if c.worker.engine.heldBytes.Add(int64(c.heldBytes)) <= int64(c.worker.limits.MaxHeld) {
		return true
	}
	c.unhold()
	return false
}

func (c *client) unhold() {
	if c.heldBytes > 0 {
		c.worker.engine.heldBytes.Add(-int64(c.heldBytes))
		c.heldBytes = 0
	}
}

// giveUp answers a request that was not executed with the reason.
func (c *client) giveUp(r *request, refusal resp.Value) {
	switch {
	case r.txn != nil:
		c.doom(r.txn, refusal)
	case r.vets:
		c.failVetting(r, refusal)
	default:
		c.complete(r, refusal)
	}
}

// answerFailedLink passes on why the link that a request waited for could not be set up.
func (c *client) answerFailedLink(r *request) bool {
	failure := c.awaited.failure
	if c.awaited.state == closed {
		c.awaited = nil
	}
	switch {
	case failure == nil || refusedUnexecuted(failure):
		return false
	case refusesLogin(failure):
		// The password has changed since the client logged in, and it needs a link that it lacks.
		c.hangUp()
	case r.txn != nil:
		c.giveUp(r, abortedBy(failure))
	default:
		c.giveUp(r, failure)
	}
	return true
}

// refusedUnexecuted reports whether a node's reply says that it is not fit to be the master now.
func refusedUnexecuted(reply resp.Value) bool {
	return reply.HasCode("READONLY") || reply.HasCode("LOADING") || reply.HasCode("MASTERDOWN")
}

// refusesForGood reports whether a step of a link's set-up would be refused again.
func refusesForGood(reply resp.Value) bool { return refusesLogin(reply) || reply.HasCode("NOPERM") }

// credentialsOf returns those in a call of AUTH or HELLO.
func credentialsOf(op command.Op, args [][]byte) upstream.Credentials {
	if op == command.Hello {
		return parseHello(args).credentials
	}
	if len(args) == 2 {
		return newCredentials([]byte(upstream.DefaultUser), args[1])
	}
	return newCredentials(args[1], args[2])
}
