package backend

import (
	"context"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/buffer"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

type linkState uint8

const (
	// opening: it is dialling, logging in, or setting up its owner's state.
	opening linkState = iota
	// ready: it takes commands.
	ready
	// retiring: it leads to a node of a former term, and takes only its last replies.
	retiring
	// closed is final.
	closed
)

// Link is one connection to a node.
type Link struct {
	pool  *Pool
	node  *upstream.Node
	state linkState
	// id is the node's number for this connection.
	id int64
	// group says as whom the link is logged in, and to which database. It is nil on a login link.
	group *Group
	// slot is the field through which a shared link is found. Closing clears it.
	slot **Link
	// lane is set instead if the link is one.
	lane *lane
	// owner has borrowed a private link. idleSince is set while the link waits for the next one.
	owner     Owner
	idleSince time.Time
	// tainted is true of a link whose state is not what the next client would expect.
	tainted, tunnelled bool
	// credentialed is true of the login link that carries credentials.
	credentialed bool
	// failure is the reply with which the node refused to set the link up.
	failure resp.Value
	// cancel ends the dial. It is nil if the link was refused without one.
	cancel context.CancelFunc

	socket   socket
	calls    callQueue
	fencer   fencer
	beaconer Beaconer
	reader   reader
	watchdog watchdog
	jam      jam
	// active is when the link last heard from its node, or began to expect to.
	active time.Time
	// scripts are those that a replica has been shown on this link.
	scripts map[*upstream.Script]struct{}
}

// socket is a link's connection and what waits to be written to it.
type socket struct {
	conn    eventloop.Conn
	out     buffer.Output
	toFlush bool
	// queued and written count the bytes ever put in out, and ever taken by the connection.
	queued, written int64
}

// Node returns the server process that the link leads to.
func (l *Link) Node() *upstream.Node { return l.node }

// ToReplica reports whether the link leads to a replica.
func (l *Link) ToReplica() bool { return l.node.Replica != nil }

// ID returns the node's number for the connection.
func (l *Link) ID() int64 { return l.id }

// Group returns the group that the link is logged in for, or nil for a login link.
func (l *Link) Group() *Group { return l.group }

// Private reports whether the link is lent to one client.
func (l *Link) Private() bool { return l.owner != nil }

// Opening reports whether the link is still being set up.
func (l *Link) Opening() bool { return l.state == opening }

// Ready reports whether the link takes commands.
func (l *Link) Ready() bool { return l.state == ready }

// Withdrawn reports whether a shared link only finishes the calls that it has.
func (l *Link) Withdrawn() bool { return l.tainted && l.owner == nil }

// Closed reports whether the link has ended.
func (l *Link) Closed() bool { return l.state == closed }

// Failure returns the words with which the link was refused, or nil.
func (l *Link) Failure() resp.Value { return l.failure }

// Idle reports whether the node owes no reply.
func (l *Link) Idle() bool { return l.calls.len() == 0 }

// Oldest returns the request whose reply is due next. It is nil if that is none of a client's.
func (l *Link) Oldest() Request {
	if l.Idle() {
		return nil
	}
	return l.calls.at(0).request
}

// Introduce reports whether the script is new to this link, and remembers it.
func (l *Link) Introduce(script *upstream.Script) (isNew bool) {
	const maxIntroduced = 16 << 10
	if _, known := l.scripts[script]; known {
		return false
	}
	if l.scripts == nil || len(l.scripts) >= maxIntroduced {
		l.scripts = map[*upstream.Script]struct{}{}
	}
	l.scripts[script] = struct{}{}
	return true
}

// ForgetScripts is for when the node may have lost the scripts that were introduced.
func (l *Link) ForgetScripts() { clear(l.scripts) }

// fail closes a link that broke, which casts doubt on its node.
func (l *Link) fail(loss Loss) {
	p := l.pool
	if l.state == closed {
		return
	}
	if l.state != retiring {
		p.upstream.Suspect(l.node)
		if l.ToReplica() {
			p.route.Term.Pool.Eject(l.node.Replica, p.now())
		} else if l.state == opening {
			p.BackOff()
		}
	}
	l.closeWith(loss)
}

// Close ends the link, and reports its requests as lost.
func (l *Link) Close() {
	loss := Cut
	if l.watchdog.silence() >= l.pool.route.DownAfter/2 {
		loss = Stalled
	}
	l.closeWith(loss)
}

func (l *Link) closeWith(loss Loss) {
	p, before := l.pool, l.state
	if before == closed {
		return
	}
	if before == retiring && !l.ToReplica() {
		p.retiring--
	}
	l.state = closed
	if conn, ok := l.socket.conn.(eventloop.Aborter); ok && !l.Idle() && (loss == Stalled || l.node != p.route.Term.Master) {
		// The kernel would go on sending for minutes, and a write could arrive long after it was given up.
		conn.Abort()
	}
	l.releaseSocket()
	delete(p.links, l)
	l.unlist()
	for !l.Idle() {
		switch c := l.calls.pop(); {
		case c.caller == nil:
		case c.wireEnd > l.socket.written:
			c.caller.Lost(l, c.request, Unwritten)
		default:
			c.caller.Lost(l, c.request, loss)
		}
	}
	if l.owner != nil {
		l.owner.Closed(l)
	} else if before == opening {
		p.host.LinkSettled()
	}
}

func (l *Link) releaseSocket() {
	if l.cancel != nil {
		l.cancel()
		l.pool.loop.Budget.release()
	}
	if l.socket.conn != nil {
		l.socket.conn.Close()
	}
	l.socket.out.Release(l.pool.loop.Buffers)
}

// unlist keeps new commands from finding the link.
func (l *Link) unlist() {
	if l.slot != nil && *l.slot == l {
		*l.slot = nil
	}
	if l.awaitsOwner() {
		l.group.takeIdle(l)
	}
}

// withdraw lets a shared link finish the calls that it has, and has it closed after that.
func (l *Link) withdraw() {
	l.tainted = true
	l.unlist()
}

// retire lets the node send what it still has to say, which after QUIT it does before it closes.
func (l *Link) retire() {
	expectsMore := !l.Idle() || l.owner != nil && l.owner.Subscribed()
	switch {
	case l.state == retiring:
	case l.state == ready && expectsMore:
		l.state = retiring
		if !l.ToReplica() {
			l.pool.retiring++
		}
		l.unlist()
		// No fence may follow QUIT, because it would get no reply.
		l.fencer.endTurn()
		l.enqueue(l.Encode("QUIT"))
		l.active = l.pool.now()
	default:
		l.Close()
	}
}
