package engine

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

// waitChannel is where a message is published to bring a link's offset up to date for WAIT.
const waitChannel = "__sentinel-proxy__:wait"

var errWaitUnsure = reply.Error("ERR WAIT through the proxy needs permission to PUBLISH on " + waitChannel)

func nothingAcknowledged(spec *command.Spec) resp.Value {
	if spec.Name == "waitaof" {
		return slices.Concat(resp.AppendHeader(nil, resp.Array, 2), []byte(reply.Zero), []byte(reply.Zero))
	}
	return reply.Zero
}

// prepareWait makes WAIT cover the client's writes, which went over other links. Redis waits for
// the offset at the connection's last command or, from 7.2 on, its last replicated one. It reports
// false if it has answered the request.
func prepareWait(c *client, r *pipeline.Request, l *backend.Link) bool {
	call := c.blocked
	switch {
	case c.writes.mayHaveBeenLost():
		c.complete(r, nothingAcknowledged(r.Spec))
		return false
	case l.Node().Modern:
		l.Ask(l.Encode("PUBLISH", waitChannel, ""), func(answer resp.Value) { call.unsure = answer.IsError() })
	default:
		l.Ask(l.Encode("HELLO"), nil)
	}
	return true
}

func finishWait(c *client, answer resp.Value) resp.Value {
	if answer.IsError() {
		return answer
	}
	if c.blocked.unsure {
		return errWaitUnsure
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
