package engine

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/cache"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// maxCachedCommand also bounds the keys that a fetch has to ask about.
const maxCachedCommand = 1 << 10

// readCache answers one service's hot reads. An entry belongs to a group, and so to one user, database and protocol.
type readCache struct {
	*cache.Cache[*backend.Group]
	// route is the one under which the entries were fetched.
	route *upstream.Route
	// denied are the users whom a node has refused a question about expiry.
	denied denials
}

// cacheFor returns the cache to use from a new route on, given the present one. Either may be nil.
func cacheFor(present *readCache, route *upstream.Route, loops int) *readCache {
	settings := route.Settings
	// The other modes promise the writes of other proxies too, which no mark tells of.
	if settings.Cache == 0 || !marksWrites(settings) {
		return nil
	}
	if present == nil || present.route.Settings != settings {
		return &readCache{cache.New[*backend.Group](int(settings.Cache) / loops), route, denials{}}
	}
	if route.Term != present.route.Term || !route.SameUsers(present.route) {
		present.Clear()
	}
	present.route = route
	return present
}

func (rc *readCache) tick(now time.Time) {
	rc.Tick(now)
	rc.denied.expire(now)
}

// mayBeCached reports whether the request is a read whose reply depends only on its bytes, its group and its keys.
func mayBeCached(c *client, r *pipeline.Request) bool {
	return r.Spec.Has(command.Cacheable) && r.Access == command.Read && r.Routine() && !r.Interpreted && len(r.Raw()) <= maxCachedCommand &&
		c.login.accepted() && !c.session.Pinned() && !c.session.ModifiesNext() && c.queue.Transaction() == nil && c.dispatcher.wholeLink == nil
}

// answer reports whether it has given the request its reply.
func (rc *readCache) answer(c *client, r *pipeline.Request) bool {
	if !mayBeCached(c, r) {
		return false
	}
	s := c.service
	entry, hot := rc.Find(cache.KeyOf(c.login.group, r.Raw()), r.Raw())
	if entry == nil {
		r.Hot = hot
		return false
	}
	if c.mustWaitForReplies(r) || !s.route.Leased(s.now()) || s.route.Nodes.Evicts && !s.toucher.standsForReads(c) {
		return false
	}
	held := entry.Use(s.route.Term.Pool.Needs(&r.Keys), s.now())
	// The loop's own time is that of the start of its turn.
	if held == nil || held.Expires && !time.Now().Before(held.Until) {
		r.Hot = entry.Earned()
		return false
	}
	// A fetch or a TOUCH may go on the routine's links, which then have another's command last.
	c.dispatcher.routine = routine{}
	if entry.Earned() && held.Waning(s.now()) {
		rc.fetch(c, r)
	}
	noteHit(c, r)
	c.complete(r, held.Reply)
	return true
}

// noteHit does what a replica's serving the read would.
func noteHit(c *client, r *pipeline.Request) {
	s := c.service
	r.Interpreted, c.peer.lastCommand = true, r.Spec
	s.counters.CacheHits++
	if s.route.Nodes.Evicts {
		s.toucher.note(c, r)
	}
	if s.shared.reads.Watched() {
		showRead(c, r)
	}
}

// noteReply takes the size of a node's reply to a hot read. That tells whether it is worth fetching.
func (rc *readCache) noteReply(c *client, r *pipeline.Request, size int) {
	if size < backend.LargeReply && rc.Fits(size) && !c.closing {
		rc.fetch(c, r)
	}
}
