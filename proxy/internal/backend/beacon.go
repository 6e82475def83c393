package backend

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/proof"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// A link publishes a beacon ahead of each batch of writes, so that package proof can tell what became
// of them if their replies are lost.

const (
	// A batch ends with the turn, or at batchSize: a master that dies in the middle of a long pipeline
	// leaves only one batch in doubt. Each write counts as writeOverhead more than its bytes.
	batchSize     = 8 << 10
	writeOverhead = 64
	// acceptanceLife is how long an accepted beacon speaks for the next, if the master's rules cannot be read.
	acceptanceLife = 2 * time.Second
)

// Beaconer keeps a link's trail.
type Beaconer struct {
	link  *Link
	trail *upstream.Trail
	// last is the number of the newest beacon. Numbers go on rising from one trail to the next.
	last uint64
	// batch is how the writes since that beacon are sent, and room how many more bytes may join them.
	batch upstream.Sending
	room  int
	// published is the last batch with a beacon, which ends at publishedEnd in all that was queued on the link.
	published    upstream.Sending
	publishedEnd int64
	// sounding is the beacon that Sound has queued in this turn, or zero.
	sounding upstream.Sending
	// closableAt is a place in all that was queued on a private link at which a beacon may follow.
	closableAt int64
	// inTransactions is true once a beacon has had to go inside one. The link then prefers plain beacons:
	// a replica that the proxy does not know may lack SPUBLISH, and would drop the whole transaction.
	inTransactions bool
}

// Beacons returns what sends the link's writes.
func (l *Link) Beacons() *Beaconer { return &l.beaconer }

// SendWrite is Send for a write, or for the MULTI of a whole transaction, behind a beacon.
func (b *Beaconer) SendWrite(caller Caller, r Request, wire []byte) upstream.Sending {
	b.link.fencer.addFor(caller)
	return b.enqueueWrite(caller, r, wire)
}

// SendNextWrite is SendWrite on a shared link for the caller of the last request, within the same turn.
func (b *Beaconer) SendNextWrite(r Request, wire []byte) upstream.Sending {
	span := &b.link.fencer.span
	span.calls++
	return b.enqueueWrite(span.caller, r, wire)
}

func (b *Beaconer) enqueueWrite(caller Caller, r Request, wire []byte) upstream.Sending {
	l := b.link
	if b.room <= 0 {
		b.batch, b.room = b.WithoutBeacon(), batchSize
		if b.batch.Trail != nil && b.trail.Kind != 0 {
			b.batch.Beacon = b.publish()
			b.published, b.publishedEnd = b.batch, l.socket.queued
		}
	}
	b.room -= len(wire) + writeOverhead
	c := l.enqueue(wire)
	c.caller, c.request = caller, r
	return b.batch
}

// Sound returns a beacon that a shared link has yet to send. A replica that gets it has all that the master has
// done by now. Its number is zero if the link can send none.
func (b *Beaconer) Sound() upstream.Sending {
	l := b.link
	if b.sounding.Beacon == 0 {
		if sending := b.WithoutBeacon(); sending.Trail != nil && sending.Trail.Kind != 0 {
			sending.Beacon = b.publish()
			// Later writes begin a batch of their own, since they do not lie before it.
			b.sounding, b.published, b.publishedEnd, b.room = sending, sending, l.socket.queued, 0
			// While writes are paused it blocks the link, though no client has written.
			l.jam.watch()
		}
	}
	return b.sounding
}

// WithoutBeacon says how a write is about to be sent, where the link's state allows no beacon.
func (b *Beaconer) WithoutBeacon() upstream.Sending {
	route := b.link.pool.route
	before := route.Term.Anchor()
	if before == nil || !route.Settings.Replay {
		return upstream.Sending{}
	}
	b.renewTrail()
	return upstream.Sending{Trail: b.trail, Before: before}
}

// BehindLastBeacon is WithoutBeacon for a write that follows a beacon which has yet to be answered. A
// master that lacks that beacon lacks this write too.
func (b *Beaconer) BehindLastBeacon() upstream.Sending {
	l, sending := b.link, b.WithoutBeacon()
	if !l.Idle() && l.calls.at(0).wireEnd <= b.publishedEnd && b.published.Trail == sending.Trail && b.published.Beacon == b.last {
		return b.published
	}
	return sending
}

