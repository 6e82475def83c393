package engine

import (
	"hash/maphash"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
)

const (
	// touchPeriod is how often a key that is in use is touched. Redis's LRU clock counts seconds.
	touchPeriod = 250 * time.Millisecond
	// touchSample is the one read in so many that is passed on regardless, so that LFU can tell hot keys
	// from warm ones. It is prime, so that a client which cycles through its keys has each one sampled.
	touchSample = 17
	// maxTouchBytes is the size at which a TOUCH is sent without waiting for the tick.
	maxTouchBytes = 8 << 10
)

var touchSeed = maphash.MakeSeed()

// toucher tells a master that evicts by LRU or LFU which keys replicas have served. Those keys would
// otherwise look idle there, and be the first to go.
type toucher struct {
	service *service
	// seen holds fingerprints of the keys that have been passed on since seenSince.
	seen      *[1 << 13]uint32
	seenSince time.Time
	reads     uint
	batches   map[*backend.Group]*touchBatch
	// denied are the users whose TOUCH the master has refused.
	denied denials
	wire   []byte
}

// touchBatch is the arguments of the next TOUCH on one group's link.
type touchBatch struct {
	keys    int
	encoded []byte
}

func newToucher(s *service) toucher {
	return toucher{service: s, batches: map[*backend.Group]*touchBatch{}, denied: denials{}}
}

// usesKeys reports whether the master would count the read as a use of its keys.
func usesKeys(c *client, r *pipeline.Request) bool {
	return r.Access == command.Read && !r.Spec.Has(command.LeavesIdle) && c.session.Setting("client|no-touch") == nil
}

// needsMaster reports whether the master must serve the read, because a TOUCH cannot stand for it.
func (t *toucher) needsMaster(c *client, r *pipeline.Request) (needed bool) {
	if !usesKeys(c, r) {
		return false
	}
	if r.Spec.MayTouchAnyKey() && t.service.reads.all%touchSample == 0 {
		return true
	}
	if !t.standsForReads(c) {
		t.forNewKeys(c, r, func([]byte) { needed = true })
	}
	return needed
}

// standsForReads reports whether the client's user may TOUCH, as far as is known.
func (t *toucher) standsForReads(c *client) bool { return !t.denied.has(c.login.identity) }

// note is called with a read that a replica or the cache has served.
func (t *toucher) note(c *client, r *pipeline.Request) {
	if !t.standsForReads(c) || !usesKeys(c, r) {
		return
	}
	group := c.login.group
	t.forNewKeys(c, r, func(key []byte) {
		batch := t.batches[group]
		if batch == nil {
			batch = &touchBatch{}
			t.batches[group] = batch
		}
		batch.keys++
		batch.encoded = resp.AppendBulk(batch.encoded, key)
		if len(batch.encoded) >= maxTouchBytes {
			t.send(group, batch)
		}
	})
}

// forNewKeys visits those of the read's keys that the master has not lately been told of.
func (t *toucher) forNewKeys(c *client, r *pipeline.Request, visit func(key []byte)) {
	if t.seen == nil {
		t.seen = new([len(t.seen)]uint32)
	}
	t.reads++
	sampled := t.reads%touchSample == 0
	r.Spec.NamedKeys(c.worker.arguments(r.Raw()), func(key []byte) {
		hash := maphash.Bytes(touchSeed, key) + uint64(c.session.Database())
		slot, fingerprint := &t.seen[hash%uint64(len(t.seen))], uint32(hash>>32)|1
		if sampled || *slot != fingerprint {
			*slot = fingerprint
			visit(key)
		}
	})
}

// send drops the batch if the master cannot take it now. The keys that matter will be read again.
func (t *toucher) send(group *backend.Group, batch *touchBatch) {
	s, keys, encoded := t.service, batch.keys, batch.encoded
	batch.keys, batch.encoded = 0, encoded[:0]
	if !s.links.MasterReachable() || s.route.Hold {
		return
	}
	l := group.PlainLink()
	if !l.Ready() || l.Congested() {
		return
	}
	if s.shared.reads.Watched() {
		l.Label(s.shared.reads.Label(""))
	}
	name := s.route.Renames.Apply([]string{"TOUCH"})[0]
	t.wire = append(resp.AppendBulk(resp.AppendHeader(t.wire[:0], resp.Array, 1+keys), name), encoded...)
	l.Ask(t.wire, func(answer resp.Value) {
		if reply.Forbids(answer) {
			t.denied[group.Identity()] = s.now()
		}
	})
}

func (t *toucher) tick() {
	now := t.service.now()
	for group, batch := range t.batches {
		if batch.keys == 0 {
			delete(t.batches, group)
		} else {
			t.send(group, batch)
		}
	}
	t.wire = nil
	t.denied.expire(now)
	if t.seen != nil && now.Sub(t.seenSince) >= touchPeriod {
		clear(t.seen[:])
		t.seenSince = now
	}
}
