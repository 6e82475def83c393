package upstream

import (
	"maps"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// maxAncestors bounds the former histories that a term remembers.
const maxAncestors = 16

// Reading is one answer of the master, in which it said that it is master.
type Reading struct {
	ticket   readpool.Ticket
	began    time.Time
	position readpool.Position
	// parent is where the node left the history that it followed before, if it did.
	parent readpool.Position
	// streams is false while the master has no backlog, and so does not count its writes.
	streams bool
	// backlogFrom is the offset after which the backlog begins.
	backlogFrom int64
	// calmSince is when the readings began that have followed each other without a long gap.
	calmSince    time.Time
	replicas     int64
	goodReplicas string
}

func parseReading(info redisconn.Info, ticket readpool.Ticket, began time.Time) *Reading {
	return &Reading{
		ticket: ticket, began: began, calmSince: began,
		position:    readpool.Position{History: info.Text("master_replid"), Offset: info.Int("master_repl_offset")},
		parent:      parentIn(info),
		streams:     info.Int("repl_backlog_active") == 1,
		backlogFrom: info.Int("repl_backlog_first_byte_offset") - 1,
		replicas:    info.Int("connected_slaves"), goodReplicas: info.Text("min_slaves_good_slaves"),
	}
}

// parentIn returns the zero value for a node that has never changed histories. Redis also takes a new
// ID, and no parent, when it makes or frees its backlog.
func parentIn(info redisconn.Info) readpool.Position {
	id := info.Text("master_replid2")
	if strings.Trim(id, "0") == "" {
		return readpool.Position{}
	}
	return readpool.Position{History: id, Offset: info.Int("second_repl_offset") - 1}
}

// continues reports whether the master still has all that it had at an earlier reading. One that was
// replaced and promoted again, unseen by this process, is the same process with other data.
func (r *Reading) continues(earlier *Reading) bool {
	before := earlier.position.History
	return r.position.History == before || r.parent.History == "" || r.parent.History == before
}

// Anchor returns the newest reading if a write that is sent now will lie beyond its offset, or else nil.
func (t *Term) Anchor() *Reading {
	if last := t.lastReading.Load(); last != nil && last.streams {
		return last
	}
	return nil
}

// inherit records how much of the former masters' histories this one has.
func (t *Term) inherit(former *Term) {
	first, last := t.lastReading.Load(), former.lastReading.Load()
	// A process that has restarted may have more from its own files than its offsets say.
	if first == nil || last == nil || first.parent.History != last.position.History || !former.hadFollower(t.Master.RunID) {
		return
	}
	// In a dual-channel sync, Valkey loads the snapshot before it takes the snapshot's offset. If its master
	// dies in between, all that shows of that is a backlog which has begun anew.
	if t.Master.Valkey && (!first.streams || first.backlogFrom >= first.parent.Offset) {
		return
	}
	t.inherited = map[string]int64{}
	if len(former.inherited) < maxAncestors {
		maps.Copy(t.inherited, former.inherited)
	}
	for history, end := range t.inherited {
		t.inherited[history] = min(end, first.parent.Offset)
	}
	t.inherited[first.parent.History] = first.parent.Offset
}

// Continues reports whether the master has nothing of the past that the given one lacked.
func (t *Term) Continues(former *Term) bool {
	if t == former {
		return true
	}
	last := former.lastReading.Load()
	if last == nil {
		return false
	}
	_, inherited := t.inherited[last.position.History]
	return inherited
}

// Inherited reports whether the master has all that a former one had done at one of its readings.
func (t *Term) Inherited(former *Term, ticket readpool.Ticket) bool {
	last := former.lastReading.Load()
	return last != nil && last.ticket >= ticket && t.inherited[last.position.History] >= max(last.position.Offset, 1)
}

func (t *Term) noteFollower(runID string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	const maxFollowers = 1024
	if len(t.followers) >= maxFollowers {
		clear(t.followers)
	}
	t.followers[runID] = true
}

func (t *Term) hadFollower(runID string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.followers[runID]
}
