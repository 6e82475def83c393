package core

import (
	"slices"
	"strings"
	"time"
)

const (
	minRedialGap = 20 * time.Millisecond
	// maxPending bounds the unanswered periodic requests of a link, for each group that uses it.
	maxPending = 100
)

// endpoint is a node or a remote: the owner of links.
type endpoint interface {
	linkUp(l *link)
	linkDown(l *link, failure Failure, wasUp bool)
	greetingRefused(l *link, err string)
	replied(l *link, asked call, reply *Reply)
	heard(l *link, message *Message)
}

// link is the core's side of a connection, and outlives it.
type link struct {
	owner endpoint
	// id is zero while the link is neither open nor being opened.
	id       LinkID
	up       bool
	localIP  string
	remote   dialled
	dialedAt instant
	upAt     instant
	heardAt  instant
	// failingSince is when the link last ended after a time of good use.
	failingSince instant
	pending      []call
}

// call is a request that awaits its reply.
type call struct {
	op     Op
	sentAt instant
	// peer is whom a poll or a survey is for. tag tells requests of one op apart.
	peer *peer
	tag  uint64
}

// redialDue reports whether a closed link should be opened: at once after good use, and then
// less and less often.
func (c *Core) redialDue(l *link, slowest time.Duration) bool {
	return l.id == 0 && c.due(l.dialedAt+c.backoff(l.failingSince, minRedialGap, slowest))
}

func (c *Core) dial(l *link, dial Dial, purpose string) {
	l.dialedAt = c.now
	if l.failingSince == 0 {
		l.failingSince = c.now
	}
	c.lookUp(dial.Addr.Host)
	dial.IP = c.ipOf(dial.Addr.Host)
	if dial.IP == "" {
		c.due(c.now + minLookupGap)
		return
	}
	c.lastID++
	l.id, l.remote = c.lastID, dialled{dial.Addr, dial.IP}
	c.links[l.id] = l
	dial.ClientName = linkName(c.id, purpose)
	c.out.Actions = append(c.out.Actions, Action{Link: l.id, Dial: &dial})
}

// linkName is the client name of a Sentinel's link, as stock forms it.
func linkName(id, purpose string) string { return "sentinel-" + id[:min(8, len(id))] + "-" + purpose }

// IsSentinelLink reports whether a client name is that of a Sentinel's link, ours or stock's.
func IsSentinelLink(name string) bool {
	rest, ok := strings.CutPrefix(name, "sentinel-")
	return ok && len(rest) > 8 && slices.Contains([]string{"-cmd", "-pubsub", "-hello", "-trial"}, rest[8:])
}

func (c *Core) send(l *link, request Request) { c.sendFor(l, request, nil, 0) }

func (c *Core) sendFor(l *link, request Request, p *peer, tag uint64) {
	if l.up {
		l.pending = append(l.pending, call{request.Op, c.now, p, tag})
		c.out.Actions = append(c.out.Actions, Action{Link: l.id, Request: request})
	}
}

func (l *link) awaits(op Op) bool {
	for i := range l.pending {
		if l.pending[i].op == op {
			return true
		}
	}
	return false
}

// hangUp closes a link, without telling its owner.
func (c *Core) hangUp(l *link) {
	if l.id != 0 {
		c.out.Actions = append(c.out.Actions, Action{Link: l.id})
		c.forgetLink(l)
	}
}

func (c *Core) forgetLink(l *link) {
	delete(c.links, l.id)
	l.id, l.up, l.pending = 0, false, nil
	if l.failingSince == 0 {
		l.failingSince = c.now
	}
}

// LinkUp reports that a dial has succeeded. The link's own end has the address localIP.
func (c *Core) LinkUp(id LinkID, localIP string) {
	if l := c.links[id]; l != nil {
		l.up, l.localIP, l.upAt, l.heardAt = true, localIP, c.now, c.now
		l.owner.linkUp(l)
	}
}

// LinkDown reports that a dial has failed or that a link has ended.
func (c *Core) LinkDown(id LinkID, failure Failure) {
	if l := c.links[id]; l != nil {
		wasUp := l.up
		c.forgetLink(l)
		l.owner.linkDown(l, failure, wasUp)
	}
}

