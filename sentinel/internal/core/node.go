package core

import (
	"cmp"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// node is one Redis server. It has a link each for probes and orders, for subscriptions, and for
// publishing, because a write pause blocks PUBLISH and whatever is queued behind it.
type node struct {
	group *group
	addr  Addr
	// aliases are the other addresses at which the same process has answered, the latest since mergedAt.
	aliases       []Addr
	mergedAt      instant
	namesAskedAt  instant
	cmd, sub, pub link
	// trial is open only for a moment. See tryNewConnection.
	trial     link
	refusals  refusals
	liveness  liveness
	diagnosis diagnosis
	// firstInfoAt is when INFO was first answered on the present command link.
	firstInfoAt instant
	subscribed  bool
	helloAt     instant

	// info is the last answer, to a request sent to infoFrom at infoAskedAt. It is never nil.
	info        *Info
	infoFrom    dialled
	infoAt      instant
	infoAskedAt instant
	infoSentAt  instant
	// priority is the last one reported, because a master reports none.
	priority  int
	roleSince instant

	sdownSince instant
	// restartedAt is when a new run ID was last seen. rebootedAt is the same until the next PONG.
	restartedAt, rebootedAt instant
	scriptKillSent          bool

	// linkedAt is when the node is last known to have been in step with the master.
	linkedAt instant
	// formerlyLinkedAt is the same for the node's earlier processes, and for histories that are not known here.
	formerlyLinkedAt instant
	// unsynced is true from a restart, or a flush by a failed sync, until the node is in step again.
	unsynced bool
	// lostBelow matters for a node that has restarted. Any write that it acknowledged and then lost lies
	// below this offset of the master's. It is zero if no such offset is known, and negative once the node
	// has synced again.
	lostBelow int64
	// unconfirmedSince is nonzero until the node's process may acknowledge writes. See confirmReplicas.
	unconfirmedSince instant
	// deposed is true for a former master that has not been seen to follow its successor.
	deposed bool
	// tookOver is true for a replica that was seen to be promoted, by an operator or by a leader that never
	// announced it.
	tookOver       bool
	misplacedSince instant

	origin
	orders
}

const defaultPriority = 100

func (g *group) newNode(addr Addr) *node {
	n := &node{
		group: g, addr: canonical(addr), liveness: newLiveness(g.c.now), info: &Info{},
		priority: defaultPriority, roleSince: g.c.now,
	}
	n.cmd.owner, n.sub.owner, n.pub.owner, n.trial.owner, n.diagnosis.knock.owner = n, n, n, n, n
	g.touch()
	return n
}

func (n *node) isMaster() bool { return n == n.group.master }

// reachable reports whether the node can be given an order now.
func (n *node) reachable() bool { return n.firstInfoAt != 0 && !n.silent() }

// silent is failsPing, except for a node that cannot save, which still answers all but PING and writes.
func (n *node) silent() bool { return n.failsPing() && !n.refuses(cannotSave) }

// failsPing reports whether the node has given no valid reply to PING for down_after, or is gone.
func (n *node) failsPing() bool {
	limit := n.group.settings.DownAfter
	if refused := n.group.settings.DownAfterRefused; refused > 0 && n.liveness.refused {
		limit = refused
	}
	return n.group.c.silentFor(&n.liveness, limit) || n.foundGone()
}

func (n *node) step() {
	c := n.group.c
	n.keepLinks()
	c.ping(&n.cmd, &n.liveness, n.group.pingPeriod())
	if n.cmd.up && !n.cmd.awaits(OpInfo) && c.periodic(n.infoSentAt, n.infoPeriod()) {
		n.askInfo()
	}
	if n.pub.up && n.group.announces() && len(n.pub.pending) == 0 && c.periodic(n.helloAt, c.timers.PublishPeriod) {
		n.helloAt = c.now
		n.group.sayHello(&n.pub, n.addr)
	}
	n.sweepAfterDemotion()
	n.examine()
	n.tryNewConnection()
	n.watchNames()
	n.reportRefusal()
	n.judge()
}

func (n *node) keepLinks() {
	c, settings := n.group.c, &n.group.settings
	// A link that carries errors works. Only a new login is worth a new one.
	works := n.cmd.up && n.refusing() && !n.refuses(shutsUsOut)
	if !works && c.stuck(&n.cmd, &n.liveness, settings.DownAfter) {
		n.liveness.undialable = n.liveness.undialable || !n.cmd.up
		c.report(n.group, Debug, "-cmd-link-reconnection", n.describe()+" #no answer")
		n.disconnect()
	}
	n.keepLink(&n.cmd, "cmd")
	// An address may have passed to another deployment, whose hellos would merge the two. So the pub/sub
	// links are opened only after INFO has shown whose node this is.
	if n.firstInfoAt == 0 {
		return
	}
	quiet := max(3*c.timers.PublishPeriod, c.timers.MinLinkReconnectPeriod)
	if n.sub.id != 0 && n.unwatchedSince == 0 && c.due(max(n.sub.heardAt, n.sub.dialedAt)+quiet) {
		c.report(n.group, Debug, "-pubsub-link-reconnection", n.describe()+" #no message")
		n.closePubSub()
	}
	n.keepLink(&n.sub, "pubsub")
	if !n.strange {
		n.keepLink(&n.pub, "hello")
	}
}

func (n *node) keepLink(l *link, purpose string) {
	c := n.group.c
	if l.id == 0 && c.due(l.dialedAt+n.redialFloor()) && c.redialDue(l, n.group.pingPeriod()) {
		if l == &n.cmd {
			n.liveness.resume(c.now)
		}
		n.dial(l, purpose)
	}
}

func (n *node) dial(l *link, purpose string) {
	settings := &n.group.settings
	n.group.c.dial(l, Dial{
		Addr: n.addr, Subscriber: l == &n.sub, Knock: l == &n.diagnosis.knock,
		User: settings.AuthUser, Password: settings.AuthPass, RenamedCommands: settings.RenamedCommands,
	}, purpose)
}

func (n *node) disconnect() {
	n.group.c.hangUp(&n.cmd)
	n.group.c.hangUp(&n.trial)
	n.closePubSub()
	n.commandLinkEnded()
	n.liveness.fallSilent(n.group.c.now)
	n.group.touch()
}

func (n *node) closePubSub() {
	n.group.c.hangUp(&n.sub)
	n.group.c.hangUp(&n.pub)
	n.subscribed, n.unwatchedSince = false, 0
}

func (n *node) commandLinkEnded() {
	n.firstInfoAt, n.infoSentAt, n.misplacedSince = 0, 0, 0
	n.abandonOrder()
	n.endExamination()
}

const fastInfoPeriod = time.Second

func (g *group) slowestInfoPeriod() time.Duration {
	if g.settings.FastProbes {
		return min(g.c.timers.InfoPeriod, fastInfoPeriod)
	}
	return g.c.timers.InfoPeriod
}

// infoPeriod is short while the node's state is in motion.
func (n *node) infoPeriod() time.Duration {
	const soon = 50 * time.Millisecond
	g, c := n.group, n.group.c
	slowest := g.slowestInfoPeriod()
	unsettled := min(slowest, fastInfoPeriod)
	switch {
	case n.awaitsLookup() && !n.refusing():
		return min(soon, g.pingPeriod())
	case n.firstInfoAt == 0:
		return g.pingPeriod()
	case n.repoint == repointSent || n.repoint == repointSyncing:
		return c.backoff(n.repointAt, soon/10, unsettled)
	case g.master.sdownSince != 0 || (n.isMaster() && g.checkSince != 0):
		return c.backoff(g.urgentSince, soon, unsettled)
	case n.isMaster():
		// Replicas that start with their master are found within moments.
		return min(c.backoff(n.firstInfoAt, soon/16, slowest/16)*16, slowest)
	case !n.info.LinkUp || !n.follows():
		return c.backoff(max(n.firstInfoAt, n.orderedAt), soon, unsettled)
	}
	return slowest
}

func (n *node) askInfo() {
	if n.cmd.up {
		n.infoSentAt = n.group.c.now
		n.group.c.send(&n.cmd, Request{Op: OpInfo})
	}
}

// infoSince reports whether info answers a request sent at t or later, and asks if it does not.
func (n *node) infoSince(t instant) bool {
	if n.infoSentAt < t && n.infoAskedAt < t && len(n.cmd.pending) < maxPending {
		n.askInfo()
	}
	return n.infoAskedAt >= t
}

// judge decides whether the node is subjectively down.
func (n *node) judge() {
	g, c := n.group, n.group.c
	if c.tilted() {
		return
	}
	down := n.failsPing() || (n.isMaster() && g.masterIsUnfit())
	if down == (n.sdownSince != 0) {
		return
	}
	if down {
		n.sdownSince = c.now
		n.emit(Warning, "+sdown")
		if !n.isMaster() && !n.refusing() {
			n.doubtAliases()
		}
	} else {
		n.sdownSince, n.scriptKillSent, n.misplacedSince = 0, false, 0
		n.emit(Warning, "-sdown")
	}
	if n.isMaster() {
		g.awaySince = cmp.Or(g.awaySince, n.sdownSince)
		g.record.troubled(n.liveness.silentSince, c.now)
		g.recheck()
	}
}

// masterIsUnfit reports whether a master that answers must be replaced all the same.
func (g *group) masterIsUnfit() bool {
	c, master := g.c, g.master
	if g.masterEndangersData() || (g.electedRunsElsewhere() && g.leftMaster() != nil) {
		return true
	}
	if limit := g.settings.RebootDownAfter; limit > 0 && master.rebootedAt != 0 && c.due(master.rebootedAt+limit) {
		return true
	}
	if !master.info.IsReplica {
		return false
	}
	limit := g.settings.DownAfter
	switch {
	case master.detached():
		// Only a switchover does this, and by now its leader has promoted a replica or died.
		limit = min(limit, demotedLimit)
	case g.masterNameIsStale():
		limit += g.namePatience()
	case master.source() == nil:
		// An operator may be moving it: wait as long as stock does.
		limit += 2 * c.timers.InfoPeriod
	}
	return master.infoAskedAt > max(master.roleSince, g.switchedAt)+limit
}

func (n *node) linkUp(l *link) {
	c := n.group.c
	switch l {
	case &n.cmd:
		n.liveness.connected()
		n.diagnosis.finding = mayBeBusy
	case &n.diagnosis.knock:
		n.knockAccepted()
	case &n.trial:
		c.send(l, Request{Op: OpPing})
	case &n.sub:
		c.send(l, Request{Op: OpSubscribe, Channel: topology.HelloChannel})
		if !n.strange {
			c.sendFor(l, Request{Op: OpSubscribe, Channel: n.group.noteChannel}, nil, optional)
		}
	default:
		n.helloAt = 0
	}
	n.group.touch()
}

// optional tags a subscription that an ACL may refuse.
const optional = 1

func (n *node) linkDown(l *link, failure Failure, wasUp bool) {
	g := n.group
	switch l {
	case &n.cmd:
		n.liveness.lost(l, g.c.now, failure, wasUp)
		n.commandLinkEnded()
		n.dialFailed(failure)
		if failure == HungUp && n.isMaster() && g.masterFeedsReplica() {
			n.liveness.connected()
			n.takeRefusal(muteRefusal)
		}
		if n.liveness.undialable {
			n.takeRefusal("")
		}
		if n.isMaster() && n.liveness.undialable && g.checkSince == 0 {
			g.recheck()
		}
	case &n.diagnosis.knock:
		n.dialFailed(failure)
	case &n.sub:
		if n.subscribed && !n.isMaster() {
			g.doubt(briefDoubt)
		}
		n.subscribed, n.unwatchedSince = false, 0
	}
	g.touch()
}

func (n *node) replied(l *link, asked call, reply *Reply) {
	g := n.group
	g.touch()
	if l == &n.trial {
		n.takeTrial(reply)
		return
	}
	if l == &n.cmd {
		n.diagnosis.finding = mayBeBusy
	}
	if reply.Info != nil && !n.takeInfo(reply.Info, asked.sentAt) {
		return
	}
	switch asked.op {
	case OpPing:
		n.takePong(reply)
	case OpNudge:
	case OpInfo:
		n.refusals.ofInfo = ""
		if isForbidden(reply.Err) || strings.HasPrefix(reply.Err, "NOAUTH") {
			n.refusals.ofInfo = reply.Err
			n.refusedCommand("INFO", reply.Err)
		}
	case OpSubscribe:
		if asked.tag == optional {
			break
		}
		n.subscribed = reply.Err == ""
		if !n.subscribed {
			n.refusedCommand("SUBSCRIBE", reply.Err)
			g.c.hangUp(l)
		} else if n.strange {
			n.unwatchedSince = g.c.now
		}
	case OpPublish:
		g.published(n, asked.tag, reply)
	case OpCountSubscribers:
		if n.isMaster() {
			g.takeSubscriberCount(reply)
		}
	default:
		n.orderAnswered(asked, reply)
	}
}

func (n *node) takePong(reply *Reply) {
	g := n.group
	good := n.liveness.pong(g.c.now, reply)
	n.takeRefusal(reply.Err)
	if reply.Text == "PONG" {
		n.rebootedAt = 0
	}
	if (good || n.refuses(cannotSave)) && n.isMaster() && g.checkSince == 0 {
		g.upAt = g.c.now
	}
	n.killScript(reply.Err)
}

func (n *node) heard(_ *link, message *Message) {
	switch {
	case n.strange:
		n.unwatchedSince = 0
	case message.Hello != nil:
		n.group.c.HearHello(message.Hello)
	case message.Note != nil:
		n.group.hearNote(message.Note)
	}
}
