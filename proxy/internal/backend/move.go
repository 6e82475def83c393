package backend

import (
	"net"
	"os"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// In an upgrade a private link goes to the next process along with its client. The node notices nothing, so
// no message is missed or repeated, no watch is lost, and no blocked call takes an item for nobody.

// Portable reports whether the link's connection can go to another process. One with TLS cannot.
func (l *Link) Portable() bool {
	_, plain := l.socket.conn.(eventloop.Portable)
	return plain
}

// AtRest reports whether the link has nothing under way but so many requests, which have all been written.
func (l *Link) AtRest(requests int) bool {
	r := &l.reader
	onlyThose := l.calls.len() == requests || l.calls.len() == requests+1 && beaconFollows(l)
	return l.state == ready && onlyThose && l.calls.requestsAmong(requests) == requests && l.socket.out.Len() == 0 &&
		r.check.fences == 0 && r.check.recovery == nil && !r.streaming && !r.dropping && !l.Rechecking()
}

// beaconFollows reports whether a beacon waits behind the link's one request. On a link that was adopted,
// it is just a reply that nobody wants.
func beaconFollows(l *Link) bool {
	return l.calls.len() == 2 && l.calls.at(1).caller == nil && l.calls.at(1).onReply == nil && l.reader.check.fences == 0
}

// Release gives up the connection of a portable link that is at rest. The caller must then close the link.
func (l *Link) Release() (*handover.Link, *os.File) {
	l.tainted = true
	record := &handover.Link{ID: l.id, Input: slices.Clone(l.reader.in.Bytes()), MaybeOutOfStep: l.MaybeOutOfStep(), BeaconFollows: beaconFollows(l)}
	return record, l.socket.conn.(eventloop.Portable).Release()
}

// AdoptLink takes over a private link to the master from another process, also when it fails. The owner
// must report what is on it with Send and Ask, without bytes, before the loop's next turn.
func (g *Group) AdoptLink(owner Owner, record *handover.Link, conn net.Conn) (*Link, error) {
	p := g.pool
	l := &Link{node: p.route.Term.Master, group: g, owner: owner, id: record.ID, state: ready, tainted: true}
	adopted, err := p.loop.Events.Adopt(conn, l)
	if err != nil {
		return nil, err
	}
	p.enrol(l)
	// It is open already, so max_links cannot refuse it.
	p.loop.Budget.open.Add(1)
	l.socket.conn, l.cancel = adopted, func() {}
	l.fencer.span = span{caller: owner.Caller(), calls: 1, careless: record.MaybeOutOfStep}
	if len(record.Input) > 0 {
		l.reader.in.Prepend(p.loop.Buffers, record.Input)
	}
	return l, nil
}

// Record returns what another process needs to log in for the identity's clients.
func (id *Identity) Record() (login *handover.Login, vouched bool) {
	return new(id.key.credentials.Record()), id.key.outage == 0 && id.key.unshared == nil
}

// AdoptIdentity undoes Record. The master judges the credentials anew as the links log in.
func (p *Pool) AdoptIdentity(login *handover.Login, vouched bool) *Identity {
	key := identityKey{credentials: upstream.CredentialsFrom(*login)}
	if !vouched {
		key.outage = p.identities.outage
	}
	return p.identityFor(key)
}

// RecordSelector returns who has chosen the group's database, if that was another user.
func (g *Group) RecordSelector() *handover.Login {
	if g.selector == nil {
		return nil
	}
	return new(g.selector.Record())
}

// AdoptSelector undoes RecordSelector.
func (g *Group) AdoptSelector(login *handover.Login) {
	if login != nil && g.selector == nil {
		g.selector = new(upstream.CredentialsFrom(*login))
	}
}
