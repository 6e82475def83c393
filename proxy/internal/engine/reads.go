package engine

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

const (
	// maxReplicaFailures is how many replicas a read tries before it goes to the master.
	maxReplicaFailures = 2
	// catchUpWait is how long a read under all-writes waits for a replica before it takes the master.
	catchUpWait = 25 * time.Millisecond
)

// dispatchRead sends a read to a replica that is fresh enough for it, or else to the master.
func (d *dispatcher) dispatchRead(r *pipeline.Request) bool {
	s := d.client.service
	if r.Failures().StalledMaster {
		if dealtWith, decided := d.keepOffNewMaster(r); decided {
			return dealtWith
		}
	}
	reason, bound := d.boundToMaster(r)
	if !bound {
		need := d.client.writes.neededBy(r)
		replica, mastersTurn := d.chooseReplica(r, need)
		if replica != nil {
			return d.sendToReplica(r, replica, need)
		}
		if mastersTurn {
			// The pipeline's next reads must not take the shortcut to the last replica.
			reason, d.routine.reads = traffic.Balancing, nil
		} else {
			reason = d.whyNoReplica()
		}
		if reason == traffic.RecentWrite && s.route.Settings.Reads == config.ReadsAllWrites {
			if replica := d.client.writes.sounding.replicaFor(r); replica != nil {
				return d.sendToReplica(r, replica, 0)
			}
			if d.awaitsCatchUp(r) {
				return false
			}
		}
	}
	dealtWith := d.dispatchToMaster(r)
	if r.State() == pipeline.Sent && r.Route() == traffic.ToMaster {
		s.reads.add(r, d.masterLink)
		s.counters.MasterReads[reason]++
	}
	return dealtWith
}

// boundToMaster reports whether no replica may serve the read, however fresh.
func (d *dispatcher) boundToMaster(r *pipeline.Request) (reason traffic.Reason, bound bool) {
	c, s := d.client, d.client.service
	switch {
	case s.route.Settings.Reads == config.ReadsMaster:
		return traffic.ReadMode, true
	case len(s.route.Replicas) == 0 || !s.route.Leased(s.now()):
		return traffic.NoReplica, true
	case d.boundBySession(r):
		return traffic.Session, true
	case r.Routine() && c.queue.OnMaster() == 0 && !s.route.Nodes.Evicts:
		return 0, false
	case r.Failures().OnReplicas >= maxReplicaFailures || r.Failures().Drops+1 >= dropLimit(r):
		return traffic.Retry, true
	case (r.Op == command.Eval || r.Op == command.EvalSHA) && scriptOf(c, r) == nil:
		return traffic.Retry, true
	case r.Op.RunsScript() && !codeOf(c, r).ReadsAlike:
		return traffic.Script, true
	case c.queue.OnMaster() > 0 && d.followsCommandsOnMaster(r):
		return traffic.Pipeline, true
	default:
		return traffic.Eviction, s.route.Nodes.Evicts && s.masterTakes(r) && s.toucher.needsMaster(c, r)
	}
}

func (d *dispatcher) boundBySession(r *pipeline.Request) bool {
	return !d.client.session.SplitsReads() || r.Caching() != nil || len(r.Raw()) >= bulkyCommand
}

// followsCommandsOnMaster reports whether a read must stay behind what its client has on the master.
func (d *dispatcher) followsCommandsOnMaster(r *pipeline.Request) bool {
	c, mode := d.client, d.client.service.route.Settings.Reads
	return mode == config.ReadsAllWrites || c.session.Listens() || mode == config.ReadsStaleOK && c.queue.WritesKeysOf(r)
}

// chooseReplica returns nil if no replica can serve the read, or if it is the master's turn.
func (d *dispatcher) chooseReplica(r *pipeline.Request, need readpool.Ticket) (replica *readpool.Replica, mastersTurn bool) {
	c, s := d.client, d.client.service
	pool, allows := s.route.Term.Pool, c.login.group.Allows()
	replica, found := pool.Pick(need, s.now(), s.reads.turn(), allows)
	if replica != nil || !found {
		return replica, false
	}
	if !s.masterTakes(r) {
		return pool.PickReplica(need, s.now(), s.reads.turn(), allows), false
	}
	// The master may have been picked only because no replica is fresh enough yet.
	unhindered, _ := pool.Pick(0, s.now(), s.reads.turn(), allows)
	return nil, unhindered == nil
}

func (d *dispatcher) whyNoReplica() traffic.Reason {
	s := d.client.service
	switch pool := s.route.Term.Pool; {
	case pool.PickReplica(0, s.now(), 0, d.client.login.group.Allows()) != nil:
		return traffic.RecentWrite
	case pool.PickReplica(0, s.now(), 0, nil) != nil:
		return traffic.ACL
	default:
		return traffic.NoReplica
	}
}

// awaitsCatchUp gives the replicas a moment under all-writes, where they are never fresh enough at first.
func (d *dispatcher) awaitsCatchUp(r *pipeline.Request) bool {
	c, s := d.client, d.client.service
	began := later(r.Arrived, c.writes.lastEnded)
	if !s.now().Before(began.Add(catchUpWait)) {
		return false
	}
	if patience := began.Add(upstream.ReceiptPatience); c.writes.sounding.expectsReceipt(r) && s.now().Before(patience) {
		s.worker.wakeAt(patience)
	} else {
		s.route.Term.Await(c.writes.neededBy(r))
		s.worker.wakeAt(began.Add(catchUpWait))
	}
	c.waitForProgress()
	return true
}

func (d *dispatcher) replicaLink(r *pipeline.Request, replica *readpool.Replica) *backend.Link {
	c := d.client
	if d.expectsBulk(r) {
		return c.login.group.Lane(replica, &c.receiver)
	}
	return c.login.group.ReplicaLink(replica)
}

func (d *dispatcher) sendToReplica(r *pipeline.Request, replica *readpool.Replica, covered readpool.Ticket) bool {
	c := d.client
	l := d.replicaLink(r, replica)
	if !l.Ready() {
		c.waitForLink()
		return false
	}
	if !d.offer(r, l) {
		return false
	}
	c.service.reads.add(r, l)
	l.Node().Reads.Add(1)
	if r.Next() != nil {
		d.noteReadSent(r, l, covered)
	}
	return true
}
