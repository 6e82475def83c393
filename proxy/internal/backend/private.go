package backend

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// maxIdleLinks bounds the private links that a pool keeps for later owners.
const maxIdleLinks = 1024

// Owner is who has borrowed a private link.
type Owner interface {
	// Caller returns the client on whose behalf the link is borrowed.
	Caller() Caller
	// SetUp is called once the link has logged in. The owner sends what it needs, and calls MarkReady.
	SetUp(*Link)
	// Intercept sees each frame first, because pushes and replies of several frames depend on the
	// owner's state. It returns the reply to the oldest request, or nil if that is yet to come.
	Intercept(l *Link, frame resp.Value) resp.Value
	// Subscribed reports whether the node may still have messages to send on the link.
	Subscribed() bool
	// Closed is called when the link has closed, after its requests were reported lost.
	Closed(*Link)
}

// HasLinkToSpare reports whether a client may have a private link that it could do without.
func (g *Group) HasLinkToSpare() bool {
	return len(g.idle) > 0 || g.pool.loop.hasLinksToSpare() && !g.LatelyRefused()
}

// LatelyRefused reports whether the master has just refused the group a link, as it does at
// maxclients or after a change of password. The links that are open then have to do.
func (g *Group) LatelyRefused() bool { return g.pool.now().Sub(g.refusedAt) < avoidance }

// OpenPrivate starts a new link to the master for the owner.
func (g *Group) OpenPrivate(owner Owner) *Link {
	return g.pool.start(&Link{node: g.pool.route.Term.Master, group: g, owner: owner}, g.pool.loop.maxPrivateLinks())
}

// Lend gives the owner a private link: an idle one if there is any, or else a new one. forState is
// true if the owner is about to set something up on it.
func (g *Group) Lend(owner Owner, forState bool) *Link {
	if len(g.idle) == 0 {
		return g.OpenPrivate(owner)
	}
	l := g.idleLinkFor(owner.Caller())
	g.takeIdle(l)
	l.owner, l.state = owner, opening
	last := l.fencer.span
	if isClean(l) || last.caller == owner.Caller() && (!last.careless || !forState) {
		owner.SetUp(l)
	} else {
		// A surplus reply to the last owner may still be on its way.
		l.fencer.put(func(resp.Value) {
			if l.owner != nil {
				l.owner.SetUp(l)
			}
		})
	}
	return l
}

// idleLinkFor prefers a link that needs no fence: the one that the caller had last, or a clean one.
func (g *Group) idleLinkFor(caller Caller) *Link {
	const maxLooks = 64
	for _, l := range slices.Backward(g.idle[max(len(g.idle)-maxLooks, 0):]) {
		if l.fencer.span.caller == caller || isClean(l) {
			return l
		}
	}
	return g.idle[len(g.idle)-1]
}

// isClean reports whether a fence has come back since the link's last command.
func isClean(l *Link) bool { return l.fencer.span.calls == 0 && l.Idle() }

// Clean fences an idle private link ahead of time, so that its next owner need not wait for that.
func (l *Link) Clean() {
	if l.awaitsOwner() && l.fencer.span.calls > 0 {
		l.fencer.put(nil)
	}
}

// GiveBack ends the loan of a private link. It is kept for another owner if this one has left no
// state on it, and closed otherwise. The owner hears no more of it.
func (l *Link) GiveBack(stateless bool) {
	l.fencer.span.caller, l.owner = l.owner.Caller(), nil
	reusable := stateless && !l.tainted && l.state == ready && l.Idle()
	if !reusable || l.pool.idle >= maxIdleLinks {
		l.Close()
		return
	}
	l.idleSince = l.pool.now()
	l.group.idle = append(l.group.idle, l)
	l.pool.idle++
}

// Taint keeps a private link from going to another owner, who would not expect the state that it has.
func (l *Link) Taint() { l.tainted = true }

// Recheck reports whether the next reply on a private link will surely be that of the next command.
// If not, it finds out with a fence, and then calls done or closes the link. Otherwise an unfinished
// surplus frame could swallow a NOPERM, and pass for the node's consent. Unless strict is set, only
// careless commands count as a reason for doubt.
func (l *Link) Recheck(strict bool, done func()) (inStep bool) {
	span := &l.fencer.span
	if !span.careless && (!strict || span.calls == 0) {
		return true
	}
	// While the owner has a request on the link, its reply will wake the owner, who asks again.
	if !span.rechecking && !l.calls.hasRequests() {
		span.rechecking = true
		recheckWith(l, l.group.identity.fenceKind, done)
	}
	return false
}

// recheckWith lets the owner see the frames first, because pushes may come at any time.
func recheckWith(l *Link, kind fenceKind, done func()) {
	f := fence{nonce: l.pool.loop.nonce(), kind: kind}
	l.Ask(l.pool.encodeFence(f), func(answer resp.Value) {
		switch {
		case f.answeredBy(answer):
			l.fencer.span = span{caller: l.fencer.span.caller}
			done()
		case answer.IsError() && kind != sureFence:
			recheckWith(l, sureFence, done)
		default:
			l.closeWith(Misaligned)
		}
	})
}

// Rechecking reports whether Recheck's fence is out. The owner must show its client nothing of the
// link meanwhile: a forged push could have the nonce in it, which the client could then send back.
func (l *Link) Rechecking() bool { return l.fencer.span.rechecking }

// MaybeOutOfStep reports whether a private link has carried a careless command since its last fence.
func (l *Link) MaybeOutOfStep() bool { return l.fencer.span.careless }

// Regroup records that the owner has changed the link's user, database or protocol.
func (l *Link) Regroup(g *Group) { l.group = g }

// Tunnel stops framing: whatever the node sends from now on goes to the owner as it comes.
func (l *Link) Tunnel() { l.tunnelled = true }

func (l *Link) awaitsOwner() bool { return !l.idleSince.IsZero() }

func (g *Group) takeIdle(l *Link) {
	for at, other := range slices.Backward(g.idle) {
		if other == l {
			g.idle = slices.Delete(g.idle, at, at+1)
			break
		}
	}
	l.idleSince = time.Time{}
	g.pool.idle--
}

func (p *Pool) closeIdleLink() (closed bool) {
	if p.idle == 0 {
		return false
	}
	for l := range p.links {
		if l.awaitsOwner() {
			l.Close()
			return true
		}
	}
	return false
}
