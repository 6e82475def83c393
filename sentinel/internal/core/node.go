package core

import (
	"strings"
	"time"
)

// node is one Redis server. It has a link each for probes and orders, for subscriptions, and for
// publishing, because a write pause blocks PUBLISH and whatever is queued behind it.
type node struct {
	m             *master
	addr          Addr
	cmd, sub, pub link
	pulse         pulse
	// greetedAt is when INFO was first answered on the present command link.
	greetedAt  instant
	subscribed bool
	helloAt    instant

	// info is the last answer, to a request sent at infoAskedAt. It is never nil.
	info        *Info
	infoAt      instant
	infoAskedAt instant
	infoSentAt  instant
	// priority is the last one reported, because a master reports none.
	priority  int
	roleSince instant

	sdownSince     instant
	rebootedAt     instant
	scriptKillSent bool

	// linkedAt is when the node is last known to have been in step with the head.
	linkedAt instant
	// unsynced is true from a restart until the node is in step again.
	unsynced bool
	// lostBelow is an offset of the head's past which the node has acknowledged nothing that it
	// has lost. It is zero if none is known, and negative once the node has been in step again.
	lostBelow int64
	// deposed is true for a former head that has not been seen to follow its successor.
	deposed bool
	// foreign is true for a node that seems to belong to another deployment.
	foreign     bool
	astraySince instant

	orders
}

const defaultPriority = 100

func (m *master) newNode(addr Addr) *node {
	n := &node{
		m: m, addr: canonical(addr), pulse: newPulse(m.c.now), info: &Info{},
		priority: defaultPriority, roleSince: m.c.now,
	}
	n.cmd.owner, n.sub.owner, n.pub.owner = n, n, n
	m.touch()
	return n
}

func (n *node) isHead() bool { return n == n.m.head }

// reachable reports whether the node can be given an order now.
func (n *node) reachable() bool { return n.greetedAt != 0 && !n.silent() }

func (n *node) silent() bool {
	limit := n.m.settings.DownAfter
	if refused := n.m.settings.DownAfterRefused; refused > 0 && n.pulse.refused {
		limit = refused
	}
	return n.m.c.silentFor(&n.pulse, limit)
}

func (n *node) step() {
	c := n.m.c
	n.keepLinks()
	c.ping(&n.cmd, &n.pulse, n.m.pingPeriod())
	if n.cmd.up && !n.cmd.awaits(OpInfo) && c.periodic(n.infoSentAt, n.infoPeriod()) {
		n.askInfo()
	}
	if n.pub.up && n.m.announces() && len(n.pub.pending) == 0 && c.periodic(n.helloAt, c.timers.PublishPeriod) {
		n.helloAt = c.now
		n.m.sayHello(&n.pub, n.addr)
	}
	n.judge()
}

func (n *node) keepLinks() {
	c, settings := n.m.c, &n.m.settings
	if c.stuck(&n.cmd, &n.pulse, settings.DownAfter) {
		n.pulse.undialable = n.pulse.undialable || !n.cmd.up
		c.report(n.m, Debug, "-cmd-link-reconnection", n.describe()+" #no answer")
		n.disconnect()
	}
	n.keepLink(&n.cmd, "cmd")
	// Hellos are exchanged only through a node that has shown whose it is.
	if n.greetedAt == 0 || n.foreign {
		return
	}
	quiet := max(3*c.timers.PublishPeriod, c.timers.MinLinkReconnectPeriod)
	if n.sub.id != 0 && c.due(max(n.sub.heardAt, n.sub.dialedAt)+quiet) {
		c.report(n.m, Debug, "-pubsub-link-reconnection", n.describe()+" #no message")
		n.closeGossip()
	}
	n.keepLink(&n.sub, "pubsub")
	n.keepLink(&n.pub, "hello")
}

func (n *node) keepLink(l *link, purpose string) {
	c, settings := n.m.c, &n.m.settings
	if l.id == 0 && c.redialDue(l, n.m.pingPeriod()) {
		if l == &n.cmd {
			n.pulse.resume(c.now)
		}
		c.dial(l, Dial{
			Addr: n.addr, Subscriber: l == &n.sub,
			User: settings.AuthUser, Password: settings.AuthPass, RenamedCommands: settings.RenamedCommands,
		}, purpose)
	}
}

func (n *node) disconnect() {
	n.m.c.hangUp(&n.cmd)
	n.closeGossip()
	n.commandLinkEnded()
	n.pulse.fallSilent(n.m.c.now)
	n.m.touch()
}

func (n *node) closeGossip() {
	n.m.c.hangUp(&n.sub)
	n.m.c.hangUp(&n.pub)
	n.subscribed = false
}

func (n *node) commandLinkEnded() {
	n.greetedAt, n.infoSentAt, n.astraySince = 0, 0, 0
	n.abandonOrder()
}

