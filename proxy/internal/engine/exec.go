package engine

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

func isNotification(frame resp.Value) bool {
	return frame.Kind() == resp.Push && !isConfirmation(frame)
}

// collectExec gathers the reply to an EXEC on a private link, and returns nil until it is whole.
// Before 7.2, a push that a transaction causes takes a place in EXEC's array, and as many results
// as were crowded out follow the array.
func (c *client) collectExec(r *request, frame resp.Value) (whole resp.Value) {
	if r.displaced == 0 {
		for result, rest := frame.Open().Cut(); result != nil; result, rest = rest.Cut() {
			if isNotification(result) {
				r.displaced++
			}
		}
		if r.displaced == 0 {
			return frame
		}
	} else if !isNotification(frame) {
		r.displaced--
	}
	if c.keep(r, frame); r.displaced > 0 {
		return nil
	}
	whole = slices.Clone(r.reply)
	c.discardReply(r)
	return whole
}

// writeNotifications saves the pushes in a reply to EXEC that CLIENT REPLY has turned off.
func (c *client) writeNotifications(reply resp.Value) {
	for _, frame := range reply.Elements() {
		if isNotification(frame) {
			c.write(frame)
		}
	}
}

// finishTransaction takes the reply to the EXEC or DISCARD of an interactive transaction.
func (c *client) finishTransaction(r *request, l *link, reply resp.Value) resp.Value {
	txn := r.txn
	if r.op == command.Discard && reply.IsError() {
		txn.end = nil
		return reply
	}
	defer c.endTransaction()
	if len(txn.special) == 0 || reply.Kind() != resp.Array || reply.IsNull() {
		return reply
	}
	frames := reply.Elements()
	var results []*resp.Value
	for i := range frames {
		if !isNotification(frames[i]) {
			results = append(results, &frames[i])
		}
	}
	c.finishMembers(txn.special, l, results)
	rewritten := slices.Clone(reply[:len(reply)-len(reply.Open())])
	for _, frame := range frames {
		rewritten = append(rewritten, frame...)
	}
	return rewritten
}

func (c *client) finishMembers(members []member, l *link, results []*resp.Value) {
	// A subscription to several channels puts several confirmations in the place of one result.
	var extra int
	for _, m := range members {
		at := m.index + extra
		if at >= len(results) || m.op != command.Subscription && c.subscribed() && c.protocol == resp.RESP2 {
			// The reply is out of step on Redis too, and what the command did cannot be told.
			c.killed, l.tainted = true, true
			return
		}
		extra += c.finishMember(m, l, results[at:])
	}
}

// finishMember rewrites the first of results, and returns how many more were the member's.
func (c *client) finishMember(m member, l *link, results []*resp.Value) (extra int) {
	args, result := resp.Arguments(nil, m.raw), results[0]
	switch {
	case result.IsError():
		c.noteRefusal(m.op, m.raw, l, *result)
	case m.op == command.Subscription:
		count := c.confirmationsFor(m.spec, args)
		for _, confirmation := range results[:min(count, len(results))] {
			c.confirm(*confirmation)
		}
		return count - 1
	case m.op == command.Wait:
		*result = c.waitInTransaction(m.spec, l, *result)
	default:
		if own := c.apply(m.op, m.spec, args, l, *result); len(own) > 0 {
			*result = own
		}
	}
	return 0
}
