package core

import (
	"slices"
	"strings"
)

// maxSingleKills bounds the clients to kill one by one: each kill scans them all.
const maxSingleKills = 1000

// orderState is the progress of the last change of role that a node was ordered to make.
type orderState uint8

const (
	orderNone orderState = iota
	orderSent
	// orderTaken means that the role has changed and the node's clients are still to be closed.
	orderTaken
	orderDone
	orderRefused
)

// orders is what this process is doing to a node.
//
// Nothing is sent as a transaction, so a command that is renamed or forbidden voids no other.
type orders struct {
	order     orderState
	orderID   uint64
	orderedAt instant
	orderedTo Addr
	// quiet is true for an order that leaves the node's clients connected, because another order follows.
	quiet bool
	// paused is true while the node may be under this process's write pause.
	paused bool
	// orderRefusal is why the node last refused to change its role.
	orderRefusal   string
	orderRefusedAt instant
	// failingOverSince is when the node's own FAILOVER was first seen, or last told to end.
	failingOverSince instant
	// reported holds the commands whose refusal has been reported.
	reported string

	sweeping

	repoint   repointState
	repointAt instant
}

// replicaOf gives the node a master, or none for a zero address, and closes its clients. CONFIG REWRITE
// comes before the order counts as done: a new master that restarted as a replica of the old one would
// wipe itself and its replicas.
func (n *node) replicaOf(addr Addr) {
	n.sendOrder(addr, false)
	n.group.c.send(&n.cmd, Request{Op: OpRewrite})
	n.group.c.sendFor(&n.cmd, Request{Op: OpListClients}, nil, n.orderID)
}

// detach stops a node from taking writes from anyone. It becomes a replica of port 0, which keeps
// its history, where REPLICAOF NO ONE would fork it and force a full sync later.
func (n *node) detach() {
	n.sendOrder(Addr{Host: n.group.c.shown(n.group.master.addr).Host}, true)
}

func (n *node) sendOrder(addr Addr, quiet bool) {
	c := n.group.c
	n.orderID++
	n.order, n.orderedAt, n.orderedTo, n.quiet, n.misplacedSince = orderSent, c.now, addr, quiet, 0
	if !n.cmd.up {
		n.order = orderNone
	}
	if n.info.FailingOver {
		c.send(&n.cmd, Request{Op: OpAbortFailover})
	}
	c.sendFor(&n.cmd, Request{Op: OpReplicaOf, Addr: addr}, nil, n.orderID)
}

func (n *node) abandonOrder() {
	n.swept = false
	if n.order == orderSent || n.order == orderTaken {
		n.order = orderNone
	}
}

func (n *node) busy() bool { return n.order == orderSent || n.order == orderTaken }

func (n *node) orderAnswered(asked call, reply *Reply) {
	c := n.group.c
	switch asked.op {
	case OpPause:
		n.group.pauseAnswered(n, reply)
	case OpListMasterLinks:
		n.masterLinksListed(reply)
	default:
	}
	if reply.Err != "" && asked.op != OpReplicaOf {
		n.refusedExtra(asked.op, reply.Err)
	}
	if asked.tag != n.orderID || !n.busy() {
		return
	}
	switch asked.op {
	case OpReplicaOf:
		n.roleOrderAnswered(reply)
	case OpListClients:
		if reply.Err != "" || len(reply.Clients) > maxSingleKills {
			c.sendFor(&n.cmd, Request{Op: OpKillAll}, nil, n.orderID)
			return
		}
		if ids := slices.Concat(reply.Clients, n.group.linksOfAbsentVoters(reply.SentinelLinks)); len(ids) > 0 {
			c.send(&n.cmd, Request{Op: OpKillClients, Clients: ids})
		}
		n.finishOrder()
	case OpKillAll:
		n.finishOrder()
	default:
	}
}

// linksOfAbsentVoters returns the command links of the voters that have not answered since the last election. One
// may hold an order that a partition has delayed, and that would have the node copy a former master. The other
// voters recall their own orders, and keep their links, which outlive a change of password.
func (g *group) linksOfAbsentVoters(links []NamedClient) (ids []string) {
	for _, p := range g.peers {
		for _, l := range links {
			if p.reachedAt < max(g.vote.at, 1) && l.Name == linkName(p.id, "cmd") {
				ids = append(ids, l.ID)
			}
		}
	}
	return ids
}

// recallOrders closes the links that hold an unanswered order to follow the master, which has been replaced or
// is about to be. They do not linger, so an order that has yet to arrive never will.
func (g *group) recallOrders() {
	for _, n := range g.replicas() {
		if n.order == orderSent && n.orderedTo.Port != 0 {
			n.disconnect()
		}
	}
}

func (n *node) roleOrderAnswered(reply *Reply) {
	switch {
	case reply.Err != "":
		n.order = orderRefused
		if isForbidden(reply.Err) || n.info.FailingOver {
			n.orderRefusal, n.orderRefusedAt = "it refuses SLAVEOF: "+reply.Err, n.group.c.now
		}
		n.refusedCommand("SLAVEOF", reply.Err)
	case n.quiet:
		n.order, n.orderRefusal = orderDone, ""
	default:
		n.order, n.orderRefusal = orderTaken, ""
	}
}

// refusesOrders holds for failover_timeout after a refusal. Only another try can show that it has been cured.
func (n *node) refusesOrders() bool {
	return n.orderRefusal != "" && !n.group.c.due(n.orderRefusedAt+n.group.settings.FailoverTimeout)
}

func (n *node) finishOrder() {
	n.order = orderDone
	n.unpause()
}

func (n *node) unpause() {
	if n.paused {
		n.paused = false
		n.group.c.send(&n.cmd, Request{Op: OpUnpause})
	}
}

// isForbidden reports whether an error comes from an ACL or a renamed command.
func isForbidden(err string) bool {
	return strings.HasPrefix(err, "NOPERM") || strings.HasPrefix(err, "ERR unknown")
}

// refusedExtra reports the refusal of a command that a failover can do without.
func (n *node) refusedExtra(op Op, err string) {
	names := map[Op]string{
		OpPause: "CLIENT PAUSE", OpListClients: "CLIENT LIST", OpKillClients: "CLIENT KILL",
		OpKillAll: "CLIENT KILL", OpRewrite: "CONFIG REWRITE", OpScriptKill: "SCRIPT KILL",
		OpFunctionKill: "FUNCTION KILL", OpAbortFailover: "FAILOVER",
	}
	if name := names[op]; name != "" && isForbidden(err) {
		n.refusedCommand(name, err)
	}
}

func (n *node) refusedCommand(name, err string) {
	if !strings.Contains(n.reported, name) {
		n.reported += name + ","
		n.group.c.report(n.group, Warning, "-command-refused", n.describe()+" #"+name+": "+err)
	}
}
