package cache

import (
	"fmt"
	"testing"
	"time"
)

var start = time.Unix(1, 0)

// read plays a client, and a node that answers at once. It reports whether the cache served it.
func read(c *Cache[int], command string, size int, now time.Time) (hit bool) {
	key := KeyOf(0, []byte(command))
	e, hot := c.Find(key, []byte(command))
	if e != nil && e.Use(0, now) != nil {
		return true
	}
	if hot {
		c.Store(c.Begin(key, []byte(command), now), Copy{Reply: make([]byte, size), Fetched: now, Until: now.Add(MaxLife)})
	}
	return false
}

func TestAScanTakesNoRoom(t *testing.T) {
	c, hits := New[int](64<<10), 0
	const reads = 200_000
	for i := range reads {
		read(c, fmt.Sprint(i), 100, start)
		if i%100 == 0 && read(c, "hot", 100, start) {
			hits++
		}
	}
	if len(c.entries) != 1 || hits < reads/100-20 {
		t.Errorf("it has %d entries, and the hot one had %d hits", len(c.entries), hits)
	}
}

func TestItKeepsToItsSizeAndEmptiesItself(t *testing.T) {
	const limit = 64 << 10
	c := New[int](limit)
	for i := range 10_000 {
		read(c, fmt.Sprint(i/hotReads), i, start)
		if c.Size() > limit {
			t.Fatalf("it takes %d bytes", c.Size())
		}
	}
	if c.Size() < limit/2 {
		t.Errorf("it takes only %d bytes", c.Size())
	}
	if c.Tick(start.Add(MaxLife)); c.Size() != 0 || len(c.entries) != 0 {
		t.Errorf("later it has %d entries of %d bytes", len(c.entries), c.Size())
	}
}

func TestAFetchFromBeforeAClearIsVoid(t *testing.T) {
	c, command := New[int](1<<20), []byte("get")
	key := KeyOf(0, command)
	early := c.Begin(key, command, start)
	c.Clear()
	c.Begin(key, command, start)
	c.Store(early, Copy{Reply: command, Fetched: start, Until: start.Add(MaxLife)})
	if read(c, "get", 0, start) {
		t.Error("it was served")
	}
}

func TestAnEntryThatSavesNothingIsNotFetchedAgain(t *testing.T) {
	c, command := New[int](1<<20), []byte("get")
	for range hotReads {
		read(c, "get", 1, start)
	}
	key := KeyOf(0, command)
	if e, _ := c.Find(key, command); e.Use(1, start) != nil || c.Begin(key, command, start) != nil {
		t.Error("after a write it was served, or fetched")
	}
	if e, _ := c.Find(KeyOf(1, command), command); e != nil {
		t.Error("another scope has it")
	}
}
