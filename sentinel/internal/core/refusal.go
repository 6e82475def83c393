package core

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// A node that answers with an error is alive. As in stock Sentinel it is flagged as down, and may be
// replaced by a better one. Until then it keeps its traffic, so that clients get its own words and
// whatever it still serves.

const (
	// A proxied group's nodes get a trial connection each trialPeriod, and each retrialPeriod
	// while they turn it away.
	trialPeriod   = 10 * time.Second
	retrialPeriod = 2 * time.Second
	// slowestRedial is the longest wait before dialling a node that has turned a connection away.
	slowestRedial = time.Second
	// longestFeedGap is a little more than the ten seconds after which an idle master pings its replicas.
	longestFeedGap = 12 * time.Second
	// muteRefusal stands in for the words of a full node that speaks TLS, which closes before it can say any.
	muteRefusal = "ERR the node hangs up in the TLS handshake, as it does when it has reached maxclients"
)

// refusalKind sorts the errors with which a node answers PING or a new connection.
type refusalKind uint8

const (
	noRefusal refusalKind = iota
	// cannotSave is MISCONF. The node refuses writes, but serves reads and takes orders.
	cannotSave
	// shutsUsOut is a refusal of this process's connection or login. Others may be served as usual.
	shutsUsOut
	// servesNothing is BUSY, or an error of unknown meaning.
	servesNothing
)

func kindOfRefusal(err string) refusalKind {
	code, _, _ := strings.Cut(err, " ")
	switch code {
	case "", "LOADING", "MASTERDOWN":
		// Stock Sentinel takes these two for signs of health: both pass by themselves.
		return noRefusal
	case "MISCONF":
		return cannotSave
	case "NOAUTH", "WRONGPASS", "NOPERM", "DENIED":
		return shutsUsOut
	}
	if strings.HasPrefix(err, "ERR max number of clients") || err == muteRefusal {
		return shutsUsOut
	}
	return servesNothing
}

// refusals is what a node has lately refused this process.
type refusals struct {
	// kind and text are of the last error to PING or to the command link's greeting, heard at heardAt.
	kind    refusalKind
	text    string
	heardAt instant
	// ofInfo is the node's last answer to INFO, if that was forbidden.
	ofInfo string
	// ofNewcomers is how the node has turned a new connection away while the command link works.
	ofNewcomers string
	// trialAt is when the next trial connection is due.
	trialAt instant
	// reported is the refusal that the log has last named.
	reported string
}

// refusing reports whether the node's latest sign of life is an error, and a recent one.
func (n *node) refusing() bool {
	g, r := n.group, &n.refusals
	return r.kind != noRefusal && !n.liveness.undialable && !g.c.due(r.heardAt+g.pingPeriod()+g.settings.DownAfter)
}

func (n *node) refuses(kind refusalKind) bool { return n.refusals.kind == kind && n.refusing() }

// refusal returns the node's own words for what it refuses now, or nothing.
func (n *node) refusal() string {
	switch {
	case n.refusing():
		return n.refusals.text
	case n.reachable() || (n.cmd.up && !n.failsPing()):
		return cmp.Or(n.refusals.ofNewcomers, n.refusals.ofInfo)
	}
	return ""
}

// takeRefusal takes the error of a reply on the command link. An empty one ends the refusal.
func (n *node) takeRefusal(err string) {
	r := &n.refusals
	// After a failed login every command gets NOAUTH, which says less than the login's own error.
	if !strings.HasPrefix(err, "NOAUTH") || !strings.HasPrefix(r.text, "WRONGPASS") {
		r.text = err
	}
	r.kind, r.heardAt = kindOfRefusal(err), n.group.c.now
}

// greetingRefused takes an error to the login or the name with which every link opens.
func (n *node) greetingRefused(l *link, err string) {
	// A link does without its name. A failed login shows at the next PING, unless none was needed.
	if kindOfRefusal(err) != shutsUsOut || strings.HasPrefix(err, "NOPERM") || strings.HasPrefix(err, "NOAUTH") {
		return
	}
	if l == &n.cmd {
		n.takeRefusal(err)
	} else {
		n.refusals.ofNewcomers = err
		n.refusals.trialAt = min(n.refusals.trialAt, n.group.c.now+retrialPeriod)
	}
	n.group.touch()
}

