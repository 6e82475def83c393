package engine

import (
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
)

const (
	// bulkyCommand is the lowest limit that Redis can be given on one command. It closes a
	// connection that passes its limit, and that must not be a shared one.
	bulkyCommand = 1 << 20
)

// linkKind is the kind of link to the master that a command needs.
type linkKind uint8

const (
	// onPlainLink: the link that all alike clients share.
	onPlainLink linkKind = iota
	// onScriptLink: a second shared link, so that a script which hangs holds up only other scripts.
	onScriptLink
	// onProbeLink: the master only judges the command, and the proxy carries it out.
	onProbeLink
	// onLoginLink: the same for credentials, and for clients that have yet to be accepted.
	onLoginLink
	// onPrivateLink: a link of the client's own, for as long as it is needed.
	onPrivateLink
	// onSpareLink: a private link that only keeps the command out of other clients' way.
	onSpareLink
	// onNoLink: no node sees the command.
	onNoLink
)

// treatment is how the commands of one Op are dispatched, outside a transaction.
type treatment struct {
	link      linkKind
	exclusive bool
}

var treatments = [command.OpCount]treatment{
	command.Eval:         {link: onScriptLink},
	command.EvalSHA:      {link: onScriptLink},
	command.FunctionCall: {link: onScriptLink},

	command.ConfigSet:   {onPlainLink, true},
	command.ACLChange:   {onPlainLink, true},
	command.ScriptLoad:  {onPlainLink, true},
	command.ScriptFlush: {onPlainLink, true},
	command.ClientKill:  {onPlainLink, true},
	command.ClientList:  {onPlainLink, true},
	command.Slowlog:     {onPlainLink, true},

	command.Unknown:        {onPrivateLink, true},
	command.Solitary:       {onPrivateLink, true},
	command.Interrupt:      {onPrivateLink, true},
	command.Topology:       {onPrivateLink, true},
	command.Flag:           {onPrivateLink, true},
	command.Setting:        {onPrivateLink, true},
	command.Fieldset:       {onPrivateLink, true},
	command.Blocking:       {onPrivateLink, true},
	command.Wait:           {onPrivateLink, true},
	command.Monitor:        {onPrivateLink, true},
	command.Subscription:   {onPrivateLink, true},
	command.Watch:          {onPrivateLink, true},
	command.ClientTracking: {onPrivateLink, true},

	command.Auth:          {onLoginLink, true},
	command.Hello:         {onProbeLink, true},
	command.Select:        {onProbeLink, true},
	command.Unwatch:       {onProbeLink, true},
	command.ClientID:      {onProbeLink, true},
	command.ClientGetName: {onProbeLink, true},
	command.ClientSetName: {onProbeLink, true},
	command.ClientSetInfo: {onProbeLink, true},
	command.ClientInfo:    {onProbeLink, true},
	command.ClientReply:   {onProbeLink, true},

	command.Reset:    {onNoLink, true},
	command.Quit:     {onNoLink, true},
	command.Intruder: {onNoLink, true},

	command.ClientNotifications: {onNoLink, true},
}

// kindFor returns the kind of link that the request needs in the client's present state.
func (d *dispatcher) kindFor(r *pipeline.Request) linkKind {
	c, txn := d.client, r.Transaction()
	switch {
	case !c.login.accepted():
		return onLoginLink
	case c.session.Pinned() || len(r.Raw()) >= bulkyCommand || txn != nil && txn.LargestCommand() >= bulkyCommand:
		return onPrivateLink
	case r.Routine() && !d.bulkyReplies && !c.service.route.Nodes.LimitsReplies && !r.Spec.Has(command.Waits):
		return onPlainLink
	case r.Op == command.Hello && c.login.credentialsIn(r).Given:
		return onLoginLink
	case r.Exclusive:
		return treatments[r.Op].link
	default:
		return d.kindForOrdinary(r)
	}
}

// kindForOrdinary chooses for a request that would work on a shared link.
func (d *dispatcher) kindForOrdinary(r *pipeline.Request) linkKind {
	risky := d.mayBreakLink(r)
	bulky := (d.expectsBulk(r) || r.Spec.Has(command.Waits)) && (r.Op == command.Plain || r.Op == command.Ping) && r.Transaction() == nil
	switch {
	case (risky || bulky) && !d.mustShare && d.client.private.canBeSpared():
		return onSpareLink
	case r.RunsScript(), risky && !d.mustShare && !d.client.login.group.LatelyRefused():
		return onScriptLink
	default:
		return treatments[r.Op].link
	}
}

func (d *dispatcher) expectsBulk(r *pipeline.Request) bool {
	return d.bulkyReplies || r.Failures().Bulky
}

// linkOf returns the client's link of a kind, which may still be opening.
func (d *dispatcher) linkOf(kind linkKind, r *pipeline.Request) *backend.Link {
	c := d.client
	switch kind {
	case onPlainLink:
		if c.login.group.Blocked() && r.PlainRead() {
			return c.login.group.AsideLink()
		}
		return c.login.group.PlainLink()
	case onScriptLink:
		return c.login.group.ScriptLink()
	case onProbeLink:
		return c.login.identity.ProbeLink()
	case onLoginLink:
		return c.login.linkTo(c.service.route.Term.Master, r)
	case onSpareLink:
		// The shared link is the one to find out whether the master is there, or all would dial.
		if shared := c.login.group.PlainLink(); !shared.Ready() && c.private.link == nil {
			return shared
		}
		return c.private.linkFor(r)
	default:
		return c.private.linkFor(r)
	}
}

// mayFollow reports whether a command can go behind the client's earlier ones on their link.
// Otherwise it waits for their replies.
func (d *dispatcher) mayFollow(r *pipeline.Request, l *backend.Link, kind linkKind) bool {
	switch {
	case !l.Ready() || l.Withdrawn() || l.IsAside() && !r.PlainRead():
		return false
	case kind == onPrivateLink || kind == onSpareLink:
		return l == d.client.private.link
	default:
		return kind != onScriptLink || l.Private() || d.client.login.group.IsScriptLink(l)
	}
}
