package top

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

type get struct{ host, key string }

func (get) Name() string                     { return "get" }
func (g get) Keys(visit func(int64, []byte)) { visit(0, []byte(g.key)) }
func (g get) Caller() traffic.Caller         { return traffic.Caller{Host: g.host} }

// bench feeds one recorder, and keeps its clock.
type bench struct {
	*Recorder
	now      time.Time
	examined int
}

func newBench() *bench { return &bench{Recorder: NewRecorder(time.Unix(1, 0)), now: time.Unix(1, 0)} }

func (b *bench) note(c get, reply traffic.Bytes, took time.Duration) {
	if !b.Skips(reply, took) {
		b.examined++
		b.Record(c, reply, took)
	}
}

func (b *bench) tick() {
	b.now = b.now.Add(50 * time.Millisecond)
	b.Tick(b.now)
}

func (b *bench) top() traffic.Top {
	var summary Summary
	summary.Add(b.Recorder)
	return summary.Top(b.now)
}

func TestHotKeysStandOutOfAScan(t *testing.T) {
	const ticks, commandsPerTick = 280, 5000
	b := newBench()
	for i := range ticks * commandsPerTick {
		// Both hot keys come at a fixed stride, with which a fixed sampling would fall in step.
		switch {
		case i%4 == 0:
			b.note(get{"busy", "hot"}, 5000, 2*time.Millisecond)
		case i%16 == 1:
			b.note(get{"busy", "warm"}, 5000, 2*time.Millisecond)
		default:
			b.note(get{"scanner", fmt.Sprint(i)}, 5000, 2*time.Millisecond)
		}
		if i%commandsPerTick == commandsPerTick-1 {
			b.tick()
		}
	}
	top := b.top()
	// With over 2,000 samples, a key of this share is out by a half less than once in a billion runs.
	for i, want := range []traffic.Rate[traffic.Key]{{Of: traffic.Key{Name: "hot"}, PerSecond: 25_000}, {Of: traffic.Key{Name: "warm"}, PerSecond: 6250}} {
		if got := top.Keys[i]; got.Of != want.Of || math.Abs(got.PerSecond/want.PerSecond-1) > 0.5 {
			t.Errorf("place %d has %v, want %v", i, got, want)
		}
	}
	if len(top.Callers) != 2 || top.Callers[0].Of.Host != "scanner" {
		t.Errorf("the callers are %v", top.Callers)
	}
	if b.examined > ticks*3*perTick || len(b.current.keys.counts) > maxTallied {
		t.Errorf("it looked at %d commands, and keeps %d keys", b.examined, len(b.current.keys.counts))
	}
}

func TestALightLoadIsCountedExactlyAndThenForgotten(t *testing.T) {
	b := newBench()
	for range 40 {
		b.note(get{"a", strings.Repeat("k", 10_000)}, 10, 0)
		b.tick()
	}
	if top := b.top(); len(top.Keys) != 1 || top.Keys[0].PerSecond != 20 || len(top.Keys[0].Of.Name) > 2*maxKey || len(top.Replies)+len(top.Commands) > 0 {
		t.Errorf("got %+v", top)
	}
	for range 2 * windowLength / (50 * time.Millisecond) {
		b.tick()
	}
	if top := b.top(); len(top.Keys)+len(top.Callers) > 0 {
		t.Errorf("later it still has %+v", top)
	}
}

func TestARecordIsNeverMissed(t *testing.T) {
	b := newBench()
	for i := range 10_000 {
		b.note(get{"a", fmt.Sprint(i % 5)}, 2000, 2*time.Millisecond)
	}
	b.note(get{"b", "large"}, 1<<20, 0)
	b.note(get{"c", "slow"}, 0, time.Second)
	top := b.top()
	if len(top.Replies) != 6 || top.Replies[0].Call.Key.Name != "large" || top.Replies[0].Value != 1<<20 || top.Commands[0].Caller.Host != "c" {
		t.Errorf("got %+v", top)
	}
}
