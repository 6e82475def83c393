package engine

import (
	"maps"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// pinning is the part of a session that lives in a connection to the master, and so ties the
// client to a private link. All of it is set up again when that link is replaced.
type pinning struct {
	// inbox receives the invalidations that the client has redirected.
	private, inbox *link
	// adrift is true, since adriftSince, while the client listens and has no link to listen on.
	adriftSince time.Time
	adrift      bool

	// watchBroken is true once watches were lost with their link, so that EXEC must abort.
	watching, watchBroken bool
	monitoring            bool
	tunnelled             bool
	subscriptions         *subscriptions
	tracking              *tracking
	fieldsets             *fieldsets
	// caching is a CLIENT CACHING that waits for the command that it applies to.
	caching []byte
	// settings holds the last call of each command that has changed the connection.
	settings map[string]setting
	// unknown is the name of a command that Redis accepted and the table lacks.
	unknown []byte
}

type setting struct {
	raw []byte
	op  command.Op
}

// listens reports whether the master sends the client things that it has not asked for.
func (c *client) listens() bool { return c.subscribed() || c.monitoring || c.tracking != nil }

func (c *client) pinned() bool {
	return c.listens() || c.watching || c.tunnelled || c.txn != nil && !c.txn.whole ||
		len(c.settings) > 0 || c.fieldsets != nil || c.unknown != nil
}

// splitsReads reports whether a read means the same on a replica as on the client's private link.
func (c *client) splitsReads() bool {
	if !c.pinned() {
		return true
	}
	for _, s := range c.settings {
		if s.op != command.Flag {
			return false
		}
	}
	return !c.watching && !c.monitoring && c.unknown == nil &&
		(!c.subscribed() || c.protocol == resp.RESP3) && (c.tracking == nil || c.tracking.optIn)
}

func (c *client) remember(op command.Op, spec *command.Spec, args [][]byte) {
	name := spec.Name
	if name == "client" && len(args) > 1 {
		name += "|" + string(args[1])
	}
	if last := args[len(args)-1]; len(args) == 3 && (command.Is(last, "off") || command.Is(last, "no")) {
		delete(c.settings, name)
		return
	}
	if c.settings == nil {
		c.settings = map[string]setting{}
	}
	c.settings[name] = setting{resp.AppendCommand(nil, args...), op}
}

// pinForUnknown keeps the client on its link until the server has said what the command is.
func (c *client) pinForUnknown(name []byte, l *link) {
	c.unknown, l.tainted = slices.Clone(name), true
	c.service.upstream.RefreshCommands()
}

// privateLinkFor returns the link that a request waits for or goes on.
func (c *client) privateLinkFor(r *request) *link {
	if r.op == command.ClientTracking && parseTracking(c.worker.arguments(r.raw)).redirectAt > 0 {
		if inbox := c.openInbox(); inbox.state != ready {
			return inbox
		}
	}
	if r.op == command.Interrupt && !c.pinned() {
		// A busy server refuses SELECT.
		return c.openPrivateLink(c.service.baseGroup(c.identity, c.protocol))
	}
	return c.openPrivateLink(c.group)
}

func (c *client) openPrivateLink(group *linkGroup) *link {
	if c.private != nil && c.private.group != group {
		c.releasePrivateLink()
	}
	if c.private != nil {
		return c.private
	}
	if c.tracking != nil && c.tracking.redirect != 0 {
		if inbox := c.openInbox(); inbox.state != ready {
			return inbox
		}
	}
	return c.acquire(group)
}

func (c *client) acquire(group *linkGroup) *link {
	if len(group.idle) == 0 {
		return c.openOwn(&c.private, group)
	}
	l := group.idle[len(group.idle)-1]
	group.takeIdle(l)
	c.private, l.owner, l.slot, l.state = l, c, &c.private, opening
	c.restore(l)
	return l
}

// restore sets the client's state up on a link that has logged in, and makes it ready.
func (c *client) restore(l *link) {
	c.fieldsets.prepareOn(l)
	var steps [][]byte
	for _, name := range slices.Sorted(maps.Keys(c.settings)) {
		steps = append(steps, c.settings[name].raw)
	}
	steps = append(steps, c.trackingSteps()...)
	if c.monitoring {
		steps = append(steps, encode("MONITOR"))
	}
	steps = append(steps, c.subscriptions.steps()...)
	l.runSteps(func() { c.restored(l) }, steps...)
}

func (c *client) restored(l *link) {
	if c.adrift && c.tracking != nil {
		// Others may have filled the cache while nothing was tracked.
		c.invalidateAll()
	}
	c.setAdrift(false)
	if c.txn != nil && c.txn.opened && c.txn.doom == nil {
		c.reopenTransaction(l)
	} else {
		l.becomeReady()
	}
}

func (c *client) setAdrift(adrift bool) {
	if c.adrift == adrift {
		return
	}
	change := -1
	if c.adrift = adrift; adrift {
		change, c.adriftSince = 1, c.service.now()
	}
	c.service.adrift += change
	c.service.upstream.Adrift.Add(int64(change))
}

// tendPrivateLink gives up a link that the client no longer needs, and replaces one that it lost.
func (c *client) tendPrivateLink() {
	if c.adrift {
		c.resumeListening()
		return
	}
	if c.unknown != nil && c.service.route.Commands.Lookup([][]byte{c.unknown}).Op != command.Unknown {
		c.unknown = nil
	}
	if c.tracking == nil && c.inbox != nil && c.cursor == nil && c.inFlight == 0 && c.txn == nil {
		c.closeInbox()
	}
	if l := c.private; l.state == ready && l.first == nil && !c.pinned() && c.awaited != l {
		c.releasePrivateLink()
	}
}

func (c *client) resumeListening() {
	s := c.service
	if s.now().Sub(c.adriftSince) >= s.route.HoldTimeout() {
		// Silence would look like nothing being published.
		c.hangUp()
		return
	}
	if c.park(); s.masterReachable() {
		c.openPrivateLink(c.group)
	} else if s.now().Before(s.retryAt) {
		s.worker.wakeAt(s.retryAt)
	}
}

func (c *client) releasePrivateLink() {
	l := c.private
	c.private, l.owner, l.slot = nil, nil, nil
	if l.tainted || l.state != ready || l.first != nil || c.pinned() {
		l.close()
	} else {
		l.group.putIdle(l)
	}
}

// leavePrivateLink ends all that the client has on the master. Closing the link does that.
func (c *client) leavePrivateLink() {
	c.setAdrift(false)
	if c.inbox != nil {
		c.closeInbox()
	}
	if c.private != nil {
		c.releasePrivateLink()
	}
}

func (c *client) dropPrivateLink() {
	if c.private != nil {
		c.private.close()
	}
}

// losePrivateLink takes the consequences of a closed private link or inbox.
func (c *client) losePrivateLink(l *link) {
	c.wake()
	if l.slot == &c.inbox {
		c.dropPrivateLink()
		return
	}
	if c.bulkyReplies && c.awaited == l && !c.pinned() {
		// The command may well do without the link.
		c.bulkyReplies, c.awaited = false, nil
	}
	moves := c.service.route.Settings.Subscribers == config.MoveSubscribers
	refused := l.failure != nil && (refusesForGood(l.failure) || l.failure.HasCode("ERR"))
	if c.tunnelled || c.subscribed() && !moves || c.pinned() && refused && c.awaited != l {
		c.killed = true
	}
	c.watchBroken, c.watching, c.unknown = c.watchBroken || c.watching, false, nil
	if c.tracking != nil && !c.adrift {
		c.invalidateAll()
	}
	c.setAdrift(c.listens())
}
