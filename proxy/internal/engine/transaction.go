package engine

import (
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/session"
)

// A transaction is known to two owners. The queue groups its requests, and the session records what
// the client has been told of an interactive one. These methods keep the two in step.

func (c *client) beginTransaction(multi *pipeline.Request) {
	watches := c.session.Watching() || c.session.WatchBroken()
	txn := c.queue.Begin(multi, func(r *pipeline.Request) bool {
		if r == multi {
			return !watches
		}
		// The result of a new script must be seen, to know whether the master now has it.
		newScript := r.Op == command.Eval && scriptOf(c, r) == nil
		return isOrdinary(r.Op) && !newScript
	})
	if !txn.Whole() {
		c.session.BeginTransaction(multi.Caching())
	}
}

// isOrdinary reports whether such a command leaves its connection as it was.
func isOrdinary(op command.Op) bool {
	return op == command.Plain || op == command.Ping || op.RunsScript()
}

func (c *client) endTransaction() {
	c.queue.EndTransaction()
	c.session.EndTransaction()
}

// finishQueuing takes a node's reply to a member, and returns the one for the client.
func (c *client) finishQueuing(r *pipeline.Request, answer resp.Value) resp.Value {
	if r.Op == command.Topology && r.Probe() != nil {
		return reply.Topology
	}
	if txn := r.Transaction(); txn.BeginsWith(r) && answer.IsError() {
		txn.Void()
		if c.queue.Transaction() == txn {
			c.queue.EndTransaction()
			c.session.CancelTransaction()
		}
	}
	return answer
}

// recordMember notes what the client is told of an interactive transaction.
func (c *client) recordMember(r *pipeline.Request, answer resp.Value) {
	record, member := c.session.Transaction(), session.Member{Spec: r.Spec, Op: r.Op, Raw: r.Raw()}
	switch txn := r.Transaction(); {
	case txn.Whole() || record == nil:
	case txn.BeginsWith(r):
		record.Open()
	case answer.IsError():
		record.Refuse(member)
	default:
		record.Queue(member, r.QueuedAs())
	}
}

// doom makes EXEC fail with the given reply. Failing MULTI instead would leave the commands that
// were pipelined after it to run one by one.
func (c *client) doom(txn *pipeline.Transaction, execReply resp.Value) {
	txn.Doom(execReply)
	if !txn.Whole() && (c.session.Transaction().Opened() || c.session.Watching()) {
		c.private.drop()
	}
}

// answerDoomed answers a request of a transaction that will not run. It reports false for any other.
func (c *client) answerDoomed(r *pipeline.Request) bool {
	txn := r.Transaction()
	if txn.Doomed() == nil && c.session.WatchBroken() && !txn.Whole() {
		c.doom(txn, c.session.Protocol().AppendNullArray(nil))
	}
	switch {
	case txn.Doomed() == nil:
		return false
	case c.queue.Failed():
		// Dropping the link has failed earlier requests, which are sorted out first.
	case r.IsMember():
		c.complete(r, txn.MemberReply(r))
	default:
		c.endDoomed(r)
	}
	return true
}

func (c *client) endDoomed(end *pipeline.Request) {
	txn := end.Transaction()
	answer := txn.Doomed()
	if end.Op == command.Discard {
		answer = reply.OK
	} else if !txn.Whole() && c.session.Transaction().Dirty() {
		answer = reply.ExecAbort
	}
	if !txn.Whole() {
		c.endTransaction()
	}
	c.complete(end, answer)
}
