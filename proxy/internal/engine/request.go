package engine

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// inlineSize is the room for a short command within its request.
const inlineSize = 128

// requestState is where a request is on its way from the client and back.
type requestState uint8

const (
	// queued: waits to be sent, for the first time or again.
	queued requestState = iota
	// sent: is on a link.
	sent
	// refused: was certainly not executed. If a node said so, reply holds its words.
	refused
	// lost: was on the wire when its link died.
	lost
	// gated: has its reply, which waits for replicas to acknowledge.
	gated
	// answered: has its reply, which waits only for those before it.
	answered
)

// request is one command of a client, or one that the proxy sends for itself. Hundreds are in
// flight at once, so its size decides how often the loop misses the cache.
type request struct {
	next, nextOnLink *request
	// client is nil for the proxy's own commands, whose replies go to onReply if there is one.
	client  *client
	onReply func(resp.Value)

	op     command.Op
	access command.Access
	state  requestState
	route  traffic.Route
	// confirmations is how many a subscription command has yet to get.
	confirmations int32
	// displaced is how many of EXEC's results have yet to follow its array.
	displaced int32

	// vets marks the hidden request that finds out whether a new client must log in.
	vets bool
	// warms holds the reply back until the links for the client's new state have logged in.
	warms   bool
	wasHeld bool
	// replicaFailures counts tries on replicas that came to nothing.
	replicaFailures uint8

	// admitted is set once the connection's state has given the request its meaning, which then
	// stays through every retry. muting, exclusive, txn and the annex's caching are that meaning.
	admitted bool
	muting   muting
	// exclusive requests run with nothing of their client's before or after them.
	exclusive bool
	// blanketed is true of a write in flight whose mark is its loop's blanket.
	blanketed bool
	txn       *transaction

	spec    *command.Spec
	raw     []byte
	keys    readpool.Keys
	arrived time.Time
	// wireEnd is where the request ends in its link's output.
	wireEnd int64
	// reply is kept while it cannot be delivered.
	reply    []byte
	blocking *blockedCall
	annex    *annex

	// markedIn is the pool in which a write in flight has marked its keys.
	markedIn *readpool.Pool
	// ticket is what a read needs a replica to cover, or a gated reply needs acknowledged, in term.
	ticket readpool.Ticket
	term   *upstream.Term
	// gatedAfter is how long after its arrival the request was gated.
	gatedAfter time.Duration

	// inline holds raw if that is short.
	inline [inlineSize]byte
}

// annex is what few requests have.
type annex struct {
	// probe is what a transaction was sent in place of raw.
	probe []byte
	// caching is the CLIENT CACHING that applies to this command.
	caching []byte
	// pushes came after the reply on the same link.
	pushes []byte
}

func (r *request) annexed() *annex {
	if r.annex == nil {
		r.annex = &annex{}
	}
	return r.annex
}

func (r *request) probed() bool { return r.annex != nil && r.annex.probe != nil }

func (r *request) caching() []byte {
	if r.annex == nil {
		return nil
	}
	return r.annex.caching
}

// setRaw keeps a copy of the command.
func (r *request) setRaw(pool *bufferPool, command []byte) {
	if len(command) <= inlineSize {
		r.raw = append(r.inline[:0], command...)
	} else {
		r.raw = pool.append(nil, command)
	}
}

// describe finds out what a command does, as far as that does not depend on its connection.
func (r *request) describe(args [][]byte, commands *command.Table) {
	r.spec = commands.Lookup(args)
	r.op, r.access = r.spec.Op, r.spec.Access
	if r.op == command.Blocking {
		if _, blocks := r.spec.Timeout(args); !blocks {
			r.op = command.Plain
		}
	}
	if known := r.spec.Keys(args, r.keys.Add); !known && r.access != command.Inspect {
		r.keys.AddAll()
	}
}

// isMember reports whether the request is a transaction's MULTI or one of its queued commands,
// neither of which does anything by itself.
func (r *request) isMember() bool { return r.txn != nil && r.txn.end != r }

func (r *request) writes() bool { return r.access == command.Write && !r.isMember() }

func (r *request) repeatable() bool { return r.access.Repeatable() || r.isMember() }

// mayBlock reports whether the node may rightly take any time to answer.
func (r *request) mayBlock() bool {
	return (r.op == command.Blocking || r.op == command.Wait) && r.txn == nil
}
