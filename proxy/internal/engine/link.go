package engine

import (
	"context"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/eventloop"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

const (
	// retireGrace bounds the wait for a former master's last replies after a handover.
	retireGrace = 500 * time.Millisecond
	// retryPause is how long a master that failed or refused is left alone.
	retryPause = 5 * time.Millisecond
	// maxBacklog of unsent commands makes clients wait for a link, so that what is held stays theirs.
	maxBacklog = 4 << 20
)

type linkState uint8

const (
	// opening: is dialling, logging in, or setting up its owner's state.
	opening linkState = iota
	// ready: takes commands.
	ready
	// retiring: leads to a node of a former term, and takes only its last replies.
	retiring
	// closed is final.
	closed
)

// link is one connection to a node.
type link struct {
	service *service
	node    *upstream.Node
	conn    eventloop.Conn
	state   linkState
	// id is the node's number for this connection.
	id int64
	// group says as whom the link is logged in, and to which database. It is nil on a login link.
	group *linkGroup
	// slot is the field through which the link is found. Closing clears it.
	slot **link
	// owner is the client of a private link.
	owner *client
	// idle is true of a private link that waits in its group for the next owner.
	idle      bool
	idleSince time.Time
	// tainted is true of a link whose state is not what the next client would expect.
	tainted bool
	// credentialed is true of the login link that carries credentials.
	credentialed bool
	// failure is the reply with which the node refused to set the link up.
	failure resp.Value
	// cancelDial is nil if max_links left no room to dial.
	cancelDial context.CancelFunc

	in     input
	framer resp.ReplyFramer
	// dropping is true while in lacks the start of its reply.
	dropping bool
	out      output
	toSend   bool
	// appended and written count the bytes ever put in out, and ever taken by the socket.
	appended, written int64

	// first and last are the ends of the queue of requests that await replies.
	first, last *request
	// active is when the link last heard from its node, or began to expect to.
	active time.Time

	// caching is true while a CLIENT CACHING waits on the node for its command.
	caching bool
	// scripts are those that a replica has been shown on this link.
	scripts map[*upstream.Script]struct{}
}

func (l *link) toReplica() bool { return l.node.Replica != nil }

// send queues bytes whose reply goes to r.
func (l *link) send(r *request, wire []byte) {
	l.sendUnanswered(wire)
	r.wireEnd, r.nextOnLink = l.appended, nil
	if l.last == nil {
		l.first, l.active = r, l.service.now()
	} else {
		l.last.nextOnLink = r
	}
	l.last = r
}

func (l *link) sendUnanswered(wire []byte) {
	l.written += int64(l.out.write(l.conn, &l.service.worker.buffers, wire))
	l.appended += int64(len(wire))
	l.Writable()
}

// ask sends a command of the proxy's own. onReply may be nil, and is not called if the link dies.
func (l *link) ask(wire []byte, onReply func(resp.Value)) {
	r := l.service.worker.newRequest()
	r.onReply = onReply
	l.send(r, wire)
}

func encode(args ...string) []byte { return resp.AppendCommand(nil, args...) }

// Writable implements eventloop.Handler.
func (l *link) Writable() {
	if w := l.service.worker; !l.toSend {
		l.toSend = true
		w.toSend = append(w.toSend, l)
	}
}

func (l *link) congested() bool { return l.out.size > maxBacklog }

// fitsIn reports whether a command is small enough not to wait for those that congest the link.
func (l *link) fitsIn(r *request) bool { return len(r.raw) < directWrite && l.out.size < 2*maxBacklog }

func (l *link) flush() {
	l.toSend = false
	if l.state == closed {
		return
	}
	wasCongested := l.congested()
	written, err := l.out.flush(l.conn, &l.service.worker.buffers)
	if l.written += int64(written); wasCongested && !l.congested() {
		l.service.wakeAwaiting()
	}
	if err != nil {
		l.readLastWords()
	} else if written > 0 && l.first != nil && l.first.wireEnd > l.written-int64(written) {
		// A large command that is still going out is no sign of a silent node.
		l.active = l.service.now()
	}
}

// readLastWords takes the replies that arrived before the node closed, such as its reason.
func (l *link) readLastWords() {
	const maxReads = 16
	for range maxReads {
		if l.state != closed {
			l.Readable()
		}
	}
	l.fail()
}

// Readable implements eventloop.Handler.
func (l *link) Readable() {
	w := l.service.worker
	before := l.in.held()
	err := l.in.read(l.conn, &w.buffers, w.scratch, l.framer.Wanted())
	w.accountFor(&w.fromLinks, max(l.in.held(), l.in.len())-before)
	l.active = w.loop.Now
	for err == nil && l.in.len() > 0 && l.state != closed {
		size := l.in.len()
		if l.owner == nil || !l.owner.tunnelled {
			size, err = l.framer.Frame(l.in.bytes())
		}
		if size == 0 {
			l.dropUnwanted()
			break
		}
		frame := l.in.bytes()[:size]
		l.in.start += size
		l.receive(frame)
	}
	if err != nil {
		l.fail()
	}
	if l.state == closed {
		l.in.release(&w.buffers)
	}
	l.in.keep(&w.buffers)
}

// reader returns the client for whom a reply is arriving, or nil.
func (l *link) reader() *client {
	if l.owner != nil || l.first == nil {
		return l.owner
	}
	return l.first.client
}

// dropUnwanted keeps nothing of an unfinished reply whose client has gone, as it may be for its size.
func (l *link) dropUnwanted() {
	if c := l.reader(); l.dropping || c != nil && c.closed && l.owner == nil && resp.Value(l.in.bytes()).Kind() != resp.Push {
		l.dropping = true
		l.in.start += l.framer.Drop(l.in.bytes())
	}
}

func (l *link) receive(frame resp.Value) {
	r := l.first
	switch {
	case l.dropping:
		l.dropping = false
		l.answer(r, nil)
	case l.owner != nil && l.owner.unsolicited(l, frame):
		l.owner.receivePush(l, frame)
	case frame.Kind() == resp.Push && l.owner == nil:
	case r == nil:
		// Only a node that is about to hang up speaks unasked.
		l.failure = append(resp.Value(nil), frame...)
		l.fail()
	case l.skippedRefusal(frame):
		l.answer(r, errWrongPass)
		l.receive(frame)
	case r.confirmations > 1 && !frame.IsError():
		r.confirmations--
		r.client.keep(r, frame)
	case r.op == command.Exec && l.owner != nil:
		if whole := l.owner.collectExec(r, frame); whole != nil {
			l.answer(r, whole)
		}
	default:
		l.answer(r, frame)
	}
}

func (l *link) answer(r *request, reply resp.Value) {
	if l.first = r.nextOnLink; l.first == nil {
		l.last = nil
	}
	if r.client != nil {
		r.client.receive(r, l, reply)
		return
	}
	onReply := r.onReply
	l.service.worker.recycle(r)
	if onReply != nil {
		onReply(reply)
	}
}

// fail closes a link that broke, which casts doubt on its node.
func (l *link) fail() {
	s := l.service
	if l.state == closed {
		return
	}
	if l.state != retiring {
		s.upstream.Suspect(l.node)
		if l.toReplica() {
			s.route.Term.Pool.Eject(l.node.Replica, s.now())
		} else if l.state == opening {
			s.backOff()
		}
	}
	l.close()
}

func (s *service) backOff() {
	s.retryAt = s.now().Add(retryPause)
	s.worker.wakeAt(s.retryAt)
}

func (l *link) close() {
	s := l.service
	if l.state == closed {
		return
	}
	if l.state == retiring {
		s.retiring--
	}
	wasOpening := l.state == opening
	l.state = closed
	if l.cancelDial != nil {
		l.cancelDial()
		s.worker.engine.links.Add(-1)
	}
	if l.conn != nil {
		l.conn.Close()
	}
	l.out.release(&s.worker.buffers)
	delete(s.links, l)
	l.unlist()
	l.loseRequests()
	if l.owner != nil {
		l.owner.losePrivateLink(l)
	} else if wasOpening {
		s.wakeParked()
	}
}

// unlist keeps new commands from finding the link.
func (l *link) unlist() {
	if l.slot != nil && *l.slot == l {
		*l.slot = nil
	}
	if l.idle {
		l.group.takeIdle(l)
	}
}

func (l *link) loseRequests() {
	for r := l.first; r != nil; r = r.nextOnLink {
		if r.client != nil {
			r.client.lose(r, l)
		}
	}
	l.first, l.last = nil, nil
}

// retire lets the node flush what it still has to say, which after QUIT it does before it closes.
func (l *link) retire() {
	switch {
	case l.state == retiring:
	case l.state == ready && (l.first != nil || l.owner != nil && l.owner.subscribed()):
		l.state = retiring
		l.service.retiring++
		if l.owner == nil {
			l.unlist()
		}
		l.ask(encode("QUIT"), nil)
		l.active = l.service.now()
	default:
		l.close()
	}
}

func (l *link) tick() {
	route, silence := l.service.route, l.service.now().Sub(l.active)
	switch {
	case l.cancelDial == nil:
		l.refuse()
	case l.state == retiring:
		if silence > retireGrace {
			l.close()
		}
	case l.first != nil:
		if !l.awaitsBlockedCall() && silence > l.patience() {
			l.fail()
		}
	case l.group == nil && l.tainted:
		l.close()
	case l.idle && l.service.now().Sub(l.idleSince) > l.service.worker.idleLife():
		l.close()
	case l.state == ready && l.owner == nil && route.Heartbeat > 0 && silence > route.Heartbeat:
		// Unlike PING, this needs no permission.
		l.ask(encode("HELLO"), nil)
	}
}

func (l *link) awaitsBlockedCall() bool {
	return l.first.mayBlock() || l.first.op == command.Solitary && l.service.route.Up
}

// patience is how long a node may owe a reply.
func (l *link) patience() time.Duration {
	route, now := l.service.route, l.service.now()
	switch {
	case l.toReplica() && route.Term.Pool.Serving(l.node.Replica, now):
		return route.Settings.MaxLag + route.DownAfter
	case l.toReplica():
		return route.Settings.MaxLag
	case route.Open(now):
		return max(route.HoldTimeout(), route.FailoverTime())
	default:
		return route.HoldTimeout()
	}
}