// redialFloor is the least time between dials. A node that turns connections away is left in peace.
func (n *node) redialFloor() time.Duration {
	if n.refuses(shutsUsOut) || n.refusals.ofNewcomers != "" {
		return min(slowestRedial, n.group.settings.DownAfter/2)
	}
	return 0
}

// tryNewConnection finds out whether the node would let the data path in. A connection that is open
// outlives a change of password and a full client table, so the command link cannot tell.
func (n *node) tryNewConnection() {
	c, r := n.group.c, &n.refusals
	wanted := n.group.settings.FastProbes || r.ofNewcomers != ""
	if !wanted || n.firstInfoAt == 0 || !c.due(r.trialAt) {
		return
	}
	r.trialAt = c.now + trialPeriod
	c.due(r.trialAt)
	c.hangUp(&n.trial)
	n.dial(&n.trial, "trial")
}

// hastenTrial asks for a trial connection as soon as the node may be dialled again.
func (n *node) hastenTrial() {
	n.refusals.trialAt = min(n.refusals.trialAt, n.trial.dialedAt+slowestRedial)
}

func (n *node) takeTrial(reply *Reply) {
	c, r := n.group.c, &n.refusals
	c.hangUp(&n.trial)
	if kindOfRefusal(reply.Err) != shutsUsOut {
		r.ofNewcomers = ""
		return
	}
	r.ofNewcomers, r.trialAt = cmp.Or(r.ofNewcomers, reply.Err), c.now+retrialPeriod
}

// reportRefusal logs the start and the end of a refusal.
func (n *node) reportRefusal() {
	g, text := n.group, n.refusal()
	switch text {
	case n.refusals.reported:
	case "":
		g.c.report(g, Notice, "-refusing", n.describe())
	default:
		g.c.report(g, Warning, "+refusing", n.describe()+" #"+text)
	}
	n.refusals.reported = text
}

// killScript tries to end the script or function that has kept a node busy for down_after.
func (n *node) killScript(err string) {
	c := n.group.c
	if !strings.HasPrefix(err, "BUSY") || n.sdownSince == 0 || n.scriptKillSent || !c.cfg.Voter {
		return
	}
	n.scriptKillSent = true
	if strings.Contains(err, "FUNCTION KILL") {
		c.send(&n.cmd, Request{Op: OpFunctionKill})
	} else {
		c.send(&n.cmd, Request{Op: OpScriptKill})
	}
}

// masterOnlyShutsUsOut reports whether the master refuses this process but still feeds a replica.
// It is then serving others too, and could not be demoted, so a failover would make a second master.
func (g *group) masterOnlyShutsUsOut() bool {
	fed := func(n *node) bool { return n.reachable() && n.info.LinkUp && (n.follows() || n.inHistory()) }
	return g.master.refuses(shutsUsOut) && g.countNodes(fed) > 0
}

// masterFeedsReplica reports whether a replica shows that a master which hangs up is alive. A relay
// in front of a dead one hangs up in the same way.
func (g *group) masterFeedsReplica() bool {
	return g.countNodes(func(n *node) bool {
		n.infoSince(g.c.now)
		fresh := n.reachable() && n.infoAskedAt >= g.master.liveness.silentSince
		return fresh && n.info.LinkUp && n.info.LinkIdleFor < longestFeedGap && (n.follows() || n.inHistory())
	}) > 0
}

// masterServesUnchecked reports whether a master that refuses INFO gets traffic all the same. It does
// if nothing speaks against it, because the data path verifies its run ID and role by itself.
func (g *group) masterServesUnchecked() bool {
	master := g.master
	if !master.refusing() || master.refuses(cannotSave) || master.info.RunID == "" {
		return false
	}
	seenAsReplica := master.info.IsReplica && master.infoAskedAt >= g.switchedAt
	return !g.restarted && !seenAsReplica && (g.checkSince == 0 || g.peersAllowTraffic())
}

// refusalAlarm quotes each refusal once, the master's first, with the nodes that give it.
func (g *group) refusalAlarm() (topology.Alarm, bool) {
	var quoted, details []string
	for _, n := range g.nodes {
		text := n.refusal()
		if text == "" {
			continue
		}
		if i := slices.Index(quoted, text); i >= 0 {
			details[i] += " (also " + n.addr.String() + ")"
		} else {
			quoted, details = append(quoted, text), append(details, n.addr.String()+" answers: "+text)
		}
	}
	return topology.Alarm{Kind: topology.AlarmNodeRefuses, Detail: strings.Join(details, "; ")}, len(details) > 0
}
