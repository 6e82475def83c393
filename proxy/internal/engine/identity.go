package engine

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

const (
	// idleLinkLife is how long links outlast their last use, and maxIdleLinks how many private ones do.
	idleLinkLife = time.Minute
	maxIdleLinks = 1024
	// maxIdentities is how many are kept before those without clients go at once.
	maxIdentities = 256
	// avoidance is how long a replica that refused a group's login is not asked again.
	avoidance = 2 * time.Second
)

// identity is credentials that the master has accepted, and the links logged in with them.
type identity struct {
	identityKey
	clients     int
	unusedSince time.Time
	groups      map[groupKey]*linkGroup
	// anchor is always open while there are clients. Redis closes it when it deletes the user, and
	// then refuses to open it again. It also judges commands that change only their connection,
	// so its database and protocol mean nothing. replicaJudge does that while the master is away.
	anchor, replicaJudge *link
}

type identityKey struct {
	credentials upstream.Credentials
	// outage is zero unless only a replica has checked the credentials, while the master was away.
	// Such clients share no link with others, so the master judges them when theirs log in.
	outage uint64
}

type groupKey struct {
	database int64
	protocol resp.Protocol
}

// linkGroup is the links that suit the clients with one identity, database and protocol.
type linkGroup struct {
	service  *service
	identity *identity
	groupKey
	// selector is who chose the database for a client that then logged in as this user.
	selector *upstream.Credentials
	// Scripts have a link of their own, so that one which hangs leaves the others to be told BUSY.
	plain, scripts *link
	replicas       []*replicaLink
	// replicasFor is the route that replicas was made for.
	replicasFor *upstream.Route
	// allows is the method of that name, bound once so that a read allocates nothing.
	allows func(*readpool.Replica) bool

	// idle private links are reused newest first, so that spare ones grow old and go.
	idle []*link
}

// replicaLink is a group's standing with one replica.
type replicaLink struct {
	node       *upstream.Node
	link       *link
	trusted    bool
	avoidUntil time.Time
}

// identityOf returns the identity for credentials that were accepted on a link.
func (s *service) identityOf(credentials upstream.Credentials, judge *link) *identity {
	key := identityKey{credentials: credentials}
	if judge.toReplica() {
		key.outage = s.outage
	}
	id := s.identities[key]
	if id == nil {
		id = &identity{identityKey: key, groups: map[groupKey]*linkGroup{}}
		s.identities[key] = id
	}
	return id
}

func (s *service) groupOf(id *identity, key groupKey) *linkGroup {
	g := id.groups[key]
	if g == nil {
		g = &linkGroup{service: s, identity: id, groupKey: key}
		g.allows = g.mayReadFrom
		id.groups[key] = g
	}
	return g
}

// baseGroup is for links on which the database does not matter.
func (s *service) baseGroup(id *identity, protocol resp.Protocol) *linkGroup {
	return s.groupOf(id, groupKey{protocol: protocol})
}

func (s *service) openAnchor(id *identity) *link {
	return s.open(&id.anchor, s.route.Term.Master, s.baseGroup(id, resp.RESP2))
}

func (s *service) anchorIdentities() {
	if !s.masterReachable() {
		return
	}
	for _, id := range s.identities {
		if id.clients > 0 {
			s.openAnchor(id)
		}
		if id.outage == s.outage {
			s.outage++
		}
	}
}

// revoke closes the clients whose credentials the master no longer takes.
func (s *service) revoke(id *identity) {
	for _, c := range s.clients {
		if c.identity == id {
			c.hangUp()
		}
	}
	s.forget(id)
}

func (s *service) forgetIdentities() {
	for _, id := range s.identities {
		if id.clients == 0 && (len(s.identities) > maxIdentities || s.now().Sub(id.unusedSince) > idleLinkLife) {
			s.forget(id)
		}
	}
}

func (s *service) forget(id *identity) {
	delete(s.identities, id.identityKey)
	for l := range s.links {
		if l.group != nil && l.group.identity == id {
			l.close()
		}
	}
}

// selectedBy returns credentials that may SELECT the group's database.
func (g *linkGroup) selectedBy() *upstream.Credentials {
	if g.selector != nil {
		return g.selector
	}
	return new(g.identity.credentials)
}

// replica returns the group's standing with a replica, or nil if the route does not have it.
func (g *linkGroup) replica(replica *readpool.Replica) *replicaLink {
	if g.replicasFor != g.service.route {
		g.reviewReplicas()
	}
	for _, standing := range g.replicas {
		if standing.node.Replica == replica {
			return standing
		}
	}
	return nil
}

func (g *linkGroup) reviewReplicas() {
	route, old := g.service.route, g.replicas
	g.replicasFor, g.replicas = route, make([]*replicaLink, len(route.Replicas))
	for i, node := range route.Replicas {
		if at := slices.IndexFunc(old, func(standing *replicaLink) bool { return standing.node == node }); at >= 0 {
			g.replicas[i] = old[at]
		} else {
			g.replicas[i] = &replicaLink{node: node}
		}
		g.replicas[i].trusted = route.Trusts(node, g.identity.credentials.Name())
	}
}

func (g *linkGroup) mayReadFrom(replica *readpool.Replica) bool {
	standing := g.replica(replica)
	return standing != nil && standing.trusted && (standing.link != nil || !g.service.now().Before(standing.avoidUntil))
}

func (g *linkGroup) avoid(node *upstream.Node) {
	if standing := g.replica(node.Replica); standing != nil {
		standing.avoidUntil = g.service.now().Add(avoidance)
	}
}

func (g *linkGroup) putIdle(l *link) {
	if g.service.idleLinks >= maxIdleLinks {
		l.close()
		return
	}
	l.idle, l.idleSince = true, g.service.now()
	g.idle = append(g.idle, l)
	g.service.idleLinks++
}

func (g *linkGroup) takeIdle(l *link) {
	for at, other := range slices.Backward(g.idle) {
		if other == l {
			g.idle = slices.Delete(g.idle, at, at+1)
			break
		}
	}
	l.idle = false
	g.service.idleLinks--
}
