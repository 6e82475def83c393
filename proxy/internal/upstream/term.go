package upstream

import (
	"context"
	"errors"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

const (
	// A node that cannot be reached is tried again after these, doubling in between.
	firstRetry = 2 * time.Millisecond
	lastRetry  = 100 * time.Millisecond

	// QuietTime is how long a master may owe an answer before it is sent no more writes.
	QuietTime = 100 * time.Millisecond
)

// Lineage is shared by successive masters between which no write can have been lost.
type Lineage uint64

// Term is the time during which one server process is the master.
type Term struct {
	Master   *Node
	Pool     *readpool.Pool
	Lineage  Lineage
	Receipts Receipts
	pacer

	upstream *Upstream
	ctx      context.Context
	end      context.CancelFunc
	// watchers belongs to the follower.
	watchers map[topology.Node]context.CancelFunc

	// broken is set for good once the master turns out to have followed another between two readings.
	broken atomic.Bool
	// inherited says up to which offset the master has the histories of former ones.
	inherited map[string]int64

	// promoted is when this master replaced another. It is zero for the first.
	promoted time.Time
	// askedAt is when the master was asked for a reading that it still owes, or nil.
	askedAt     atomic.Pointer[time.Time]
	lastReading atomic.Pointer[Reading]
	// saidBusy is true if the master has answered BUSY since then.
	saidBusy atomic.Bool
	// replicasNeeded is min-replicas-to-write while the master has fewer, and zero otherwise.
	replicasNeeded atomic.Int64

	// profile is the master's, as profiler last found it. It is nil until then.
	profile   atomic.Pointer[profile]
	profiler  profiler
	functions functions
	permits   permits

	mu sync.Mutex
	// read is closed and replaced after each reading of the master.
	read  chan struct{}
	needs map[string]replicaNeed
	// followers has the run IDs of the replicas that were seen to follow this master.
	followers map[string]bool
}

func newTerm(ctx context.Context, u *Upstream, master topology.Node) *Term {
	t := &Term{
		Pool: readpool.New(readpool.Options{}), Lineage: 1, upstream: u, watchers: map[topology.Node]context.CancelFunc{},
		read: make(chan struct{}), needs: map[string]replicaNeed{}, followers: map[string]bool{},
	}
	t.permits = permits{term: t, wanted: make(chan struct{}, 1), byUser: map[string]*Permit{}}
	t.pool, t.urged, t.written = t.Pool, make(chan struct{}, 1), make(chan struct{}, 1)
	t.Receipts.term, t.Receipts.acknowledged = t, lastSeries{}
	t.ctx, t.end = context.WithCancel(ctx)
	t.Master = newNode(t.ctx, u, master.Addr, master.RunID)
	t.Master.vouchedFor, t.profiler.node = master.RunID != "", t.Master
	return t
}

func (t *Term) isOf(snapshot *topology.Snapshot) bool {
	return t.Master.Addr == snapshot.Master.Addr && t.Master.RunID == snapshot.Master.RunID && !t.broken.Load()
}

// Context ends with the term.
func (t *Term) Context() context.Context { return t.ctx }

// Confirmed returns the newest reading at which the node still was master, and when that began.
func (t *Term) Confirmed() (readpool.Ticket, time.Time) {
	if last := t.lastReading.Load(); last != nil {
		return last.ticket, last.began
	}
	return 0, time.Time{}
}

// NoteWrite keeps reads of the keys off the replicas until those have all that the master has done by now.
func (t *Term) NoteWrite(keys *readpool.Keys) {
	t.Pool.Mark(keys)
	t.Pool.Settle(keys)
}

// Silence returns for how long the master has owed a reading.
func (t *Term) Silence(now time.Time) time.Duration {
	if asked := t.askedAt.Load(); asked != nil {
		return now.Sub(*asked)
	}
	return 0
}

// HasReplicas reports whether any replica was connected to the master at the last reading.
func (t *Term) HasReplicas() bool {
	last := t.lastReading.Load()
	return last != nil && last.replicas > 0
}

// ShortOfReplicas reports whether the master had fewer than its min-replicas-to-write at the last reading.
func (t *Term) ShortOfReplicas() bool { return t.replicasNeeded.Load() > 0 }

// verify waits until the master is the process that the Sentinel means, says so itself, and has
// been given what applications set up on its predecessors.
func (t *Term) verify() bool {
	retry := retrier{upstream: t.upstream, addr: t.Master.Addr}
	for {
		err := t.readMaster()
		if err == nil || errors.Is(err, errOnlyWitnessed) {
			t.prepare()
			return true
		}
		t.upstream.Suspect(t.Master)
		pause := retry.after(err)
		if pause == refusedRetry {
			// The refusal has lasted, so clients are told of it instead of being held.
			t.upstream.update(func(r *Route) {
				if t.ctx.Err() == nil {
					r.Refusal = refusalIn(err)
				}
			})
		}
		if wait.Sleep(t.ctx, pause) != nil {
			return false
		}
	}
}

func (t *Term) prepare() {
	t.upstream.Carried.restore(t.Master)
	if found, err := t.profiler.read(); err == nil {
		t.profile.Store(found)
		t.countReplicas()
	}
	t.upstream.RefreshCommands()
	// A failover does not wait for the command table, because the last master's will do meanwhile.
	if t.upstream.Route().Term == nil {
		t.auditCommands()
	}
}

func (t *Term) readMaster() error {
	began := time.Now()
	ticket := t.Pool.BeginReading(began)
	t.askedAt.CompareAndSwap(nil, &began)
	info, err := t.Master.replication()
	if timeout, ok := errors.AsType[net.Error](err); !ok || !timeout.Timeout() {
		t.askedAt.Store(nil)
	}
	if t.Master.Busy.Load() {
		t.saidBusy.Store(true)
	}
	if err != nil {
		return err
	}
	last, next := t.lastReading.Load(), parseReading(info, ticket, began)
	if t.broken.Load() || last != nil && !next.continues(last) {
		t.broken.Store(true)
		wait.Wake(t.upstream.reconfigured)
		return errOtherHistory
	}
	wasBusy := t.saidBusy.Load()
	if last != nil && !wasBusy && time.Since(last.began) < t.profile.Load().longestCalmGap() {
		next.calmSince = last.calmSince
	}
	t.Pool.ObserveMaster(ticket, began, next.position)
	t.lastReading.Store(next)
	t.saidBusy.Store(false)
	t.countReplicas()
	if t.upstream.Route().Nodes.WritableReplicas || time.Since(began) > QuietTime {
		t.upstream.options.Notify()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	close(t.read)
	t.read = make(chan struct{})
	return nil
}

// countReplicas notes whether the master is short of the replicas that min-replicas-to-write asks for.
func (t *Term) countReplicas() {
	last, master := t.lastReading.Load(), t.profile.Load()
	if last == nil {
		return
	}
	// INFO shows the number of good replicas only if the setting is in force.
	good, err := strconv.Atoi(last.goodReplicas)
	needed := 1
	if master != nil {
		needed = max(master.number("min-replicas-to-write"), 1)
	}
	if err != nil || good >= needed {
		needed = 0
	}
	t.replicasNeeded.Store(int64(needed))
}

func (t *Term) nextReading() <-chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.read
}

func (t *Term) watchMaster() {
	retry := retrier{upstream: t.upstream, addr: t.Master.Addr}
	for t.ctx.Err() == nil {
		err := t.readMaster()
		demoted := errors.Is(err, errNotMaster) || errors.Is(err, errOtherProcess) || errors.Is(err, errOtherHistory)
		if (err == nil || demoted) && demoted != t.upstream.Route().Demoted {
			t.upstream.updateTerm(t, func(r *Route) { r.Demoted = demoted })
		}
		if err == nil {
			retry.reset()
			t.rest(t.ctx, t.upstream.probeInterval())
			continue
		}
		t.upstream.Suspect(t.Master)
		_ = wait.Sleep(t.ctx, retry.after(err))
	}
}
