package engine

import (
	"slices"
	"strconv"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// WAIT and WAITAOF wait for the offset at their connection's last command or, from Redis 7.2 on, its
// last replicated one. The client's writes went over other links. So a primer goes first: a command
// that changes nothing, but brings the link's offset up to date.

// waitChannel is where the usual primer publishes.
const waitChannel = "__sentinel-proxy__:wait"

var (
	publishPrimer = []string{"PUBLISH", waitChannel, ""}

	errNeedsPublish = reply.Error("ERR WAIT through the proxy needs permission to PUBLISH on " + waitChannel)
	errNeedsSwap    = reply.Error("ERR WAITAOF through the proxy needs permission to SWAPDB while the master has no replica")
)

func nothingAcknowledged(spec *command.Spec) resp.Value {
	if spec.Name == "waitaof" {
		return slices.Concat(resp.AppendHeader(nil, resp.Array, 2), []byte(reply.Zero), []byte(reply.Zero))
	}
	return reply.Zero
}

// prepareWait sends the primer. It reports false if it has answered the request instead.
func prepareWait(c *client, r *pipeline.Request, l *backend.Link) bool {
	call := c.blocked
	prime := func(ifRefused resp.Value, args ...string) {
		call.refusal = nil
		l.Ask(l.Encode(args...), func(answer resp.Value) {
			switch {
			case !answer.IsError() || ifRefused == nil:
			case reply.Forbids(answer):
				call.refusal = ifRefused
			default:
				call.refusal = slices.Clone(answer)
			}
		})
	}
	switch {
	case c.writes.mayHaveBeenLost():
		c.complete(r, nothingAcknowledged(r.Spec))
		return false
	case !l.Node().Modern:
		prime(nil, "HELLO")
	case r.Spec.Name == "wait" || c.service.route.Term.HasReplicas() || c.service.route.Nodes.SyncsEveryWrite:
		prime(errNeedsPublish, publishPrimer...)
	case c.writes.any:
		// Without replicas, only what goes to the append-only file moves the offset.
		database := strconv.FormatInt(c.session.Database(), 10)
		prime(errNeedsSwap, "SWAPDB", database, database)
	}
	return true
}

func finishWait(c *client, answer resp.Value) resp.Value {
	if answer.IsError() {
		return answer
	}
	if c.blocked.refusal != nil {
		return c.blocked.refusal
	}
	if answer.Int() > 0 {
		c.writes.confirm()
	}
	return answer
}

// waitInTransaction claims nothing where the link's offset may be behind the client's writes.
func waitInTransaction(c *client, spec *command.Spec, l *backend.Link, answer resp.Value) resp.Value {
	if l.Node().Modern || c.writes.mayHaveBeenLost() {
		return nothingAcknowledged(spec)
	}
	return answer
}

// primeScripts is for Valkey, where WAIT in a script goes by the offset of the script's caller. The
// request is a script, or the MULTI of a transaction that arrived whole.
func primeScripts(c *client, r *pipeline.Request, l *backend.Link) {
	waits := r.Op.RunsScript() && codeOf(c, r).Waits
	for member := r.Next(); r.IsMember() && member.Op != command.Exec && !waits; member = member.Next() {
		waits = member.Op.RunsScript() && codeOf(c, member).Waits
	}
	if waits {
		l.Ask(l.Encode(publishPrimer...), nil)
	}
}
