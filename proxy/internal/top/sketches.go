package top

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

const (
	// perTick bounds, roughly, the samples and the offers to each list of peaks in one tick.
	perTick = 32
	// maxTallied is how many keys or callers a window counts at once.
	maxTallied = 1024
)

// sampler picks every command under a light load, and fewer as it grows. The gaps are random, so that
// they fall in step with no client's cycle.
type sampler struct {
	// since counts the commands after the last sample. The next is due when it reaches gap.
	since, gap uint64
	// A gap is about 2^level.
	level, taken int
}

func (s *sampler) due() bool { return s.since >= s.gap }

// take returns how many commands the sample stands for.
func (s *sampler) take() (weight uint64) {
	weight, s.since = s.since, 0
	if s.taken++; s.taken >= perTick {
		s.level, s.taken = s.level+1, 0
	}
	s.draw()
	return weight
}

func (s *sampler) draw() { s.gap = 1 + rand.Uint64N(2<<s.level-1) }

func (s *sampler) tick() {
	if s.taken < perTick/4 && s.level > 0 {
		s.level--
		s.draw()
	}
	s.taken = 0
}

// tally counts the most frequent of any number of things. When it is full it forgets the rarer half.
type tally[T traffic.Key | traffic.Caller] struct{ counts map[T]uint64 }

func (t *tally[T]) add(of T, weight uint64) {
	if len(t.counts) >= maxTallied {
		median := slices.Sorted(maps.Values(t.counts))[maxTallied/2]
		maps.DeleteFunc(t.counts, func(_ T, count uint64) bool { return count <= median })
	}
	t.count(of, weight)
}

func (t *tally[T]) count(of T, weight uint64) {
	if t.counts == nil {
		t.counts = map[T]uint64{}
	}
	t.counts[of] += weight
}

func (t *tally[T]) merge(other *tally[T]) {
	for of, weight := range other.counts {
		t.count(of, weight)
	}
}

func (t *tally[T]) highest(during time.Duration) []traffic.Rate[T] {
	rates := make([]traffic.Rate[T], 0, len(t.counts))
	for of, count := range t.counts {
		rates = append(rates, traffic.Rate[T]{Of: of, PerSecond: float64(count) / during.Seconds()})
	}
	slices.SortFunc(rates, func(a, b traffic.Rate[T]) int { return cmp.Compare(b.PerSecond, a.PerSecond) })
	return rates[:min(len(rates), Shown)]
}

// peaks keeps the highest value of each of the highest calls.
type peaks[V traffic.Bytes | time.Duration] struct {
	list []traffic.Peak[V]
	// floor is what a value must exceed.
	floor  V
	offers int
}

// wants lets a new record through even when the tick's offers are used up.
func (p *peaks[V]) wants(value V) bool {
	return value > p.floor && (p.offers < perTick || value > p.list[0].Value)
}

func (p *peaks[V]) offer(peak traffic.Peak[V]) {
	p.offers++
	switch at := slices.IndexFunc(p.list, func(known traffic.Peak[V]) bool { return known.Call == peak.Call }); {
	case at < 0:
		p.list = append(p.list, peak)
	case peak.Value > p.list[at].Value:
		p.list[at] = peak
	default:
		return
	}
	slices.SortStableFunc(p.list, func(a, b traffic.Peak[V]) int { return cmp.Compare(b.Value, a.Value) })
	if len(p.list) >= Shown {
		p.list, p.floor = p.list[:Shown], p.list[Shown-1].Value
	}
}

func (p *peaks[V]) merge(other *peaks[V]) {
	for _, peak := range other.list {
		p.offer(peak)
	}
}
