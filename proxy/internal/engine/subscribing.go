package engine

import (
	"bytes"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/moment"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
)

// Client libraries send SUBSCRIBE and return without its confirmation. On Redis, a PUBLISH that the
// application then sends on another connection finds the subscriber. Here the subscriber must first
// get a link of its own, so whatever may publish waits for the subscriptions that arrived before it.

// pendingSubscriptions are the clients of all loops whose subscriptions have yet to reach the master.
type pendingSubscriptions struct {
	count atomic.Int64
	// stirred is when a connection or a subscription last arrived. Just after that, a subscription may
	// lie unread in another loop's socket.
	stirred moment.Atomic

	mu       sync.Mutex
	byClient map[*client]pendingSubscription
}

// briefWait bounds the wait for the rest of a client's subscriptions once its first is in place, and
// that of commands which only may publish. A client that subscribes without end must not stall others.
const briefWait = 25 * time.Millisecond

type pendingSubscription struct {
	// Nobody waits for it after until.
	arrived, until time.Time
	// keyspace is true if the subscription may be to events that plain writes publish.
	keyspace bool
}

func (p *pendingSubscriptions) add(c *client, pending pendingSubscription) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.byClient == nil {
		p.byClient = map[*client]pendingSubscription{}
	}
	if old, ok := p.byClient[c]; ok {
		pending = pendingSubscription{old.arrived, earlier(old.until, pending.until), old.keyspace || pending.keyspace}
	}
	p.byClient[c] = pending
	p.count.Store(int64(len(p.byClient)))
}

func (p *pendingSubscriptions) remove(c *client) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.byClient, c)
	p.count.Store(int64(len(p.byClient)))
}

// anyBefore reports whether one that arrived by the given time is still to be waited for.
func (p *pendingSubscriptions) anyBefore(when, now time.Time, keyspaceOnly bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, pending := range p.byClient {
		if now.Before(pending.until) && !pending.arrived.After(when) && (pending.keyspace || !keyspaceOnly) {
			return true
		}
	}
	return false
}

// subscribing is one client's part in this, as a subscriber and as a publisher.
type subscribing struct {
	client *client
	// pending is true while the client is among the pending subscriptions.
	pending bool
	// readUpTo is a time by which every loop had read all that its clients sent before readFor.
	readFor, readUpTo time.Time
}

// noteArrival is called for each subscription command as it is read.
func (b *subscribing) noteArrival(r *pipeline.Request, args [][]byte) {
	if strings.Contains(r.Spec.Name, "unsub") {
		return
	}
	pending := pendingSubscription{arrived: r.Arrived, until: r.Arrived.Add(publisherPatience)}
	for _, name := range args[1:] {
		pending.keyspace = pending.keyspace || bytes.HasPrefix(name, []byte("__key")) || bytes.HasPrefix(name, []byte("*"))
	}
	all := &b.client.service.shared.subscriptions
	b.pending = true
	all.stirred.Set(r.Arrived)
	all.add(b.client, pending)
}

// noteWaitForLink treats a blocking XREAD as a subscription to writes. From "$" it would miss an entry
// that was sent after it, but reached the master first.
func (b *subscribing) noteWaitForLink(r *pipeline.Request) {
	if c := b.client; readsNewEntries(r) && c.blocked == nil {
		b.pending = true
		c.service.shared.subscriptions.add(c, pendingSubscription{arrived: r.Arrived, until: r.Arrived.Add(briefWait), keyspace: true})
	}
}

func readsNewEntries(r *pipeline.Request) bool { return r.MayBlock() && r.Access == command.Read }

// noteConfirmed is called for each subscription command that the master has answered.
func (b *subscribing) noteConfirmed() {
	if s := b.client.service; b.pending {
		s.shared.subscriptions.add(b.client, pendingSubscription{until: s.now().Add(briefWait)})
	}
}

// review lets publishers go on once the client's subscriptions are in place, or are stuck behind
// something that would delay them on Redis too.
func (b *subscribing) review() {
	c := b.client
	if !c.queue.Blocked() && !c.paused() && c.queue.Transaction() == nil {
		for r := c.queue.Head(); r != nil; r = r.Next() {
			if (r.Op == command.Subscription || readsNewEntries(r)) && r.State() < pipeline.Withheld {
				return
			}
		}
	}
	b.withdraw()
}

func (b *subscribing) withdraw() {
	if b.pending {
		b.pending = false
		b.client.service.shared.subscriptions.remove(b.client)
		b.client.worker.engine.wakeWatchers()
	}
}

// mayDelay is a quick test of whether delays is worth asking.
func (b *subscribing) mayDelay(r *pipeline.Request) bool {
	return r.Spec.Has(command.Publishes) || b.client.service.shared.subscriptions.count.Load() > 0
}

// delays reports whether a request that may publish has to wait for earlier subscriptions.
func (b *subscribing) delays(r *pipeline.Request) bool {
	c, s := b.client, b.client.service
	all, patience := &s.shared.subscriptions, briefWait
	var mayBeUnread bool
	if r.Spec.Has(command.Publishes) {
		patience = publisherPatience
		mayBeUnread = all.stirred.Within(patience, s.now()) && b.readFor.Before(r.Arrived)
	}
	if !mayBeUnread && all.count.Load() == 0 || s.now().Sub(r.Arrived) >= patience {
		return false
	}
	c.worker.rounds.watch()
	if mayBeUnread && c.worker.rounds.allReadSince(r.Arrived) {
		b.readFor, b.readUpTo, mayBeUnread = r.Arrived, time.Now(), false
	}
	plainWrite := r.Op == command.Plain && r.Access == command.Write && r.Transaction() == nil
	if !mayBeUnread && !all.anyBefore(later(r.Arrived, b.readUpTo), s.now(), plainWrite) {
		return false
	}
	// The client's own subscriptions come behind this request, so nobody may wait for those.
	b.withdraw()
	c.waitForProgress()
	c.worker.wakeAt(s.now().Add(briefWait / 2))
	return true
}