// QueueBeacon adds a beacon to the transaction that is open on a private link, if it can. EXEC then has
// one more result. onRefusal is called if the master will not queue it, which spoils the transaction.
func (b *Beaconer) QueueBeacon(onRefusal func()) upstream.Sending {
	l := b.link
	b.inTransactions = true
	sending := b.WithoutBeacon()
	if trail := sending.Trail; trail != nil && trail.Kind == proof.Plain && !l.pool.route.Term.MayRefuseToQueue() {
		b.last++
		sending.Beacon, sending.Enclosed = b.last, true
		l.Ask(l.pool.encodeBeacon(trail, b.last), func(answer resp.Value) {
			if answer.IsError() {
				b.noteRefusal(trail, answer)
				onRefusal()
			}
		})
	}
	return sending
}

// renewTrail begins another trail if the beacons would no longer mean what the present one's do.
func (b *Beaconer) renewTrail() {
	l := b.link
	route, user := l.pool.route, &l.group.identity.publisher
	permit := user.permitIn(route.Term, l.group.identity)
	var kind proof.Kinds
	if permit != nil {
		usable := permit.Kinds & route.Heard
		if kind = usable.Best(); b.inTransactions && usable&proof.Plain != 0 {
			kind = proof.Plain
		}
	}
	assured := kind != 0 && (permit.Vouched || user.accepted == kind && l.pool.now().Sub(user.acceptedAt) < acceptanceLife)
	mayBeKept := route.Nodes.WritableReplicas
	if t := b.trail; t == nil || t.Permit != permit || t.Kind != kind || t.Assured != assured || t.MayBeKept != mayBeKept || t.Gapped() {
		b.trail, b.room = route.Term.NewTrail(l.id, permit, kind, assured), 0
		b.trail.MayBeKept = mayBeKept
	}
}

// publish queues the trail's next beacon. It belongs to no caller, and to whichever span it falls in.
func (b *Beaconer) publish() (number uint64) {
	b.last++
	b.link.enqueue(b.link.pool.encodeBeacon(b.trail, b.last)).beacon = b.trail
	return b.last
}

// AllowClosingBeacon says that the state of a private link lets a beacon follow what was last sent.
func (b *Beaconer) AllowClosingBeacon() { b.closableAt = b.link.socket.queued }

// endTurn is called before the link is written to. Where replies are withheld, a beacon behind the
// batch can show that a new master has all of it, and its replies need not be thrown away.
func (b *Beaconer) endTurn() {
	l := b.link
	closable := l.owner == nil || b.closableAt == l.socket.queued && !l.MaybeOutOfStep()
	if b.batch.Beacon != 0 && b.batch.Trail == b.trail && closable && l.state == ready && l.pool.route.Withholds() {
		// What is sent later without a beacon of its own must not count as lying before this one.
		b.published = b.batch
		b.published.Beacon = b.publish()
		b.publishedEnd = l.socket.queued
	}
	b.batch, b.sounding, b.room = upstream.Sending{}, upstream.Sending{}, 0
}

// answered takes the reply to a beacon.
func (b *Beaconer) answered(trail *upstream.Trail, answer resp.Value) {
	l := b.link
	switch {
	case answer.IsError():
		b.noteRefusal(trail, answer)
	case answer.Kind() != resp.Integer:
		l.closeWith(Misaligned)
	case !trail.Permit.Vouched:
		user := &l.group.identity.publisher
		user.accepted, user.acceptedAt = trail.Kind, l.pool.now()
	}
}

// noteRefusal stops beacons that the master will never take. Other refusals pass.
func (b *Beaconer) noteRefusal(trail *upstream.Trail, answer resp.Value) {
	trail.NoteGap()
	if reply.Forbids(answer) {
		trail.BeaconRefused()
	}
}

// publisher is what is known of an identity's right to publish beacons.
type publisher struct {
	term   *upstream.Term
	permit *upstream.Permit
	// accepted is the kind that the master last took, at acceptedAt.
	accepted   proof.Kinds
	acceptedAt time.Time
}

// permitIn returns nil while the term's master has yet to judge the user.
func (p *publisher) permitIn(term *upstream.Term, id *Identity) *upstream.Permit {
	if p.term != term || p.permit == nil || p.permit.Withdrawn() {
		*p = publisher{term: term, permit: term.Permit(id.Credentials().Name())}
	}
	return p.permit
}

// encodeBeacon returns the command in space that the next call reuses.
func (p *Pool) encodeBeacon(trail *upstream.Trail, number uint64) []byte {
	var room [48]byte
	text := proof.Beacon{Trail: trail.ID, Number: number}.AppendText(room[:0])
	wire := resp.AppendHeader(p.ownWire[:0], resp.Array, 3)
	wire = resp.AppendBulk(wire, p.publishCommands[trail.Kind])
	wire = resp.AppendBulk(wire, p.upstream.Channel())
	p.ownWire = resp.AppendBulk(wire, text)
	return p.ownWire
}
