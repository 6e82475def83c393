package engine

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// sounding finds a replica for a client's reads under all-writes. A beacon is sent to the master after they have
// arrived, and after the client's last write has ended. A replica from which it comes back is fresh enough.
type sounding struct {
	client *client
	// sent has no beacon while there is none, and was queued at sentAt.
	sent   upstream.Sending
	sentAt time.Time
}

// covers relies on the order within a turn: all input is read before anything is dispatched.
func (g *sounding) covers(r *pipeline.Request) bool {
	return g.sent.Beacon != 0 && !g.sentAt.Before(r.Arrived)
}

// replicaFor returns nil while no replica has the beacon. It sends one if the read has none.
func (g *sounding) replicaFor(r *pipeline.Request) *readpool.Replica {
	c, s := g.client, g.client.service
	if !g.covers(r) {
		g.send(r)
		return nil
	}
	term, allows := s.route.Term, c.login.group.Allows()
	return term.Pool.PickReplica(0, s.now(), s.reads.turn(), func(replica *readpool.Replica) bool {
		return allows(replica) && term.Receipts.From(replica, &g.sent)
	})
}

func (g *sounding) send(r *pipeline.Request) {
	c, s := g.client, g.client.service
	// In the linearizable mode the reply waits for a reading anyway.
	if s.route.Linearizable() || !s.route.Settings.Replay || !s.masterTakes(r) || c.login.group.Blocked() {
		return
	}
	receipts := &s.route.Term.Receipts
	if receipts.Want(s.now()); !receipts.Attended() {
		return
	}
	if l := c.login.group.PlainLink(); l.Ready() && !l.Congested() && !l.Quiet() {
		g.sent, g.sentAt = l.Beacons().Sound(), s.now()
	}
}

// expectsReceipt reports whether the read can do without a reading for now.
func (g *sounding) expectsReceipt(r *pipeline.Request) bool {
	s := g.client.service
	return g.covers(r) && s.route.Term.Receipts.Arriving(s.now())
}
