package engine

import (
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// readsPerPick is how often a run of reads asks the pool anew whose turn it is. It divides the pool's own runs.
const readsPerPick = 16

// routine is a shortcut for pipelines. Nothing outside a client can change while its dispatcher runs.
// So once an ordinary write or read has passed all checks, later commands of the same kind skip the
// checks on the client and the nodes. Any other request ends the shortcut.
type routine struct {
	// writes and reads are the shared links that the last of each kind took, or nil.
	writes, reads *backend.Link
	// covered is a ticket that the replica of reads is known to cover.
	covered readpool.Ticket
}

func isRoutine(r *pipeline.Request) bool {
	return r.Routine() && len(r.Raw()) < bulkyCommand && !r.Spec.Has(command.Waits)
}

// allowsRoutine reports whether the client and the nodes need nothing looked at for each request.
func (d *dispatcher) allowsRoutine(first *pipeline.Request, l *backend.Link) bool {
	c, nodes := d.client, &d.client.service.route.Nodes
	return isRoutine(first) && !l.Private() && !d.hasSuspects() && !c.session.ModifiesNext() && !nodes.LimitsReplies &&
		!c.service.shared.reads.Watched()
}

func (d *dispatcher) noteWriteSent(r *pipeline.Request, l *backend.Link) {
	if d.allowsRoutine(r, l) {
		d.routine.writes = l
	}
}

func (d *dispatcher) noteReadSent(r *pipeline.Request, l *backend.Link, covered readpool.Ticket) {
	c, route := d.client, d.client.service.route
	if route.Settings.Reads != config.ReadsAllWrites && !route.Nodes.Evicts && !c.session.Pinned() && d.allowsRoutine(r, l) {
		// Of one replica, the newer ticket holds.
		if l == d.routine.reads {
			covered = max(covered, d.routine.covered)
		}
		d.routine.reads, d.routine.covered = l, covered
	}
}

// followRoutine reports whether it has sent the request.
func (d *dispatcher) followRoutine(r *pipeline.Request) bool {
	if !isRoutine(r) || d.client.mustWaitForReplies(r) {
		return false
	}
	switch {
	case r.Access == command.Write && d.routine.writes != nil:
		return d.followWrite(r, d.routine.writes)
	case r.Access == command.Read && d.routine.reads != nil:
		return d.followRead(r, d.routine.reads)
	default:
		return false
	}
}

func (d *dispatcher) followWrite(r *pipeline.Request, l *backend.Link) bool {
	c := d.client
	if l.Congested() || c.queue.OnReplicas() > 0 && d.overtakesReads(r) {
		return false
	}
	r.Interpreted, c.peer.lastCommand = true, r.Spec
	*r.Sending() = l.Beacons().SendNextWrite(r, r.Raw())
	c.queue.Sent(r, traffic.ToMaster)
	c.service.commandsOnMaster++
	c.writes.begin(r)
	return true
}

func (d *dispatcher) followRead(r *pipeline.Request, l *backend.Link) bool {
	c, s := d.client, d.client.service
	if s.reads.turn()%readsPerPick == 0 || l.Congested() || c.queue.WritesKeysOf(r) || c.writes.neededBy(r) > d.routine.covered {
		return false
	}
	r.Interpreted, c.peer.lastCommand = true, r.Spec
	l.SendNext(r, r.Raw())
	c.queue.Sent(r, traffic.ToReplica)
	s.reads.add(r, l)
	l.Node().Reads.Add(1)
	return true
}
