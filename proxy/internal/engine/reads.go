package engine

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

const (
	// maxReplicaFailures is how many replicas a read tries before it goes to the master.
	maxReplicaFailures = 2
	// evictionSample is the one read in so many that shows the master which keys are in use. It is
	// prime, so that a client which cycles through its keys has each of them sampled.
	evictionSample = 17
	// catchUpWait is how long a read under all-writes waits for a replica before it takes the master.
	catchUpWait = 25 * time.Millisecond
)

// noteArrival gives a read under all-writes the first ticket after its arrival.
func (s *service) noteArrival(r *request) {
	if r.access == command.Read && s.route.Settings.Reads == config.ReadsAllWrites && s.route.Term != nil {
		r.term, r.ticket = s.route.Term, s.route.Term.Pool.Next()
	}
}

func (c *client) dispatchRead(r *request) bool {
	s := c.service
	reason, bound := c.boundToMaster(r)
	if !bound {
		replica, found := c.chooseReplica(r)
		if replica != nil {
			return c.sendToReplica(r, c.group.replica(replica))
		}
		if reason = traffic.Balancing; !found {
			reason = c.whyNoReplica()
		}
		if c.awaitsCatchUp(r, reason) {
			return false
		}
	}
	progressed := c.dispatchToMaster(r)
	if r.state == sent {
		s.readTurn++
		s.counters.MasterReads[reason]++
	}
	return progressed
}

func (c *client) boundToMaster(r *request) (reason traffic.Reason, bound bool) {
	s := c.service
	switch mode := s.route.Settings.Reads; {
	case mode == config.ReadsMaster:
		return traffic.ReadMode, true
	case len(s.route.Replicas) == 0 || !s.route.Leased(s.now()):
		return traffic.NoReplica, true
	case !c.splitsReads() || r.caching() != nil || len(r.raw) >= bulkyCommand:
		return traffic.Session, true
	case r.replicaFailures >= maxReplicaFailures || (r.op == command.Eval || r.op == command.EvalSHA) && c.scriptOf(r) == nil:
		return traffic.Retry, true
	case c.onMaster > 0 && (mode == config.ReadsAllWrites || c.listens()), mode == config.ReadsStaleOK && c.writeDigest&r.keys.Digest() != 0:
		return traffic.Pipeline, true
	default:
		return traffic.Eviction, s.route.Evicts && s.readTurn%evictionSample == 0 && s.takes(r)
	}
}

// needs returns the ticket that a replica must cover to serve the read.
func (c *client) needs(r *request) readpool.Ticket {
	route := c.service.route
	switch term := route.Term; route.Settings.Reads {
	case config.ReadsOwnWrites:
		return term.Pool.Needs(&r.keys)
	case config.ReadsAllWrites:
		if r.term != term {
			c.service.noteArrival(r)
		}
		if c.wroteIn == term {
			return max(r.ticket, c.wroteTicket)
		}
		return r.ticket
	default:
		return 0
	}
}

// chooseReplica returns no replica but found when it is the master's turn.
func (c *client) chooseReplica(r *request) (replica *readpool.Replica, found bool) {
	s := c.service
	pool, need := s.route.Term.Pool, c.needs(r)
	replica, found = pool.Pick(need, s.now(), s.readTurn, c.group.allows)
	if replica != nil || !found {
		return replica, found
	}
	if !s.takes(r) {
		replica = pool.PickReplica(need, s.now(), s.readTurn, c.group.allows)
		return replica, replica != nil
	}
	// The master may have been picked only because no replica is fresh enough yet.
	unhindered, _ := pool.Pick(0, s.now(), s.readTurn, c.group.allows)
	return nil, unhindered == nil
}

func (c *client) whyNoReplica() traffic.Reason {
	s := c.service
	switch pool := s.route.Term.Pool; {
	case pool.PickReplica(0, s.now(), 0, c.group.allows) != nil:
		return traffic.RecentWrite
	case pool.PickReplica(0, s.now(), 0, nil) != nil:
		return traffic.ACL
	default:
		return traffic.NoReplica
	}
}

func (c *client) awaitsCatchUp(r *request, reason traffic.Reason) bool {
	s := c.service
	if reason != traffic.RecentWrite || s.route.Settings.Reads != config.ReadsAllWrites {
		return false
	}
	deadline := later(r.arrived, c.wroteAt).Add(catchUpWait)
	if !s.now().Before(deadline) {
		return false
	}
	s.route.Term.Await(c.needs(r))
	s.worker.wakeAt(deadline)
	c.await()
	return true
}

func (c *client) sendToReplica(r *request, standing *replicaLink) bool {
	s := c.service
	l := s.open(&standing.link, standing.node, c.group)
	if l.state != ready {
		c.park()
		return false
	}
	if !c.offer(r, l) {
		return false
	}
	s.readTurn++
	standing.node.Reads.Add(1)
	return true
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
