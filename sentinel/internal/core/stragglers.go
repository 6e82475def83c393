package core

// A demotion spares the proxies' links, so that their writes get a clear refusal. But a write on such a link can
// be held up in the network while its proxy gives up, or sends it to the next master. It would run if it arrived
// after the node had become master again. So no link of an earlier term may outlast a promotion.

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
