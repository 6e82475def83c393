package core

import (
	"slices"
	"strings"
	"time"
)

// peerKind says whether a peer is a sentinel-proxy or a stock Sentinel.
type peerKind uint8

const (
	unknownPeer peerKind = iota
	ownPeer
	stockPeer
)

// remote is another Sentinel process. It has one set of links, however many groups it is a peer in.
type remote struct {
	c *Core
	// id is empty for a Sentinel that is only asked how to join.
	id   string
	addr Addr
	// events carries a stock Sentinel's word that it has begun a failover.
	cmd, events link
	liveness    liveness
	kind        peerKind
	// identified is true once kind has been asked for on the present link.
	identified bool
	// reportedID is the ID that the Sentinel at addr has last given as its own, or empty.
	reportedID string
	roundTrip  time.Duration
	users      []*peer
}

// peer is a remote in its role as a voter of one group.
type peer struct {
	*remote
	group      *group
	removed    bool
	heardAt    instant
	helloAt    instant
	sdownSince instant

	// standing answers a poll sent at askedAt.
	standing            Standing
	askedAt, answeredAt instant
	pollSentAt          instant
	polling             bool
	leaseUntil          instant
	// reachedAt is the latest askedAt, which a change of master does not void.
	reachedAt instant
	// work began at workSince and was last confirmed at workAt.
	work              Work
	workSince, workAt instant
	// backed is true while the work is an election in which this process voted for the peer.
	backed bool
}

func (c *Core) remote(id string) *remote {
	for _, r := range c.remotes {
		if r.id == id {
			return r
		}
	}
	return nil
}

func (c *Core) newRemote(identity Peer) *remote {
	r := &remote{c: c, id: identity.ID, addr: canonical(identity.Addr), liveness: newLiveness(c.now)}
	r.cmd.owner, r.events.owner = r, r
	c.remotes = append(c.remotes, r)
	return r
}

func (r *remote) enlist(g *group) *peer {
	p := &peer{remote: r, group: g, heardAt: r.c.now, standing: Standing{Ballot: Ballot{Leader: NoLeader}}}
	r.users = append(r.users, p)
	r.c.wakeShared()
	g.touch()
	return p
}

func (g *group) addPeer(identity Peer) *peer {
	r := g.c.remote(identity.ID)
	if r == nil {
		r = g.c.newRemote(identity)
	}
	p := r.enlist(g)
	g.peers = append(g.peers, p)
	g.c.Flush()
	return p
}

// drop removes a peer from its group, and closes the links that no other group needs.
func (p *peer) drop() {
	g, r := p.group, p.remote
	isThis := func(other *peer) bool { return other == p }
	p.removed = true
	g.peers = slices.DeleteFunc(slices.Clone(g.peers), isThis)
	r.users = slices.DeleteFunc(slices.Clone(r.users), isThis)
	if len(r.users) == 0 {
		r.disconnect()
		g.c.remotes = slices.DeleteFunc(slices.Clone(g.c.remotes), func(other *remote) bool { return other == r })
	}
	g.c.Flush()
	g.touch()
}

func (r *remote) step() {
	c := r.c
	downAfter, fast := farFuture, false
	for _, p := range r.users {
		downAfter, fast = min(downAfter, p.group.settings.DownAfter), fast || p.group.settings.FastProbes
	}
	period := min(c.timers.PingPeriod, downAfter)
	if c.stuck(&r.cmd, &r.liveness, downAfter) {
		r.liveness.undialable = r.liveness.undialable || !r.cmd.up
		r.disconnect()
	}
	dial := Dial{Addr: r.addr, Peer: true, User: c.globals.SentinelUser, Password: c.globals.SentinelPass}
	redialPeriod := period
	if fast {
		redialPeriod = min(period, fastPingPeriod)
	}
	if c.redialDue(&r.cmd, redialPeriod) {
		r.liveness.resume(c.now)
		c.dial(&r.cmd, dial, "cmd")
	}
	if fast && r.id != "" && r.identified && r.kind == stockPeer && c.redialDue(&r.events, period) {
		dial.Subscriber = true
		c.dial(&r.events, dial, "pubsub")
	}
	c.ping(&r.cmd, &r.liveness, period)
}

func (r *remote) disconnect() {
	r.c.hangUp(&r.cmd)
	r.c.hangUp(&r.events)
	r.liveness.fallSilent(r.c.now)
	r.commandLinkEnded()
}

