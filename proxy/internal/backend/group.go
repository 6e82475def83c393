package backend

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// avoidance is how long a node that refused a group a link is not asked for one that can be done without.
const avoidance = 2 * time.Second

type groupKey struct {
	database int64
	protocol resp.Protocol
}

// Group is the links that suit the clients with one identity, database and protocol. A link that a
// method returns may still be opening.
type Group struct {
	pool     *Pool
	identity *Identity
	key      groupKey
	// selector is who chose the database for a client that then logged in as this user.
	selector *upstream.Credentials

	// Scripts have a link of their own, so that one which hangs leaves the others to be told BUSY.
	plain, scripts *Link
	// aside takes the reads for the master while blocked, which was one of those two, stays blocked.
	aside, blocked *Link
	// cloggedAt is when a link was last given up for its large replies.
	cloggedAt time.Time
	replicas  []*replicaLink
	// replicasFor is the route that replicas was made for.
	replicasFor *upstream.Route
	// allows is mayReadFrom, bound once so that a read allocates nothing.
	allows func(*readpool.Replica) bool

	// idle private links are reused newest first, so that spare ones grow old and go.
	idle []*Link
	// refusedAt is when the master last refused to set up one of the links.
	refusedAt time.Time
}

// replicaLink is a group's link to one replica, and whether it may be used.
type replicaLink struct {
	node       *upstream.Node
	link       *Link
	lanes      []*Link
	trusted    bool
	avoidUntil time.Time
}

func newGroup(id *Identity, key groupKey) *Group {
	g := &Group{pool: id.pool, identity: id, key: key}
	g.allows = g.mayReadFrom
	return g
}

// Identity returns as whom the group's links log in.
func (g *Group) Identity() *Identity { return g.identity }

// PlainLink returns the shared link to the master.
func (g *Group) PlainLink() *Link { return g.pool.open(&g.plain, g.pool.route.Term.Master, g) }

// Blocked reports whether the master has left one of the shared links waiting while it serves others.
func (g *Group) Blocked() bool { return g.blocked != nil && g.blocked.jam.blocked() }

// AsideLink returns the shared link to the master for reads, while Blocked is true.
func (g *Group) AsideLink() *Link { return g.pool.open(&g.aside, g.pool.route.Term.Master, g) }

// IsAside reports whether the link is one that AsideLink has returned.
func (l *Link) IsAside() bool { return l.group != nil && l.slot == &l.group.aside }

// IsScriptLink reports whether l is the link that ScriptLink would return.
func (g *Group) IsScriptLink(l *Link) bool { return l == g.scripts }

// ScriptLink returns the shared link to the master for scripts.
func (g *Group) ScriptLink() *Link { return g.pool.open(&g.scripts, g.pool.route.Term.Master, g) }

// ReplicaLink returns the shared link to a replica that Allows has accepted.
func (g *Group) ReplicaLink(replica *readpool.Replica) *Link {
	entry := g.replica(replica)
	return g.pool.open(&entry.link, entry.node, g)
}

// ReplicaNode returns the node of a replica that Allows has accepted.
func (g *Group) ReplicaNode(replica *readpool.Replica) *upstream.Node { return g.replica(replica).node }

// Allows returns the test of whether a replica may serve the group's reads.
func (g *Group) Allows() func(*readpool.Replica) bool { return g.allows }

// OpenLinks opens the links that any client needs. It reports false if the master is away.
func (g *Group) OpenLinks() bool {
	if !g.pool.MasterReachable() {
		return false
	}
	g.identity.ProbeLink()
	g.PlainLink()
	return true
}

// LinksOpening reports whether the links of OpenLinks have yet to log in.
func (g *Group) LinksOpening() bool {
	isOpening := func(l *Link) bool { return l != nil && l.state == opening }
	return g.pool.MasterReachable() && (isOpening(g.identity.probes) || isOpening(g.plain))
}

// InheritDatabase is for a client that chose its database in another group and then logged in as
// this one's user, who may have no permission to SELECT.
func (g *Group) InheritDatabase(former *Group) {
	switch {
	case g.selector != nil:
	case former.selector != nil:
		g.selector = former.selector
	default:
		g.selector = new(former.identity.Credentials())
	}
}

// replica returns nil if the route does not have the replica.
func (g *Group) replica(replica *readpool.Replica) *replicaLink {
	if g.replicasFor != g.pool.route {
		g.reviewReplicas()
	}
	for _, entry := range g.replicas {
		if entry.node.Replica == replica {
			return entry
		}
	}
	return nil
}

func (g *Group) reviewReplicas() {
	route, old := g.pool.route, g.replicas
	g.replicasFor, g.replicas = route, make([]*replicaLink, len(route.Replicas))
	for i, node := range route.Replicas {
		if at := slices.IndexFunc(old, func(entry *replicaLink) bool { return entry.node == node }); at >= 0 {
			g.replicas[i] = old[at]
		} else {
			g.replicas[i] = &replicaLink{node: node}
		}
		g.replicas[i].trusted = route.Trusts(node, g.identity.Credentials().Name())
	}
}

func (g *Group) mayReadFrom(replica *readpool.Replica) bool {
	entry := g.replica(replica)
	return entry != nil && entry.trusted && (entry.link != nil || !g.pool.now().Before(entry.avoidUntil))
}

func (g *Group) avoid(node *upstream.Node) {
	if node.Replica == nil {
		g.refusedAt = g.pool.now()
	} else if entry := g.replica(node.Replica); entry != nil {
		entry.avoidUntil = g.pool.now().Add(avoidance)
	}
}
