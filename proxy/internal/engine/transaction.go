package engine

import (
	"bytes"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// poison is a command that Redis refuses to queue, which makes EXEC abort the transaction.
var poison = encode("GET")

// transaction is everything from a MULTI to its EXEC or DISCARD.
//
// One that has arrived whole and holds only ordinary commands travels in one piece on any link,
// and the client sees none of its replies until EXEC's is certain. Any other is interactive: it
// runs on a private link, and is recorded so that it can be queued again on another.
type transaction struct {
	whole              bool
	runsScripts, bulky bool
	// link is where a whole transaction is going, from its MULTI to its EXEC.
	link *link
	// begin and end are the first and the last request, while they are in the queue.
	begin, end *request
	access     command.Access
	keys       readpool.Keys
	caching    []byte

	// refused is set when a node would not queue a command because it is not the master.
	refused bool
	// void is set when MULTI itself failed, so that the commands ran one by one.
	void bool
	// doom is EXEC's reply once the transaction can no longer run. No node sees any more of it.
	doom resp.Value

	// The rest is what the client has been told of an interactive transaction. replay holds the
	// commands after MULTI, and special those whose replies the proxy must see.
	opened, dirty   bool
	replay          []byte
	replayed, queue int
	special         []member
}

// member is a queued command and its place in EXEC's reply.
type member struct {
	index int
	spec  *command.Spec
	op    command.Op
	raw   []byte
}

func (c *client) admitToTransaction(r *request) {
	if c.txn == nil {
		if c.subscribed() && c.protocol == resp.RESP2 {
			return
		}
		c.txn = c.beginTransaction(r)
		r.txn, r.exclusive = c.txn, !c.txn.whole
		return
	}
	txn := c.txn
	switch r.op {
	case command.Reset, command.Quit, command.Intruder:
		return
	case command.Exec:
		r.access = txn.access
		r.keys.Merge(&txn.keys)
		fallthrough
	case command.Discard:
		txn.end, r.exclusive = r, !txn.whole
		if txn.whole {
			c.txn = nil
		}
	default:
		// REDIRECT has to wait for a second link.
		r.exclusive = r.op == command.ClientTracking
		txn.add(r)
	}
	r.txn = txn
}

func (c *client) beginTransaction(multi *request) *transaction {
	txn := &transaction{begin: multi, access: command.Inspect, caching: multi.caching()}
	if c.watching || c.watchBroken {
		return txn
	}
	for r := multi.next; r != nil; r = r.next {
		switch {
		case r.op == command.Exec:
			txn.whole = true
			return txn
		case r.op == command.Eval && c.scriptOf(r) == nil:
			// Its own result must be seen, to know whether the master now has the script.
			return txn
		case r.op.RunsScript():
			txn.runsScripts = true
		case r.op != command.Plain && r.op != command.Ping:
			return txn
		}
		txn.bulky = txn.bulky || len(r.raw) >= bulkyCommand
	}
	return txn
}

func (t *transaction) add(r *request) {
	t.access = min(t.access, r.access)
	if r.access != command.Act {
		t.keys.Merge(&r.keys)
	}
}

// prepareMember keeps a whole transaction together: once its MULTI is sent, nothing can stop the rest.
func (c *client) prepareMember(r *request, l *link) {
	txn := r.txn
	if r == txn.begin {
		txn.refused = false
	}
	if !txn.whole {
		return
	}
	if txn.link = l; r == txn.end {
		txn.link = nil
	} else if !r.next.admitted {
		c.admit(r.next)
	}
}

func (t *transaction) refusedAtEnd(reply resp.Value) bool {
	if !reply.HasCode("EXECABORT") || t.void {
		return false
	}
	_, cause, _ := bytes.Cut(reply, []byte("because of: "))
	return t.refused || refusedUnexecuted(append([]byte{byte(resp.Error)}, cause...))
}

func (t *transaction) revealsMembers() bool {
	return !t.whole || t.doom != nil || t.end != nil && t.end.state >= gated
}

// finishQueuing takes the reply to a member, and returns the one for the client.
func (c *client) finishQueuing(r *request, reply resp.Value) resp.Value {
	if r.op == command.Topology && r.probed() {
		return errTopology
	}
	if r == r.txn.begin && reply.IsError() {
		if r.txn.void = true; c.txn == r.txn {
			c.txn = nil
		}
	}
	return reply
}

// recordMember notes what the client is told of an interactive transaction.
func (c *client) recordMember(r *request, reply resp.Value) {
	txn := r.txn
	switch {
	case r == txn.begin:
		txn.begin, txn.opened = nil, !reply.IsError()
		return
	case txn.whole:
		return
	case !reply.IsError():
		if r.op != command.Plain && r.op != command.Ping {
			txn.special = append(txn.special, member{txn.queue, r.spec, r.op, slices.Clone(r.raw)})
		}
		txn.queue++
		txn.replay = append(txn.replay, r.queuedAs()...)
	case r.op == command.Multi || r.op == command.Watch:
		// Some versions of Redis forgive these.
		txn.replay = append(txn.replay, r.raw...)
	default:
		txn.dirty = true
		txn.replay = append(txn.replay, poison...)
	}
	txn.replayed++
}

// queuedAs returns the command that the node was sent.
func (r *request) queuedAs() []byte {
	if r.probed() {
		return r.annex.probe
	}
	return r.raw
}

// reopenTransaction queues what the client has sent so far on a new link. The commands wait for
// MULTI's reply, since without it they would run.
func (c *client) reopenTransaction(l *link) {
	txn := c.txn
	txn.refused = false
	if txn.caching != nil {
		l.ask(txn.caching, nil)
	}
	l.ask(encode("MULTI"), func(reply resp.Value) {
		if !l.accepted(reply) {
			return
		}
		l.sendUnanswered(txn.replay)
		for range txn.replayed {
			l.ask(nil, func(reply resp.Value) { txn.refused = txn.refused || refusedUnexecuted(reply) })
		}
		l.becomeReady()
	})
}

// rewindMember makes a transaction's requests share the fate of its EXEC.
func (c *client) rewindMember(r *request) {
	txn := r.txn
	if txn.doom != nil && r.state == answered {
		return
	}
	if txn.end == nil || txn.end.state == queued {
		wasOut := r.state != queued || r == txn.end
		if c.requeue(r); wasOut && !txn.whole {
			// That link has a transaction that cannot succeed, or has forgotten the watches.
			c.dropPrivateLink()
		}
		return
	}
	switch {
	case r == txn.end:
		if !txn.whole && c.txn == txn {
			c.endTransaction()
		}
	case r.reply != nil:
		r.state = answered
	default:
		c.store(r, txn.memberReply(r))
	}
}

func (t *transaction) memberReply(r *request) resp.Value {
	if r == t.begin {
		return replyOK
	}
	return replyQueued
}

// doom makes EXEC fail with the given reply. Failing MULTI instead would leave the commands that
// were pipelined after it to run one by one.
func (c *client) doom(txn *transaction, reply resp.Value) {
	txn.doom = reply
	if !txn.whole && (txn.opened || c.watching) {
		c.dropPrivateLink()
	}
}

func (c *client) answerDoomed(r *request) bool {
	txn := r.txn
	if txn.doom == nil && c.watchBroken && !txn.whole {
		c.doom(txn, c.protocol.AppendNullArray(nil))
	}
	switch {
	case txn.doom == nil:
		return false
	case c.rewinding:
	case r != txn.end:
		c.complete(r, txn.memberReply(r))
	default:
		reply := txn.doom
		if r.op == command.Discard {
			reply = replyOK
		} else if txn.dirty {
			reply = errExecAbort
		}
		if !txn.whole {
			c.endTransaction()
		}
		c.complete(r, reply)
	}
	return true
}

func (c *client) endTransaction() { c.txn, c.watching, c.watchBroken = nil, false, false }
