package engine

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

var everyKey = func() (keys readpool.Keys) {
	keys.AddAll()
	return keys
}()

// sharedMark is one mark on every key, shared by a loop's writes while there is no replica. No read
// is then kept from a replica by it, and marking key by key would only cost cache misses.
type sharedMark struct {
	pool   *readpool.Pool
	writes int
}

// join adds a write. It reports false while writes to a former master still share the mark.
func (m *sharedMark) join(pool *readpool.Pool) bool {
	if m.writes == 0 {
		m.pool = pool
		pool.Mark(&everyKey)
	} else if m.pool != pool {
		return false
	}
	m.writes++
	return true
}

func (m *sharedMark) leave() {
	m.writes--
	if m.writes == 0 {
		m.pool.Settle(&everyKey)
		m.pool = nil
	}
}

// writeTracker records a client's writes, so that reads avoid the replicas that lack them.
type writeTracker struct {
	client *client
	// any is true once the client has written.
	any bool
	// lastEnded is when the last write returned, under all-writes and stale-ok.
	lastEnded time.Time
	// Under all-writes, lastTicket of lastPool covers that write.
	lastTicket readpool.Ticket
	lastPool   *readpool.Pool
	sounding   sounding
	// Under stale-ok, recent is a digest of the keys that the present pipeline has written.
	recent uint64
	// unconfirmed is the lineage of the oldest write that no WAIT has confirmed, or zero.
	unconfirmed upstream.Lineage
}

// marksWrites reports whether the read mode keeps track of written keys.
func marksWrites(settings *config.Master) bool {
	return settings.Reads == config.ReadsOwnWrites || settings.Reads == config.ReadsStaleOK
}

// preloadMarks is called before the marks of a pipeline are changed. The table is too large for the processor's
// cache, and each change would wait for the memory in turn, where plain loads all wait at once.
func (t *writeTracker) preloadMarks(first *pipeline.Request) {
	const most = 32
	route := t.client.service.route
	if first.Next() == nil || !first.Writes() || len(route.Replicas) == 0 || !marksWrites(route.Settings) {
		return
	}
	for r, n := first, 0; r != nil && n < most; r, n = r.Next(), n+1 {
		route.Term.Pool.Needs(&r.Keys)
	}
}

// begin is called when a write goes to the master.
func (t *writeTracker) begin(r *pipeline.Request) {
	s, state := t.client.service, &r.Replication
	if t.unconfirmed == 0 {
		t.unconfirmed, t.any = s.route.Term.Lineage, true
	}
	if !marksWrites(s.route.Settings) {
		return
	}
	state.MarkedIn = s.route.Term.Pool
	// A call that blocks would keep the shared mark on long after a replica has come.
	state.SharesMark = len(s.route.Replicas) == 0 && s.cache == nil && r.Op == command.Plain && s.sharedMark.join(state.MarkedIn)
	if !state.SharesMark {
		state.MarkedIn.Mark(&r.Keys)
	}
}

// end is called when the write has its reply, or has lost its link.
func (t *writeTracker) end(r *pipeline.Request) {
	s, state := t.client.service, &r.Replication
	term, marked := s.route.Term, state.MarkedIn
	t.sounding.sent.Beacon = 0
	if state.SharesMark {
		s.sharedMark.leave()
	} else if marked != nil {
		marked.Settle(&r.Keys)
	}
	state.MarkedIn, state.SharesMark = nil, false
	switch s.route.Settings.Reads {
	case config.ReadsStaleOK:
		t.noteRecent(r)
		fallthrough
	case config.ReadsOwnWrites:
		if marked != term.Pool {
			// The mode or the master changed while the write was out.
			term.NoteWrite(&r.Keys)
		}
		if len(s.route.Replicas) > 0 || s.cache != nil {
			term.Written()
		}
	case config.ReadsAllWrites:
		t.lastEnded, t.lastPool, t.lastTicket = s.now(), term.Pool, term.Pool.Next()
	default:
	}
}

func (t *writeTracker) noteRecent(r *pipeline.Request) {
	s := t.client.service
	if s.now().Sub(t.lastEnded) > s.route.Settings.MaxLag {
		// Every replica in the pool has the earlier writes.
		t.recent = 0
	}
	t.lastEnded = s.now()
	t.recent |= r.Keys.Digest()
}

// beginPipeline is called when commands arrive from a client that has been sent all its replies.
func (t *writeTracker) beginPipeline() { t.recent = 0 }

// resumePipeline is for a pipeline whose start another process has run, and which may have written any key.
func (t *writeTracker) resumePipeline() {
	s := t.client.service
	if term := s.route.Term; term != nil && s.route.Settings.Reads == config.ReadsStaleOK {
		term.NoteWrite(&everyKey)
		t.recent, t.lastEnded = everyKey.Digest(), s.now()
	}
}

// mustSeeMarks reports whether a read under stale-ok may be of a key that its own pipeline has
// written, or that a client has just been told has changed.
func (t *writeTracker) mustSeeMarks(r *pipeline.Request) bool {
	s := t.client.service
	if t.recent&r.Keys.Digest() != 0 {
		return true
	}
	return s.shared.announced.Within(s.route.Settings.MaxLag, s.now()) && s.route.Open(s.now())
}

// neededBy returns the ticket that a replica must cover to serve the read.
func (t *writeTracker) neededBy(r *pipeline.Request) readpool.Ticket {
	route := t.client.service.route
	switch pool := route.Term.Pool; route.Settings.Reads {
	case config.ReadsOwnWrites:
		return pool.Needs(&r.Keys)
	case config.ReadsAllWrites:
		if r.Replication.Term != route.Term {
			takeNextTicket(r, route.Term)
		}
		if t.lastPool == pool {
			return max(r.Replication.Ticket, t.lastTicket)
		}
		return r.Replication.Ticket
	default:
		if t.mustSeeMarks(r) {
			return pool.Needs(&r.Keys)
		}
		return 0
	}
}

// takeNextTicket gives a request the ticket that covers all that the master has done so far.
func takeNextTicket(r *pipeline.Request, term *upstream.Term) {
	r.Replication.Term, r.Replication.Ticket = term, term.Pool.Next()
}

// mayHaveBeenLost reports, once, that a failover came between the client's writes and its WAIT.
func (t *writeTracker) mayHaveBeenLost() bool {
	if t.unconfirmed == 0 || t.unconfirmed == t.client.service.route.Term.Lineage {
		return false
	}
	t.confirm()
	return true
}

func (t *writeTracker) confirm() { t.unconfirmed = 0 }
