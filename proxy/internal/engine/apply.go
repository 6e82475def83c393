package engine

import (
	"bytes"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/clientlist"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// finish takes a node's reply to a command that is not plain, and returns the one for the client.
func finish(c *client, r *pipeline.Request, l *backend.Link, answer resp.Value) resp.Value {
	switch txn := r.Transaction(); {
	case r.Op == command.Ping, r.Op == command.EvalSHA, r.Op == command.FunctionCall, r.Op == command.Blocking:
		return answer
	case txn != nil && !txn.Whole():
		return finishTransaction(c, r, l, answer)
	case r.Op == command.Wait:
		return finishWait(c, answer)
	case r.ChecksLogin:
		c.login.finishCheck(r, l, answer)
		return nil
	case answer.IsError():
		applyFailed(c, r.Op, r.Raw(), l, answer)
		return answer
	case c.session.InSubscribedMode() && grantsSomething(r.Op):
		// Redis refuses these in that mode, so this is not its consent.
		return answer
	case r.Op == command.Subscription:
		c.private.confirmAll(r, answer)
		c.subscribing.noteConfirmed()
		return answer
	}
	before := c.login.group
	answer = apply(c, r.Op, r.Spec, c.worker.arguments(r.Raw()), l, answer)
	r.AwaitsLinks = c.login.group != before && c.login.openLinks()
	return answer
}

// grantsSomething reports whether the node's consent to a command makes the proxy do something for the
// client that reaches beyond its own connection.
func grantsSomething(op command.Op) bool {
	switch op {
	case command.Auth, command.Hello, command.Select, command.ClientKill, command.ClientList, command.ClientTracking,
		command.ScriptFlush, command.ConfigSet, command.ACLChange, command.Monitor:
		return true
	default:
		return false
	}
}

// applyFailed keeps track of what a command may have done before it failed.
func applyFailed(c *client, op command.Op, raw []byte, l *backend.Link, answer resp.Value) {
	switch {
	case op == command.Hello && l.Private():
		// It may have logged in.
		l.Taint()
	case op == command.Eval && bytes.Contains(answer, []byte(" script: ")):
		// It compiled, so the master has it.
		carry(c, op, nil, c.worker.arguments(raw))
	}
}

// apply has the effect of a command that the node has accepted. It returns the client's reply.
func apply(c *client, op command.Op, spec *command.Spec, args [][]byte, l *backend.Link, answer resp.Value) resp.Value {
	c.session.Apply(op, spec, args)
	switch op {
	case command.Auth, command.Hello, command.Select:
		c.login.apply(op, args, l)
	case command.Unknown:
		// The session keeps the client on this link until the server has said what the command is.
		l.Taint()
		c.service.upstream.RefreshCommands()
	case command.Eval, command.ScriptLoad, command.ScriptFlush, command.FunctionChange, command.ConfigSet, command.ACLChange:
		carry(c, op, spec, args)
	case command.ClientTracking:
		// A write from just before will never be announced, so no replica that lacks it may be read.
		c.service.noteInvalidation(nil)
		// The node remembers the keys that a connection has read, even once its tracking is off.
		l.Taint()
	case command.Monitor:
		c.service.monitors.viewOf(c)
	case command.ClientKill:
		return killClients(c, args, l.Node(), answer)
	default:
	}
	return ownReply(c, op, args, l, answer)
}

// ownReply makes a node's reply speak of the client's connection, and not of the link.
func ownReply(c *client, op command.Op, args [][]byte, l *backend.Link, answer resp.Value) resp.Value {
	switch op {
	case command.Hello:
		return ownHello(c, answer)
	case command.Scan:
		return tagCursor(answer, l.Node())
	case command.Info:
		return poseInInfo(c, addProxyInfo(c, args, answer))
	case command.Role:
		return poseInRole(c, answer)
	case command.ClientID:
		return resp.AppendInt(nil, int64(c.id))
	case command.ClientGetName:
		if name := c.session.Labels().Name; name != "" {
			return resp.AppendBulk(nil, name)
		}
		return c.session.Protocol().AppendNull(nil)
	case command.ClientReply:
		if !command.Is(args[2], "on") {
			return nil
		}
	case command.ClientInfo:
		return c.session.Protocol().AppendVerbatim(nil, describe(c).Line(l.Node().Modern))
	case command.ClientList:
		return listClients(c, args, l.Node(), answer)
	case command.ClientGetRedirect:
		return resp.AppendInt(nil, clientlist.RedirectID(&c.session))
	case command.ClientTrackingInfo:
		return ownTrackingInfo(c, answer)
	default:
	}
	return answer
}

// ownHello has the client's id, and the role that it expects, whichever node answered.
func ownHello(c *client, answer resp.Value) resp.Value {
	return reply.ReplaceFields(answer, func(name string, value resp.Value) resp.Value {
		switch name {
		case "id":
			return resp.AppendInt(nil, int64(c.id))
		case "role":
			return resp.AppendBulk(nil, roleFor(c))
		default:
			return value
		}
	})
}

// ownTrackingInfo names the client that tracking was redirected to, and not the inbox.
func ownTrackingInfo(c *client, answer resp.Value) resp.Value {
	if !c.session.Tracks() {
		return answer
	}
	tracking := c.session.Tracking()
	return reply.ReplaceFields(answer, func(name string, value resp.Value) resp.Value {
		switch {
		case name == "redirect":
			return resp.AppendInt(nil, tracking.Redirect)
		case name == "flags" && tracking.RedirectBroken:
			flags := resp.AppendHeader(nil, value.Kind(), len(value.Elements())+1)
			return resp.AppendBulk(append(flags, value.Open()...), "broken_redirect")
		default:
			return value
		}
	})
}
