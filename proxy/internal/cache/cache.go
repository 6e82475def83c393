// Package cache keeps the replies to hot reads, for one loop. It is like one more replica: an entry knows which
// of this proxy's writes it has, and when it becomes too old. It has no socket and reads no clock.
//
// No entry outlives MaxLife, and a read gets one only once it has been seen to repeat. So a scan adds
// nothing, and the order of eviction can simply be that of age.
package cache

import (
	"bytes"
	"hash/maphash"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

const (
	// MaxLife bounds an entry's age, whatever max_lag allows.
	MaxLife = time.Second
	// hotReads is how often a read must come within MaxLife. Fetching it costs a node three commands.
	hotReads = 4
	// overhead is what an entry takes beyond its command and its reply.
	overhead = 320
	// An entry may take one part in largestShare of the cache.
	largestShare = 8
)

// Key is a read, by the hash of its bytes. Clients share entries only within one Scope.
type Key[Scope comparable] struct {
	scope Scope
	hash  uint64
}

var seed = maphash.MakeSeed()

// KeyOf takes the command as its client sent it.
func KeyOf[Scope comparable](scope Scope, command []byte) Key[Scope] {
	return Key[Scope]{scope, maphash.Bytes(seed, command)}
}

// Copy is a reply and what limits its use.
type Copy struct {
	Reply []byte
	// Needs is what a replica needed to serve the read when it was fetched. Any later write raises that.
	Needs readpool.Ticket
	// Fetched is when it was asked for, and Until when it becomes too old or a key expires.
	Fetched, Until time.Time
	// Expires is true in the second case.
	Expires bool
}

// Entry is one read's place. It is there from when a fetch begins.
type Entry[Scope comparable] struct {
	key     Key[Scope]
	command []byte
	// held has no Reply until a fetch has ended.
	held Copy
	// asked is when the last fetch began, and hits counts from then.
	asked time.Time
	hits  int
	// older and newer are its neighbours by asked. Both are nil once it has been removed.
	older, newer *Entry[Scope]
}

func (e *Entry[Scope]) size() int { return overhead + len(e.command) + len(e.held.Reply) }

// Cache belongs to one loop.
type Cache[Scope comparable] struct {
	limit, size int
	entries     map[Key[Scope]]*Entry[Scope]
	// ring's newer is the oldest entry, and its older the newest.
	ring    Entry[Scope]
	repeats repeats
}

// New returns a cache of so many bytes.
func New[Scope comparable](limit int) *Cache[Scope] {
	c := &Cache[Scope]{limit: limit, entries: map[Key[Scope]]*Entry[Scope]{}}
	c.ring.older, c.ring.newer = &c.ring, &c.ring
	return c
}

// Size returns the bytes in use.
func (c *Cache[Scope]) Size() int { return c.size }

// Fits reports whether a reply is small enough.
func (c *Cache[Scope]) Fits(reply int) bool { return reply+overhead <= c.limit/largestShare }

// Find returns nil if the read has no entry. hot is then true if it has earned one.
func (c *Cache[Scope]) Find(key Key[Scope], command []byte) (e *Entry[Scope], hot bool) {
	if e = c.entries[key]; e == nil {
		return nil, c.repeats.count(key.hash) >= hotReads
	}
	if !bytes.Equal(e.command, command) {
		return nil, false
	}
	return e, false
}

// Use returns the entry's copy, or nil if that will not do for a read which needs the given ticket.
func (e *Entry[Scope]) Use(needs readpool.Ticket, now time.Time) *Copy {
	if e.held.Reply == nil || needs > e.held.Needs || !now.Before(e.held.Until) {
		return nil
	}
	e.hits++
	return &e.held
}

// Earned reports whether the entry has saved more than another fetch would cost. A key that is written as
// often as it is read thus costs one fetch in MaxLife.
func (e *Entry[Scope]) Earned() bool { return e.hits >= hotReads && e.held.Fetched.Equal(e.asked) }

// Waning reports whether the copy is near enough to its end to be fetched ahead of time.
func (c *Copy) Waning(now time.Time) bool {
	return !c.Expires && c.Until.Sub(now) < c.Until.Sub(c.Fetched)/8
}

// Begin notes that a fetch begins. It returns nil if none should.
func (c *Cache[Scope]) Begin(key Key[Scope], command []byte, now time.Time) *Entry[Scope] {
	e := c.entries[key]
	switch {
	case e == nil:
		e = &Entry[Scope]{key: key, command: bytes.Clone(command)}
		c.entries[key] = e
		c.size += e.size()
	case e.Earned() && bytes.Equal(e.command, command):
		e.unlink()
	default:
		return nil
	}
	e.asked, e.hits = now, 0
	e.older, e.newer = c.ring.older, &c.ring
	e.older.newer, c.ring.older = e, e
	c.makeRoom()
	return e
}

// Store ends the fetch that began at held.Fetched. The cache takes the reply over.
func (c *Cache[Scope]) Store(e *Entry[Scope], held Copy) {
	if e.newer != nil && e.asked.Equal(held.Fetched) && c.Fits(len(held.Reply)) {
		c.size += len(held.Reply) - len(e.held.Reply)
		e.held = held
		c.makeRoom()
	}
}

func (c *Cache[Scope]) makeRoom() {
	for c.size > c.limit {
		c.remove(c.ring.newer)
	}
}

// Tick removes what is too old.
func (c *Cache[Scope]) Tick(now time.Time) {
	c.repeats.tick(now)
	for e := c.ring.newer; e != &c.ring && now.Sub(e.asked) >= MaxLife; e = c.ring.newer {
		c.remove(e)
	}
}

// Clear also voids the fetches that are out.
func (c *Cache[Scope]) Clear() {
	for c.ring.newer != &c.ring {
		c.remove(c.ring.newer)
	}
}

func (c *Cache[Scope]) remove(e *Entry[Scope]) {
	e.unlink()
	delete(c.entries, e.key)
	c.size -= e.size()
}

func (e *Entry[Scope]) unlink() {
	e.older.newer, e.newer.older = e.newer, e.older
	e.older, e.newer = nil, nil
}
