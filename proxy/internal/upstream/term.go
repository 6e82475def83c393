package upstream

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

const (
	// A node that cannot be reached is tried again after these, doubling in between.
	firstRetry = 2 * time.Millisecond
	lastRetry  = 100 * time.Millisecond

	// idleReading is the longest time between readings of the master's offset.
	idleReading = 100 * time.Millisecond
	// Writes bring a reading forward, but in the long run to one per writeReading: each costs every
	// node an INFO. A burst of writeBurst lets a lone write be seen to replicate at once.
	writeReading = 20 * time.Millisecond
	writeBurst   = 8
)

// Lineage is shared by successive masters between which no write can have been lost.
type Lineage uint64

// Term is the time during which one server process is the master.
type Term struct {
	Master  *Node
	Pool    *readpool.Pool
	Lineage Lineage

	upstream *Upstream
	ctx      context.Context
	end      context.CancelFunc
	// watchers belongs to the follower.
	watchers map[string]context.CancelFunc

	urged, written chan struct{}
	// writtenFor is the last ticket for which written was signalled, and awaited the last that a
	// client waits for.
	writtenFor, awaited atomic.Uint64

	// history is the master's replication ID at the last reading. broken is set for good once the
	// master turns out to have followed another in between.
	history string
	broken  atomic.Bool

	mu sync.Mutex
	// read is closed and replaced after each reading of the master.
	read chan struct{}
}

func newTerm(ctx context.Context, u *Upstream, master topology.Node) *Term {
	t := &Term{
		Pool: readpool.New(readpool.Options{}), Lineage: 1, upstream: u, watchers: map[string]context.CancelFunc{},
		urged: make(chan struct{}, 1), written: make(chan struct{}, 1), read: make(chan struct{}),
	}
	t.ctx, t.end = context.WithCancel(ctx)
	t.Master = newNode(t.ctx, u, master.Addr, master.RunID)
	return t
}

func (t *Term) isOf(snapshot *topology.Snapshot) bool {
	return t.Master.Addr == snapshot.Master.Addr && t.Master.RunID == snapshot.Master.RunID && !t.broken.Load()
}

// Await asks for the replicas' progress on a ticket to be found out as fast as can be.
func (t *Term) Await(ticket readpool.Ticket) {
	if uint64(ticket) > t.awaited.Load() {
		t.awaited.Store(uint64(ticket))
		signal(t.urged)
	}
}

// Written asks for a reading soon, so that the keys of a write return to the replicas.
func (t *Term) Written() {
	if next := uint64(t.Pool.Next()); next != t.writtenFor.Load() {
		t.writtenFor.Store(next)
		signal(t.written)
	}
}

// admit waits until the master is the process that the Sentinel means, says so itself, and has
// been given what applications set up on its predecessors.
func (t *Term) admit() bool {
	for retry := firstRetry; ; retry = min(2*retry, lastRetry) {
		if t.readMaster() == nil {
			t.upstream.Carried.restore(t.Master)
			// A failover does not wait for this, as the last master's table will do meanwhile.
			if t.upstream.RefreshCommands(); t.upstream.Route().Term == nil {
				t.auditCommands()
			}
			return true
		}
		t.upstream.Suspect(t.Master)
		if !sleep(t.ctx, retry) {
			return false
		}
	}
}

func (t *Term) readMaster() error {
	began := time.Now()
	ticket := t.Pool.BeginReading(began)
	info, err := t.Master.replication()
	if err != nil {
		return err
	}
	if !t.continuesIn(info) {
		t.broken.Store(true)
		signal(t.upstream.reconfigured)
		return errOtherHistory
	}
	position := readpool.Position{History: info.Text("master_replid"), Offset: info.Int("master_repl_offset")}
	t.Pool.ObserveMaster(ticket, began, position)
	t.mu.Lock()
	defer t.mu.Unlock()
	close(t.read)
	t.read = make(chan struct{})
	return nil
}

// continuesIn reports whether the master still has all that it had at the last reading. One that was
// replaced and promoted again, unseen by this process, is the same process with other data.
func (t *Term) continuesIn(info redisconn.Info) bool {
	id, parent := info.Text("master_replid"), info.Text("master_replid2")
	// Without a promotion, Redis takes a new ID and no parent when it makes or frees its backlog.
	promoted := strings.Trim(parent, "0") != ""
	if t.history != "" && id != t.history && promoted && parent != t.history || t.broken.Load() {
		return false
	}
	t.history = id
	return true
}

func (t *Term) nextReading() <-chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.read
}

func (t *Term) watchMaster() {
	var budget time.Time
	for retry := firstRetry; t.ctx.Err() == nil; {
		err := t.readMaster()
		demoted := errors.Is(err, errNotMaster) || errors.Is(err, errOtherProcess) || errors.Is(err, errOtherHistory)
		if (err == nil || demoted) && demoted != t.upstream.Route().Demoted {
			t.upstream.updateTerm(t, func(r *Route) { r.Demoted = demoted })
		}
		if err == nil {
			retry, budget = firstRetry, t.rest(budget)
			continue
		}
		t.upstream.Suspect(t.Master)
		sleep(t.ctx, retry)
		retry = min(2*retry, lastRetry)
	}
}

// rest waits until the next reading is due. budget is the time up to which readings on behalf of
// writes have been paid for, and it returns the new one.
func (t *Term) rest(budget time.Time) time.Time {
	timer := time.NewTimer(t.upstream.probeInterval())
	defer timer.Stop()
	for written := t.written; ; written = nil {
		select {
		case <-written:
			now := time.Now()
			if floor := now.Add(-writeBurst * writeReading); budget.Before(floor) {
				budget = floor
			}
			budget = budget.Add(writeReading)
			timer.Reset(min(budget.Sub(now), t.upstream.probeInterval()))
			continue
		case <-t.urged:
		case <-timer.C:
		case <-t.ctx.Done():
		}
		return budget
	}
}

// probeInterval leaves a replica several chances to show that it is within max_lag.
func (u *Upstream) probeInterval() time.Duration {
	const probesPerLag = 5
	return max(min(idleReading, u.Route().Settings.MaxLag/probesPerLag), time.Millisecond)
}

// sleep reports false if ctx ended first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
