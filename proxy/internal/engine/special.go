package engine

import (
	"bytes"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// A command that concerns its connection cannot simply be forwarded, since to Redis the connection
// is the link. The node is sent a probe instead: the same command or a harmless form of it, which
// Redis checks as it would the real one. If it agrees, apply has the effect on the client.

// prepare sends what must precede a request, and returns the bytes to send for it. It returns nil
// if it has dealt with the request itself.
func (c *client) prepare(r *request, l *link) (wire []byte) {
	if l.owner != nil {
		c.prepareCaching(r, l)
	}
	if r.txn != nil {
		c.prepareMember(r, l)
	}
	if r.op == command.Plain || r.op == command.Ping || r.op.RunsScript() && !l.toReplica() {
		return r.raw
	}
	args := resp.Arguments(nil, r.raw)
	if r.txn != nil {
		r.annexed().probe = c.probe(r.op, args, l)
		return r.queuedAs()
	}
	switch {
	case r.mayBlock():
		return c.prepareBlocking(r, args, l)
	case r.op == command.Topology && startsReplication(r.spec):
		c.openTunnel(r)
		return nil
	case r.op == command.Subscription:
		r.confirmations = int32(c.confirmationsFor(r.spec, args))
	case r.op == command.EvalSHA && l.toReplica():
		return c.introduceScript(r, args, l)
	}
	if probe := c.probe(r.op, args, l); probe != nil {
		return probe
	}
	return r.raw
}

// probe returns nil for a command that is sent as it is.
func (c *client) probe(op command.Op, args [][]byte, l *link) []byte {
	switch op {
	case command.Hello:
		return c.probeHello(args)
	case command.Scan:
		return probeScan(args, l.node)
	case command.Topology:
		return c.probeTopology(args)
	case command.ClientSetName:
		return resp.AppendCommand(nil, args[0], args[1], probeName(args[2]))
	case command.ClientReply:
		return probeClientReply(args)
	case command.ClientList:
		return probeClientList(args)
	case command.ClientKill:
		return probeClientKill(args)
	case command.ClientUnblock:
		return c.probeClientUnblock(args)
	case command.ClientTracking:
		return c.probeTracking(args)
	default:
		return nil
	}
}

// finish takes the reply to a special command, and returns the one for the client.
func (c *client) finish(r *request, l *link, reply resp.Value) resp.Value {
	switch {
	case r.op == command.Ping, r.op == command.EvalSHA, r.op == command.FunctionCall, r.op == command.Blocking:
		return reply
	case r.txn != nil && !r.txn.whole:
		return c.finishTransaction(r, l, reply)
	case r.op == command.Wait:
		return c.finishWait(r, reply)
	case r.vets:
		c.finishVetting(r, l, reply)
		return nil
	case reply.IsError():
		c.noteRefusal(r.op, r.raw, l, reply)
		return reply
	case r.op == command.Subscription:
		c.confirmAll(r, reply)
		return reply
	}
	before := c.group
	reply = c.apply(r.op, r.spec, c.worker.arguments(r.raw), l, reply)
	r.warms = c.group != before && c.warm()
	return reply
}

// noteRefusal keeps track of what a command may have done before it failed.
func (c *client) noteRefusal(op command.Op, raw []byte, l *link, reply resp.Value) {
	switch {
	case op == command.Hello && l.owner != nil:
		// It may have logged in.
		l.tainted = true
	case op == command.Eval && bytes.Contains(reply, []byte(" script: ")):
		c.rememberScript(raw)
	}
}

func (c *client) rememberScript(eval []byte) {
	c.service.upstream.Carried.AddScript(c.worker.arguments(eval)[1], upstream.Evaluated, c.identity.credentials)
}

// apply has the effect of a command that the node has accepted. It returns the client's reply.
func (c *client) apply(op command.Op, spec *command.Spec, args [][]byte, l *link, reply resp.Value) resp.Value {
	switch op {
	case command.Auth, command.Hello, command.Select:
		return c.applyLogin(op, args, l, reply)
	case command.Watch:
		c.watching = true
	case command.Unwatch:
		c.watching, c.watchBroken = false, false
	case command.Monitor:
		c.monitoring = true
	case command.Flag, command.Setting:
		c.remember(op, spec, args)
	case command.Fieldset:
		c.applyFieldset(spec, args)
	case command.Unknown:
		c.pinForUnknown(args[0], l)
	case command.Scan:
		return tagCursor(reply, l.node)
	case command.Info:
		return c.addProxyInfo(args, reply)
	case command.Eval, command.ScriptLoad, command.ScriptFlush, command.ConfigSet, command.ACLChange:
		c.applyToUpstream(op, spec, args)
	default:
		return c.applyClientCommand(op, args, l, reply)
	}
	return reply
}

// applyToUpstream records what the client has changed on the master and Redis does not replicate.
func (c *client) applyToUpstream(op command.Op, spec *command.Spec, args [][]byte) {
	u, owner := c.service.upstream, c.identity.credentials
	switch {
	case op == command.Eval:
		u.Carried.AddScript(args[1], upstream.Evaluated, owner)
	case op == command.ScriptLoad:
		u.Carried.AddScript(args[2], upstream.Loaded, owner)
	case op == command.ScriptFlush:
		u.Carried.FlushScripts()
	case op == command.ConfigSet:
		c.carrySettings(args[2:])
	case spec.Name == "acl|setuser" && len(args) > 2:
		u.UsersChanged(string(args[2]))
	default:
		var deleted []string
		for _, name := range args[2:] {
			deleted = append(deleted, string(name))
		}
		u.UsersChanged(deleted...)
	}
}

func (c *client) carrySettings(pairs [][]byte) {
	s := c.service
	for pair := range slices.Chunk(pairs, 2) {
		named := func(name string) bool { return strings.EqualFold(name, string(pair[0])) }
		if len(pair) == 2 && slices.ContainsFunc(s.route.Settings.CarrySettings, named) {
			s.upstream.Carried.SetSetting(string(pair[0]), string(pair[1]), c.identity.credentials)
		}
	}
}

// scriptOf returns the script of an EVAL or EVALSHA, if the master is known to have it.
func (c *client) scriptOf(r *request) *upstream.Script {
	carried, name := &c.service.upstream.Carried, c.worker.arguments(r.raw)[1]
	if r.op == command.Eval {
		return carried.ScriptWithBody(name)
	}
	return carried.Script(name)
}

// introduceScript turns a link's first EVALSHA_RO of a script into EVAL_RO, since replicas do not
// learn scripts from their master.
func (c *client) introduceScript(r *request, args [][]byte, l *link) []byte {
	const maxIntroduced = 16 << 10
	script := c.scriptOf(r)
	if _, known := l.scripts[script]; known || script == nil {
		return r.raw
	}
	if l.scripts == nil || len(l.scripts) >= maxIntroduced {
		l.scripts = map[*upstream.Script]struct{}{}
	}
	l.scripts[script] = struct{}{}
	args[0], args[1] = []byte("EVAL_RO"), []byte(script.Body)
	return resp.AppendCommand(nil, args...)
}
