package backend

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// maxIdentities is how many are kept before those without clients go at once.
const maxIdentities = 256

// Identity is credentials that a node has accepted, and the links logged in with them.
type Identity struct {
	pool        *Pool
	key         identityKey
	clients     int
	unusedSince time.Time
	groups      map[groupKey]*Group
	// probes is the link on which the master judges commands that change only their connection, so
	// its database and protocol mean nothing. It stays open while there are clients: Redis closes it
	// when it deletes the user, which is how the proxy finds out.
	probes *Link
	// replicaProbes takes the probes while the master is away.
	replicaProbes *Link
	// fenceKind is the cheapest fence that the user may send.
	fenceKind fenceKind
	publisher publisher
	loan      loan
	trial     loginTrial
}

type identityKey struct {
	credentials upstream.Credentials
	// outage is zero unless only a replica has checked the credentials, while the master was away.
	// Such clients share no link with others, so the master judges them when theirs log in.
	outage uint64
	// unshared is set if the word that the credentials were accepted could have been forged, by a
	// surplus reply on this private link. The client then gets links of its own, and the master judges anew.
	unshared *Link
}

// identities is all those of one pool.
type identities struct {
	byKey map[identityKey]*Identity
	// outage numbers the times that replicas have judged logins, from one.
	outage uint64
}

func newIdentities() identities { return identities{byKey: map[identityKey]*Identity{}, outage: 1} }

// Identity returns the identity for credentials that were accepted on the given link.
func (p *Pool) Identity(credentials upstream.Credentials, acceptedOn *Link) *Identity {
	key := identityKey{credentials: credentials}
	if acceptedOn.ToReplica() {
		key.outage = p.identities.outage
	}
	if acceptedOn.Private() && (acceptedOn.tainted || acceptedOn.MaybeOutOfStep()) {
		key.unshared = acceptedOn
	}
	return p.identityFor(key)
}

func (p *Pool) identityFor(key identityKey) *Identity {
	id := p.identities.byKey[key]
	if id == nil {
		if key.outage == 0 && key.unshared == nil {
			p.upstream.NoteLogin(key.credentials)
		}
		id = &Identity{pool: p, key: key, groups: map[groupKey]*Group{}, fenceKind: echoFence}
		p.identities.byKey[key] = id
	}
	return id
}

// KnownIdentity returns the identity for credentials that the master has accepted before, or nil.
func (p *Pool) KnownIdentity(credentials upstream.Credentials) *Identity {
	return p.identities.byKey[identityKey{credentials: credentials}]
}

func (p *Pool) openProbeLinks() {
	if !p.MasterReachable() {
		return
	}
	for _, id := range p.identities.byKey {
		if id.clients > 0 {
			id.ProbeLink()
		}
		if id.key.outage == p.identities.outage {
			p.identities.outage++
		}
	}
}

func (p *Pool) forgetUnusedIdentities() {
	all := p.identities.byKey
	for _, id := range all {
		if id.clients == 0 && (len(all) > maxIdentities || p.now().Sub(id.unusedSince) > idleLinkLife) {
			p.forget(id)
		}
	}
}

func (p *Pool) forget(id *Identity) {
	delete(p.identities.byKey, id.key)
	for l := range p.links {
		if l.group != nil && l.group.identity == id {
			l.Close()
		}
	}
}

// Credentials returns what the identity's links log in with.
func (id *Identity) Credentials() upstream.Credentials { return id.key.credentials }

// Join counts one more client.
func (id *Identity) Join() { id.clients++ }

// Leave counts one client fewer.
func (id *Identity) Leave() {
	id.clients--
	id.unusedSince = id.pool.now()
}

// Group returns the identity's links for one database and protocol.
func (id *Identity) Group(database int64, protocol resp.Protocol) *Group {
	key := groupKey{database, protocol}
	g := id.groups[key]
	if g == nil {
		g = newGroup(id, key)
		id.groups[key] = g
	}
	return g
}

// BaseGroup is for links on which the database does not matter.
func (id *Identity) BaseGroup(protocol resp.Protocol) *Group { return id.Group(0, protocol) }

// ProbeLink returns the link on which the master judges the identity's probes. It may be opening.
func (id *Identity) ProbeLink() *Link {
	return id.pool.open(&id.probes, id.pool.route.Term.Master, id.BaseGroup(resp.RESP2))
}

// ReplicaProbeLink is ProbeLink for while the master is away.
func (id *Identity) ReplicaProbeLink(replica *upstream.Node) *Link {
	return id.pool.open(&id.replicaProbes, replica, id.BaseGroup(resp.RESP2))
}