// infoPeriod is short while the node's state is in motion.
func (n *node) infoPeriod() time.Duration {
	const soon, settled = 50 * time.Millisecond, time.Second
	m, c := n.m, n.m.c
	slowest := c.timers.InfoPeriod
	if m.settings.Brisk {
		slowest = min(slowest, settled)
	}
	unsettled := min(slowest, settled)
	switch {
	case n.greetedAt == 0:
		return m.pingPeriod()
	case n.repoint == repointSent || n.repoint == repointSyncing:
		return c.backoff(n.repointAt, soon/10, unsettled)
	case m.head.sdownSince != 0 || (n.isHead() && m.checkSince != 0):
		return c.backoff(m.urgentSince, soon, unsettled)
	case n.isHead():
		// Replicas that start with their master are found within moments.
		return min(c.backoff(n.greetedAt, soon/16, slowest/16)*16, slowest)
	case !n.info.LinkUp || !n.follows():
		return c.backoff(max(n.greetedAt, n.orderedAt), soon, unsettled)
	}
	return slowest
}

func (n *node) askInfo() {
	if n.cmd.up {
		n.infoSentAt = n.m.c.now
		n.m.c.send(&n.cmd, Request{Op: OpInfo})
	}
}

// toldSince reports whether info answers a request sent at t or later, and asks if it does not.
func (n *node) toldSince(t instant) bool {
	if n.infoSentAt < t && n.infoAskedAt < t && len(n.cmd.pending) < maxPending {
		n.askInfo()
	}
	return n.infoAskedAt >= t
}

// judge decides whether the node is subjectively down.
func (n *node) judge() {
	m, c := n.m, n.m.c
	if c.tilted() {
		return
	}
	down := n.silent() || (n.isHead() && m.headIsUnfit())
	if down == (n.sdownSince != 0) {
		return
	}
	if down {
		n.sdownSince = c.now
		n.emit(Warning, "+sdown")
	} else {
		n.sdownSince, n.scriptKillSent, n.astraySince = 0, false, 0
		n.emit(Warning, "-sdown")
	}
	if n.isHead() {
		m.record.troubled(n.pulse.silentSince, c.now)
		m.recheck()
	}
}

// headIsUnfit reports whether a head that answers must be replaced all the same.
func (m *master) headIsUnfit() bool {
	c, head := m.c, m.head
	if m.headEndangersData() {
		return true
	}
	if limit := m.settings.RebootDownAfter; limit > 0 && head.rebootedAt != 0 && c.due(head.rebootedAt+limit) {
		return true
	}
	if !head.info.IsReplica {
		return false
	}
	limit := m.settings.DownAfter
	if !head.detached() && m.node(head.info.Master) == nil {
		// An operator may be moving it: wait as long as stock does.
		limit += 2 * c.timers.InfoPeriod
	}
	return head.infoAskedAt > max(head.roleSince, m.switchedAt)+limit
}

func (n *node) linkUp(l *link) {
	c := n.m.c
	switch l {
	case &n.cmd:
		n.pulse.connected()
	case &n.sub:
		c.send(l, Request{Op: OpSubscribe, Channel: HelloChannel})
		c.sendFor(l, Request{Op: OpSubscribe, Channel: n.m.noteChannel}, nil, optional)
	default:
		n.helloAt = 0
	}
	n.m.touch()
}

// optional tags a subscription that an ACL may refuse.
const optional = 1

func (n *node) linkDown(l *link, failure Failure, wasUp bool) {
	m := n.m
	switch l {
	case &n.cmd:
		n.pulse.lost(l, m.c.now, failure, wasUp)
		n.commandLinkEnded()
		if n.isHead() && n.pulse.undialable && m.checkSince == 0 {
			m.recheck()
		}
	case &n.sub:
		if n.subscribed && !n.isHead() {
			m.doubt(briefDoubt)
		}
		n.subscribed = false
	}
	m.touch()
}

func (n *node) replied(l *link, asked call, reply *Reply) {
	m := n.m
	if reply.Info != nil {
		n.takeInfo(reply.Info, asked.sentAt)
	}
	switch asked.op {
	case OpPing:
		n.takePong(reply)
	case OpInfo:
		if isForbidden(reply.Err) || strings.HasPrefix(reply.Err, "NOAUTH") {
			n.refusedCommand("INFO", reply.Err)
		}
	case OpSubscribe:
		if asked.tag == optional {
			break
		}
		if n.subscribed = reply.Err == ""; !n.subscribed {
			n.refusedCommand("SUBSCRIBE", reply.Err)
			m.c.hangUp(l)
		}
	case OpPublish:
		m.published(n, asked.tag, reply)
	case OpCensus:
		m.takeCensus(reply)
	default:
		n.orderAnswered(asked, reply)
	}
	m.touch()
}

func (n *node) takePong(reply *Reply) {
	m := n.m
	good := n.pulse.pong(m.c.now, reply)
	if reply.Text == "PONG" {
		n.rebootedAt = 0
	}
	if good && n.isHead() && m.checkSince == 0 {
		m.upAt = m.c.now
	}
	if strings.HasPrefix(reply.Err, "BUSY") && n.sdownSince != 0 && !n.scriptKillSent && m.c.cfg.Voter {
		n.scriptKillSent = true
		m.c.send(&n.cmd, Request{Op: OpScriptKill})
	}
}

func (n *node) heard(_ *link, message *Message) {
	switch {
	case message.Hello != nil:
		n.m.c.HearHello(message.Hello)
	case message.Note != nil:
		n.m.hearNote(message.Note)
	}
}
