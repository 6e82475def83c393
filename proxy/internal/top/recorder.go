// Package top finds the hottest keys, the largest replies, the busiest clients and the slowest commands.
// It owns bounded sketches of them, one set for each loop, and reads no clock. Whatever the load, it looks
// closely at only so many commands in each tick.
package top

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

const (
	// Shown is the length of each list.
	Shown = 10
	// A report covers the present window and the one before.
	windowLength = 15 * time.Second
	// maxKey bounds the bytes that are kept of a key.
	maxKey = 200

	// Smaller replies and faster commands are of no interest.
	leastReply    = 1 << 10
	leastDuration = time.Millisecond
)

// Command is one that has been answered. Its methods are called only if the command is of interest.
type Command interface {
	Name() string
	// Keys passes each key that it names to visit.
	Keys(visit func(database int64, key []byte))
	Caller() traffic.Caller
}

type window struct {
	began    time.Time
	keys     tally[traffic.Key]
	callers  tally[traffic.Caller]
	replies  peaks[traffic.Bytes]
	commands peaks[time.Duration]
}

func newWindow(now time.Time) window {
	w := window{began: now}
	w.replies.floor, w.commands.floor = leastReply-1, leastDuration-1
	return w
}

// Recorder belongs to one loop.
type Recorder struct {
	sampler           sampler
	current, previous window
}

// NewRecorder returns one whose first window begins now.
func NewRecorder(now time.Time) *Recorder {
	return &Recorder{current: newWindow(now), previous: newWindow(now)}
}

// Skips counts a command, and reports whether that is all there is to do. If not, Record must follow.
// took is zero for a command whose time says nothing of its cost.
func (r *Recorder) Skips(reply traffic.Bytes, took time.Duration) bool {
	r.sampler.since++
	return !r.sampler.due() && !r.current.replies.wants(reply) && !r.current.commands.wants(took)
}

// Record takes a command that Skips did not.
func (r *Recorder) Record(c Command, reply traffic.Bytes, took time.Duration) {
	w := &r.current
	if r.sampler.due() {
		w.sample(c, r.sampler.take())
	}
	if w.replies.wants(reply) {
		w.replies.offer(traffic.Peak[traffic.Bytes]{Call: callOf(c), Caller: c.Caller(), Value: reply})
	}
	if w.commands.wants(took) {
		w.commands.offer(traffic.Peak[time.Duration]{Call: callOf(c), Caller: c.Caller(), Value: took})
	}
}

// sample counts a command that stands for so many.
func (w *window) sample(c Command, weight uint64) {
	const maxKeys = 64
	w.callers.add(c.Caller(), weight)
	keys := 0
	c.Keys(func(database int64, key []byte) {
		if keys++; keys <= maxKeys {
			w.keys.add(keyOf(database, key), weight)
		}
	})
}

func callOf(c Command) traffic.Call {
	call := traffic.Call{Command: c.Name()}
	c.Keys(func(database int64, key []byte) {
		if !call.HasKey {
			call.Key, call.HasKey = keyOf(database, key), true
		}
	})
	return call
}

func keyOf(database int64, key []byte) traffic.Key {
	if len(key) > maxKey {
		return traffic.Key{Database: database, Name: string(key[:maxKey]) + "…"}
	}
	return traffic.Key{Database: database, Name: string(key)}
}

// Tick must be called some twenty times a second.
func (r *Recorder) Tick(now time.Time) {
	r.sampler.tick()
	r.current.replies.offers, r.current.commands.offers = 0, 0
	if now.Sub(r.current.began) >= windowLength {
		r.previous, r.current = r.current, newWindow(now)
	}
}

// Summary merges the recorders of several loops. The zero value is empty.
type Summary struct{ all window }

// Add leaves the recorder as it is.
func (s *Summary) Add(r *Recorder) {
	if s.all.began.IsZero() || r.previous.began.Before(s.all.began) {
		s.all.began = r.previous.began
	}
	for _, w := range []*window{&r.previous, &r.current} {
		s.all.keys.merge(&w.keys)
		s.all.callers.merge(&w.callers)
		s.all.replies.merge(&w.replies)
		s.all.commands.merge(&w.commands)
	}
}

// Top returns the lists.
func (s *Summary) Top(now time.Time) traffic.Top {
	w := &s.all
	if w.began.IsZero() {
		return traffic.Top{}
	}
	length := max(now.Sub(w.began), time.Second)
	return traffic.Top{
		Window: length, Keys: w.keys.highest(length), Callers: w.callers.highest(length), Replies: w.replies.list, Commands: w.commands.list,
	}
}