func (r *remote) commandLinkEnded() {
	r.identified = false
	for _, p := range r.users {
		p.polling, p.pollSentAt = false, 0
		p.group.touch()
	}
	r.c.wakeShared()
}

// The events of a stock Sentinel that come before it promotes a replica.
const (
	eventTryFailover   = "+try-failover"
	eventElectedLeader = "+elected-leader"
)

func (r *remote) linkUp(l *link) {
	if l == &r.events {
		r.c.send(l, Request{Op: OpSubscribe, Channel: eventTryFailover})
		r.c.send(l, Request{Op: OpSubscribe, Channel: eventElectedLeader})
		return
	}
	r.liveness.connected()
	r.c.send(l, Request{Op: OpIdentify})
	r.c.wakeShared()
}

func (r *remote) linkDown(l *link, failure Failure, wasUp bool) {
	r.c.wakeShared()
	if l == &r.events {
		return
	}
	wasUndialable := r.liveness.undialable
	// Nothing is sent on events, so it would not notice if the peer's machine had restarted.
	r.c.hangUp(&r.events)
	r.liveness.lost(l, r.c.now, failure, wasUp)
	if wasUp || !wasUndialable {
		r.commandLinkEnded()
	}
}

func (r *remote) replied(_ *link, asked call, reply *Reply) {
	c := r.c
	switch asked.op {
	case OpPing:
		if !r.identified {
			// The address leads to another Sentinel, so this one stays silent and is dialled again.
			break
		}
		r.liveness.pong(c.now, reply)
		r.roundTrip = c.now - asked.sentAt
		c.wakeShared()
		for _, p := range r.users {
			if p.sdownSince != 0 {
				p.group.touch()
			}
		}
	case OpIdentify:
		r.identify(reply)
	case OpPoll:
		if !asked.peer.removed {
			asked.peer.takeStanding(reply.Standing, asked)
		}
	case OpSurvey:
		if !asked.peer.removed {
			asked.peer.takeSurvey(reply)
		}
	default:
	}
}

// greetingRefused leaves a failed login to show in the peer's answers to PING.
func (r *remote) greetingRefused(*link, string) {}

// leadsToAnother reports whether the remote's address has passed to this process or to another
// known voter, whose vote would then count twice. An unknown ID is the same Sentinel, started afresh.
func (r *remote) leadsToAnother() bool {
	id := r.reportedID
	return r.id != "" && id != "" && id != r.id && (id == r.c.id || r.c.remote(id) != nil)
}

func (r *remote) identify(reply *Reply) {
	r.reportedID = reply.Text
	if r.leadsToAnother() {
		return
	}
	switch refusal := reply.Err; {
	case refusal == "":
		r.kind = ownPeer
	case !strings.HasPrefix(refusal, "NOAUTH"):
		r.kind = stockPeer
	}
	r.identified = true
	r.c.wakeShared()
	for _, p := range r.users {
		p.helloAt = 0
		p.group.touch()
	}
}

func (r *remote) heard(_ *link, message *Message) {
	for _, p := range r.users {
		if !strings.HasPrefix(message.Payload, "master "+p.group.name+" ") {
			continue
		}
		if message.Event == eventElectedLeader {
			p.setWork(WorkPromoting)
		} else if p.work == WorkNone {
			p.setWork(WorkElecting)
		}
	}
}

func (p *peer) step() {
	g, c := p.group, p.c
	if p.identified && g.announces() && c.periodic(p.helloAt, c.timers.PublishPeriod) {
		p.helloAt = c.now
		if len(p.cmd.pending) < maxPending*len(p.users) {
			g.sayHello(&p.cmd, p.addr)
		}
	}
	if c.tilted() {
		return
	}
	switch down := c.silentFor(&p.liveness, g.settings.DownAfter); {
	case down && p.sdownSince == 0:
		p.sdownSince = c.now
		p.emit(Warning, "+sdown")
	case !down && p.sdownSince != 0:
		p.sdownSince = 0
		p.emit(Warning, "-sdown")
	}
}

// responsive reports whether an answer to a poll can be expected.
func (p *peer) responsive() bool { return p.identified && p.sdownSince == 0 }

// absent reports whether waiting for the peer is known to be useless.
func (p *peer) absent() bool { return p.liveness.undialable || p.sdownSince != 0 }
