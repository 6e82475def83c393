package engine

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/session"
)

// finishTransaction takes the reply to the EXEC or DISCARD of an interactive transaction. Members
// that concern the connection take effect only now, and their results are rewritten as usual.
func finishTransaction(c *client, r *pipeline.Request, l *backend.Link, answer resp.Value) resp.Value {
	if r.Op == command.Discard && answer.IsError() {
		r.Transaction().StayOpen()
		return answer
	}
	defer c.endTransaction()
	special := c.session.Transaction().Special()
	if len(special) == 0 || answer.Kind() != resp.Array || answer.IsNull() {
		return answer
	}
	frames := answer.Elements()
	var results []*resp.Value
	for i := range frames {
		if !isNotification(frames[i]) {
			results = append(results, &frames[i])
		}
	}
	finishMembers(c, special, l, results)
	rewritten := slices.Clone(answer[:len(answer)-len(answer.Open())])
	for _, frame := range frames {
		rewritten = append(rewritten, frame...)
	}
	return rewritten
}

func finishMembers(c *client, members []session.Member, l *backend.Link, results []*resp.Value) {
	// A subscription to several channels puts several confirmations in the place of one result.
	var extra int
	for _, m := range members {
		at := m.Index + extra
		if at >= len(results) || m.Op != command.Subscription && c.session.InSubscribedMode() {
			// The reply is out of step on Redis too, and what the command did cannot be told.
			c.killed = true
			l.Taint()
			return
		}
		extra += finishMember(c, m, l, results[at:])
	}
}

// finishMember rewrites the first of results, and returns how many more were the member's.
func finishMember(c *client, m session.Member, l *backend.Link, results []*resp.Value) (extra int) {
	args, result := resp.Arguments(nil, m.Raw), results[0]
	switch {
	case result.IsError():
		applyFailed(c, m.Op, m.Raw, l, *result)
	case m.Op == command.Subscription:
		count := c.session.ConfirmationsFor(m.Spec, args)
		for _, confirmation := range results[:min(count, len(results))] {
			c.session.Confirm(*confirmation)
		}
		return count - 1
	case m.Op == command.Wait:
		*result = waitInTransaction(c, m.Spec, l, *result)
	default:
		if own := apply(c, m.Op, m.Spec, args, l, *result); len(own) > 0 {
			*result = own
		}
	}
	return 0
}
