package engine

import (
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/session"
)

// interpret gives a request the meaning that it has in the connection's present state. No exclusive
// request is on a link, so that state is settled.
func interpret(c *client, r *pipeline.Request) {
	r.Interpreted, r.Exclusive = true, treatments[r.Op].exclusive
	c.peer.lastCommand = r.Spec
	if c.session.ModifiesNext() || r.Op == command.ClientCaching {
		applyModifiers(c, r)
	}
	switch {
	case c.queue.Transaction() != nil:
		c.queue.Join(r)
	case r.Op == command.Multi && !c.session.InSubscribedMode():
		c.beginTransaction(r)
	}
}

// applyModifiers deals with CLIENT REPLY and CLIENT CACHING, which are about the next command.
func applyModifiers(c *client, r *pipeline.Request) {
	r.Muting = mutingOf(c, r, c.session.TakeReplyMode())
	if r.Op == command.ClientCaching && c.queue.Transaction() == nil && c.session.Tracks() {
		c.session.SetCaching(r.Raw())
	} else if !isClientCommand(r) {
		if call := c.session.TakeCaching(); call != nil {
			r.SetCaching(call)
		}
	}
}

// mutingOf follows Redis, where a few commands get past CLIENT REPLY, but only by running.
func mutingOf(c *client, r *pipeline.Request, mode session.ReplyMode) pipeline.Muting {
	switch {
	case mode == session.RepliesOn, r.Op == command.Reset && mode == session.RepliesOff:
		return pipeline.MuteNothing
	case c.queue.Transaction() != nil:
		return pipeline.MuteAll
	case r.Op == command.Subscription, r.Op == command.ClientReply && command.Is(c.worker.arguments(r.Raw())[2], "on"):
		return pipeline.MuteErrors
	default:
		return pipeline.MuteAll
	}
}

func isClientCommand(r *pipeline.Request) bool { return strings.HasPrefix(r.Spec.Name, "client") }
