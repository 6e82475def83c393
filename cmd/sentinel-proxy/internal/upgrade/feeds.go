// Package upgrade lets a process hand its work to the binary that is now on the disk. It owns the successor's
// start, both sides of the exchange, and the feeds that let a proxy follow another process's Sentinel.
package upgrade

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
	"github.com/sentinel-proxy/sentinel-proxy/proxy"
)

// Feeds stands between the proxy and its Sentinel, so that another can take that one's place.
type Feeds struct {
	mu     sync.Mutex
	source proxy.Source
	relays map[string]*relay
}

// NewFeeds must be followed by Close.
func NewFeeds(source proxy.Source) *Feeds { return &Feeds{source: source, relays: map[string]*relay{}} }

// Feed implements proxy.Source.
func (f *Feeds) Feed(name string) (topology.Feed, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	origin, ok := f.source.Feed(name)
	if !ok {
		return nil, false
	}
	// A master of that name may have been removed earlier, and its relay still be following.
	if former := f.relays[name]; former != nil {
		former.stop()
	}
	r := &relay{changed: make(chan struct{}, 1), stop: func() {}}
	f.relays[name] = r
	r.follow(origin, true)
	return r, true
}

// Follow changes the source. Each master keeps its last snapshot until the new source has found it.
func (f *Feeds) Follow(source proxy.Source) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.source = source
	for name, r := range f.relays {
		if origin, ok := source.Feed(name); ok {
			r.follow(origin, false)
		}
	}
}

// Close stops following.
func (f *Feeds) Close() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, r := range f.relays {
		r.stop()
	}
}

// relay returns nil for a master that the proxy has not asked for.
func (f *Feeds) relay(name string) *relay {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.relays[name]
}

// relay is one master's feed. It passes on the snapshots of an origin, which an upgrade replaces.
// Their Seq goes on rising from one origin to the next.
type relay struct {
	latest  atomic.Pointer[topology.Snapshot]
	changed chan struct{}
	// stop ends the following of the origin, and waits for that. Feeds.mu guards it.
	stop func()

	mu     sync.Mutex
	origin topology.Feed
	// base is added to the origin's Seq, which starts again with each origin.
	base uint64
	// settled is the last snapshot on which this proxy has settled, by the origin's number. The origin is told
	// only once a predecessor, if there is one, has settled on it too.
	settled     uint64
	predecessor *share
}

// share is a predecessor's part in a feed.
type share struct {
	changed chan struct{}
	settled uint64
}

func (r *relay) Latest() *topology.Snapshot { return r.latest.Load() }
func (r *relay) Changed() <-chan struct{}   { return r.changed }

func (r *relay) Suspect(addr string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.origin.Suspect(addr)
}

func (r *relay) Settled(seq uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if seq > r.base {
		r.settled = seq - r.base
		r.reportSettled()
	}
}

func (r *relay) reportSettled() {
	both := r.settled
	if r.predecessor != nil {
		both = min(both, r.predecessor.settled)
	}
	if both > 0 {
		r.origin.Settled(both)
	}
}

// follow changes the origin. A Sentinel that has just started says MasterUnknown, which would stop the traffic.
// Such snapshots are dropped until it has found the master, unless the relay is fresh and has no earlier one.
func (r *relay) follow(origin topology.Feed, fresh bool) {
	r.stop()
	r.mu.Lock()
	r.origin, r.settled = origin, 0
	if last := r.latest.Load(); last != nil {
		r.base = last.Seq
	}
	r.mu.Unlock()
	passing := r.pass(origin.Latest(), fresh)
	ctx, cancel := context.WithCancel(context.Background())
	var following sync.WaitGroup
	r.stop = func() { cancel(); following.Wait() }
	following.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-origin.Changed():
				passing = r.pass(origin.Latest(), passing)
			}
		}
	})
}

func (r *relay) pass(snapshot *topology.Snapshot, evenUnknown bool) (passed bool) {
	if snapshot.State == topology.MasterUnknown && !evenUnknown {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	own := *snapshot
	own.Seq += r.base
	r.latest.Store(&own)
	wait.Wake(r.changed)
	if r.predecessor != nil {
		wait.Wake(r.predecessor.changed)
	}
	return true
}
