package core

import "time"

// A demotion spares the proxies' links, so that their writes get a clear refusal. But a write on such a link can
// be held up in the network while its proxy gives up, or sends it to the next master. It would run if it arrived
// after the node had become master again. So no link of an earlier term may outlast a promotion.

// sweepDelay is what those links get after a demotion, to bring their last replies.
const sweepDelay = time.Second

// sweeping is what is known of those links on one node.
type sweeping struct {
	// swept is true if they have been told to close, since the present failover began.
	swept bool
	// demotedAt is zero unless the node has become a replica, and has not been swept since.
	demotedAt instant
}

// sweepAfterDemotion is for the promotions that no voter orders, such as by Redis's own FAILOVER.
func (n *node) sweepAfterDemotion() {
	g := n.group
	if n.demotedAt != 0 && n.info.IsReplica && n.cmd.up && !n.isMaster() && g.hold == nil && g.c.due(n.demotedAt+sweepDelay) {
		n.demotedAt = 0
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
	n.swept = reply.Err == "" && len(reply.Clients) <= maxSingleKills
	if n.swept && len(reply.Clients) > 0 {
		n.group.c.send(&n.cmd, Request{Op: OpKillClients, Clients: reply.Clients})
	}
}

// promote makes the node a master. Without a sweep it first closes all clients, as stock Sentinel does.
func (n *node) promote() {
	if !n.swept {
		n.group.c.send(&n.cmd, Request{Op: OpKillAll})
	}
	n.replicaOf(Addr{})
}