// GreetingRefused gives an error that answered a new link's login or name, or came before them.
func (c *Core) GreetingRefused(id LinkID, err string) {
	if l := c.links[id]; l != nil {
		l.owner.greetingRefused(l, err)
	}
}

// Replied gives the reply to the oldest unanswered request on a link.
func (c *Core) Replied(id LinkID, reply *Reply) {
	l := c.links[id]
	if l == nil || len(l.pending) == 0 {
		return
	}
	asked := l.pending[0]
	if len(l.pending) == 1 {
		l.pending = l.pending[:0]
	} else {
		l.pending = l.pending[1:]
	}
	l.heardAt = c.now
	if reply.Err == "" {
		l.failingSince = 0
	}
	l.owner.replied(l, asked, reply)
}

// Heard gives a message that has arrived on a subscriber link.
func (c *Core) Heard(id LinkID, message *Message) {
	if l := c.links[id]; l != nil {
		l.heardAt = c.now
		l.owner.heard(l, message)
	}
}

// liveness is what PING has shown of a node or a peer.
type liveness struct {
	// silentSince is when the oldest PING without a good reply was sent, or the link ended.
	silentSince instant
	sentAt      instant
	replyAt     instant
	goodAt      instant
	// roundTrip is the shortest time that a PING has taken on the present link.
	roundTrip time.Duration
	// pausedAt is when a dial failed because this process had no descriptor. That says nothing about the
	// server, so its silence is not counted until the next dial.
	pausedAt instant
	// undialable is true if the last dial failed, and refused if it met a closed port.
	undialable, refused bool
}

func newLiveness(now instant) liveness { return liveness{silentSince: now, replyAt: now, goodAt: now} }

func (p *liveness) fallSilent(now instant) {
	if p.silentSince == 0 {
		p.silentSince = now
	}
}

func (p *liveness) forgive(late time.Duration, now instant) {
	if p.silentSince != 0 {
		p.silentSince = min(p.silentSince+late, now)
	}
}

func (p *liveness) connected() { p.sentAt, p.roundTrip, p.undialable, p.refused = 0, 0, false, false }

// resume goes with each dial, and counts silence again after a pause.
func (p *liveness) resume(now instant) {
	if p.pausedAt != 0 {
		p.forgive(now-p.pausedAt, now)
		p.pausedAt = 0
	}
}

func (p *liveness) lost(l *link, now instant, failure Failure, wasUp bool) {
	p.fallSilent(now)
	switch {
	case failure == Exhausted:
		p.pausedAt = l.dialedAt
	case !wasUp:
		p.undialable, p.refused = true, failure == Refused
	}
}

// pong takes a reply to PING, and reports whether it shows a live server.
func (p *liveness) pong(now instant, reply *Reply) bool {
	p.replyAt = now
	if took := now - p.sentAt; p.roundTrip == 0 || took < p.roundTrip {
		p.roundTrip = took
	}
	good := reply.Text == "PONG" || (reply.Err != "" && kindOfRefusal(reply.Err) == noRefusal)
	if good {
		p.silentSince, p.goodAt = 0, now
	}
	return good
}

func (c *Core) ping(l *link, p *liveness, period time.Duration) {
	if l.up && !l.awaits(OpPing) && c.periodic(p.sentAt, period) {
		p.sentAt = c.now
		p.fallSilent(c.now)
		c.send(l, Request{Op: OpPing})
	}
}

// silentFor reports whether a server has been silent for longer than limit.
func (c *Core) silentFor(p *liveness, limit time.Duration) bool {
	if p.pausedAt != 0 {
		return p.pausedAt >= p.silentSince+limit
	}
	return p.silentSince != 0 && c.due(p.silentSince+limit)
}

// stuck reports whether a link has been of no use for so long that a new one may do better.
func (c *Core) stuck(l *link, p *liveness, downAfter time.Duration) bool {
	patience := min(max(downAfter, time.Second), c.timers.MinLinkReconnectPeriod)
	return l.id != 0 && c.silentFor(p, patience) && c.due(l.dialedAt+patience)
}

// dialled is an address, and the IP that it stood for at the time.
type dialled struct {
	addr Addr
	ip   string
}
