package core

import (
	"cmp"
	"time"
)

// A demotion spares the proxies' links, so that their writes get a clear refusal. But a write on such a link can
// be held up in the network while its proxy gives up, or sends it to the next master. It would run if it arrived
// after the node had become master again. So no link of an earlier term may outlast a promotion.

// sweepDelay is what those links get after a demotion, to bring their last replies. They get none if a write may
// have been replayed already.
const sweepDelay = time.Second

// sweeping is what is known of those links on one node.
type sweeping struct {
	// swept is true if they have been told to close, since the present failover began.
	swept bool
	// sweepAt is when they are to be closed, once the node is a replica and no switchover is under way, or zero.
	sweepAt instant
}

func (s *sweeping) sweepBy(t instant) { s.sweepAt = min(cmp.Or(s.sweepAt, t), t) }

// sweepAfterDemotion is for the promotions that no voter orders, such as by Redis's own FAILOVER.
func (n *node) sweepAfterDemotion() {
	g := n.group
	switch {
	case n.sweepAt == 0 || g.hold != nil:
	case n.isMaster() && !n.info.IsReplica:
		n.sweepAt = 0
	case !n.isMaster() && n.info.IsReplica && g.c.due(n.sweepAt) && !n.cmd.awaits(OpListMasterLinks):
		g.c.send(&n.cmd, Request{Op: OpListMasterLinks})
	}
}

// sweepReplicas has those links closed ahead of time, by their IDs, on each node that might be promoted.
func (g *group) sweepReplicas() {
	for _, n := range g.nodes {
		if n.swept = false; n.info.IsReplica {
			g.c.send(&n.cmd, Request{Op: OpListMasterLinks})
		}
	}
}

func (n *node) masterLinksListed(reply *Reply) {
	c := n.group.c
	n.swept, n.sweepAt = reply.Err == "" && len(reply.Clients) <= maxSingleKills, 0
	switch {
	case len(reply.Clients) > maxSingleKills && !n.isMaster():
		c.send(&n.cmd, Request{Op: OpKillAll})
	case n.swept && len(reply.Clients) > 0:
		c.send(&n.cmd, Request{Op: OpKillClients, Clients: reply.Clients})
	}
}

// promote makes the node a master. Without a sweep it first closes all clients, as stock Sentinel does.
func (n *node) promote() {
	if !n.swept {
		n.group.c.send(&n.cmd, Request{Op: OpKillAll})
	}
	n.replicaOf(Addr{})
}
