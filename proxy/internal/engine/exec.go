package engine

import (
	"bytes"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/session"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// padding is an option that HELLO refuses by name, whatever the connection's state.
const padding = "sentinel-proxy-padding"

// padExec follows an EXEC whose transaction holds logins. From 7.2 on, Redis leaves the refusal of a
// login out of EXEC's array, and the array would then never be whole. A padding reply for each login
// fills such a gap, and is dropped if there is none.
func padExec(c *client, l *backend.Link) {
	for _, m := range c.session.Transaction().Special() {
		if isLogin(m) {
			l.Ask(l.Encode("HELLO", "2", padding), func(resp.Value) { c.wake() })
		}
	}
}

// withoutPadding returns EXEC's array as the node sent it, and whether that was shorter than its header.
func withoutPadding(answer resp.Value) (sent resp.Value, short bool) {
	sent = answer
	for _, result := range slices.Backward(answer.Elements()) {
		if !result.IsError() || !bytes.Contains(result, []byte(padding)) {
			break
		}
		sent = sent[:len(sent)-len(result)]
	}
	return sent, len(sent) < len(answer)
}

// finishTransaction takes the reply to the EXEC or DISCARD of an interactive transaction. Members
// that concern the connection take effect only now, and their results are rewritten as usual.
func finishTransaction(c *client, r *pipeline.Request, l *backend.Link, answer resp.Value) resp.Value {
	if r.Op == command.Discard && answer.IsError() {
		r.Transaction().StayOpen()
		return answer
	}
	defer c.endTransaction()
	special := c.session.Transaction().Special()
	if slices.ContainsFunc(special, func(m session.Member) bool { return !isOrdinary(m.Op) }) {
		// What state the link is in is read from the results by position, and those can shift in many ways.
		l.Taint()
	}
	if len(special) == 0 || answer.Kind() != resp.Array || answer.IsNull() {
		return answer
	}
	if sent, short := withoutPadding(answer); short {
		// Which of the logins failed cannot be told, and the client's replies are out of step.
		c.killed = true
		return sent
	}
	if positionsInDoubt(special, c.session.Protocol(), l.Node()) {
		c.killed = true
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

// positionsInDoubt reports whether a subscription's result may be out of place with nothing to show it.
// Its extra confirmations can fill the gap that a refused login leaves. And before Redis 7.2, a message
// that the transaction publishes to its own connection takes a place, and in RESP2 looks like a result.
func positionsInDoubt(members []session.Member, protocol resp.Protocol, node *upstream.Node) bool {
	isSubscription := func(m session.Member) bool { return m.Op == command.Subscription }
	first := slices.IndexFunc(members, isSubscription)
	if first < 0 {
		return false
	}
	if slices.ContainsFunc(members, isLogin) {
		return true
	}
	for i := first + 1; i < len(members) && protocol == resp.RESP2 && !node.Modern; i++ {
		mayHavePublished := members[i].Index > members[i-1].Index+1 || members[i-1].Op.RunsScript()
		if mayHavePublished {
			return true
		}
	}
	return false
}

func isLogin(m session.Member) bool { return m.Op == command.Auth || m.Op == command.Hello }

func finishMembers(c *client, members []session.Member, l *backend.Link, results []*resp.Value) {
	// A subscription to several channels puts several confirmations in the place of one result.
	var extra int
	for _, m := range members {
		at := m.Index + extra
		if at >= len(results) || m.Op != command.Subscription && c.session.InSubscribedMode() {
			// The reply is out of step on Redis too, and what the command did cannot be told.
			c.killed = true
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
		if count > 1 {
			// The array is too short for all the results, and the last ones follow it.
			c.private.confirmationsAfterExec = max(count-len(results), 0)
		}
		return count - 1
	case m.Op == command.Wait:
		*result = waitInTransaction(c, m.Spec, l, *result)
	default:
		if m.Op.RunsScript() {
			c.service.finished.add(args[1])
		}
		if own := apply(c, m.Op, m.Spec, args, l, *result); len(own) > 0 {
			*result = own
		}
	}
	return 0
}
