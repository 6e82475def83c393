package core

import (
	"slices"
	"strings"
	"time"
)

// breed is what kind of program a peer is.
type breed uint8

const (
	unknownBreed breed = iota
	kin
	stock
)

// remote is another Sentinel, whose links all masters share.
type remote struct {
	c *Core
	// id is empty for a Sentinel that is only asked how to join.
	id   string
	addr Addr
	// events carries a stock Sentinel's word that it has begun a failover.
	cmd, events link
	pulse       pulse
	breed       breed
	// identified is true once breed has been asked for on the present link.
	identified bool
	roundTrip  time.Duration
	users      []*peer
}

// peer is a remote as one master's voter.
type peer struct {
	*remote
	m          *master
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
	r := &remote{c: c, id: identity.ID, addr: canonical(identity.Addr), pulse: newPulse(c.now)}
	r.cmd.owner, r.events.owner = r, r
	c.remotes = append(c.remotes, r)
	return r
}

func (r *remote) enlist(m *master) *peer {
	p := &peer{remote: r, m: m, heardAt: r.c.now, standing: Standing{Ballot: Ballot{Leader: NoLeader}}}
	r.users = append(r.users, p)
	r.c.wakeShared()
	m.touch()
	return p
}

func (m *master) addPeer(identity Peer) *peer {
	r := m.c.remote(identity.ID)
	if r == nil {
		r = m.c.newRemote(identity)
	}
	p := r.enlist(m)
	m.peers = append(m.peers, p)
	m.c.Flush()
	return p
}

// drop removes a peer from its master, and closes the links that no other master needs.
func (p *peer) drop() {
	m, r := p.m, p.remote
	isThis := func(other *peer) bool { return other == p }
	p.removed = true
	m.peers = slices.DeleteFunc(slices.Clone(m.peers), isThis)
	r.users = slices.DeleteFunc(slices.Clone(r.users), isThis)
	if len(r.users) == 0 {
		r.disconnect()
		m.c.remotes = slices.DeleteFunc(slices.Clone(m.c.remotes), func(other *remote) bool { return other == r })
	}
	m.c.Flush()
	m.touch()
}

func (r *remote) step() {
	c := r.c
	downAfter, brisk := farFuture, false
	for _, p := range r.users {
		downAfter, brisk = min(downAfter, p.m.settings.DownAfter), brisk || p.m.settings.Brisk
	}
	period := min(c.timers.PingPeriod, downAfter)
	if c.stuck(&r.cmd, &r.pulse, downAfter) {
		r.pulse.undialable = r.pulse.undialable || !r.cmd.up
		r.disconnect()
	}
	dial := Dial{Addr: r.addr, Peer: true, User: c.globals.SentinelUser, Password: c.globals.SentinelPass}
	redialPeriod := period
	if brisk {
		redialPeriod = min(period, briskPingPeriod)
	}
	if c.redialDue(&r.cmd, redialPeriod) {
		r.pulse.resume(c.now)
		c.dial(&r.cmd, dial, "cmd")
	}
	if brisk && r.id != "" && r.identified && r.breed == stock && c.redialDue(&r.events, period) {
		dial.Subscriber = true
		c.dial(&r.events, dial, "pubsub")
	}
	c.ping(&r.cmd, &r.pulse, period)
}

func (r *remote) disconnect() {
	r.c.hangUp(&r.cmd)
	r.c.hangUp(&r.events)
	r.pulse.fallSilent(r.c.now)
	r.commandLinkEnded()
}

func (r *remote) commandLinkEnded() {
	r.identified = false
	for _, p := range r.users {
		p.polling, p.pollSentAt = false, 0
		p.m.touch()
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
	r.pulse.connected()
	r.c.send(l, Request{Op: OpIdentify})
	r.c.wakeShared()
}

func (r *remote) linkDown(l *link, failure Failure, wasUp bool) {
	r.c.wakeShared()
	if l == &r.events {
		return
	}
	wasUndialable := r.pulse.undialable
	// Nothing is sent on events, so it would not notice if the peer's machine had restarted.
	r.c.hangUp(&r.events)
	r.pulse.lost(l, r.c.now, failure, wasUp)
	if wasUp || !wasUndialable {
		r.commandLinkEnded()
	}
}

func (r *remote) replied(_ *link, asked call, reply *Reply) {
	c := r.c
	switch asked.op {
	case OpPing:
		r.pulse.pong(c.now, reply)
		r.roundTrip = c.now - asked.sentAt
		c.wakeShared()
		for _, p := range r.users {
			if p.sdownSince != 0 {
				p.m.touch()
			}
		}
	case OpIdentify:
		r.identify(reply.Err)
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

func (r *remote) identify(refusal string) {
	switch {
	case refusal == "":
		r.breed = kin
	case !strings.HasPrefix(refusal, "NOAUTH"):
		r.breed = stock
	}
	r.identified = true
	r.c.wakeShared()
	for _, p := range r.users {
		p.helloAt = 0
		p.m.touch()
	}
}

func (r *remote) heard(_ *link, message *Message) {
	for _, p := range r.users {
		if !strings.HasPrefix(message.Payload, "master "+p.m.name+" ") {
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
	m, c := p.m, p.c
	if p.identified && m.announces() && c.periodic(p.helloAt, c.timers.PublishPeriod) {
		p.helloAt = c.now
		if len(p.cmd.pending) < maxPending*len(p.users) {
			m.sayHello(&p.cmd, p.addr)
		}
	}
	if c.tilted() {
		return
	}
	switch down := c.silentFor(&p.pulse, m.settings.DownAfter); {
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
func (p *peer) absent() bool { return p.pulse.undialable || p.sdownSince != 0 }
