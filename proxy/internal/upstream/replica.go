package upstream

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// eagerProbes is how often a replica that a client waits for is asked again without a pause.
// Replication usually takes no longer than that.
const eagerProbes = 3

// watchReplica follows the process that the Sentinel names, or any at that address if it names none,
// until ctx ends.
func (t *Term) watchReplica(ctx context.Context, replica topology.Node) {
	retry := retrier{upstream: t.upstream, addr: replica.Addr}
	for {
		began := time.Now()
		err := t.watchReplicaProcess(ctx, replica)
		if time.Since(began) > lastRetry {
			retry.reset()
		}
		if wait.Sleep(ctx, retry.after(err)) != nil {
			return
		}
	}
}

// watchReplicaProcess keeps one process in the route until it fails to answer.
func (t *Term) watchReplicaProcess(ctx context.Context, replica topology.Node) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	node := newNode(ctx, t.upstream, replica.Addr, replica.RunID)
	if _, err := node.do("INFO", "replication"); err != nil {
		if errors.Is(err, errOtherProcess) {
			t.upstream.Suspect(node)
		}
		return err
	}
	node.Replica = t.Pool.Add(t.upstream.isLocal(node))
	t.upstream.updateTerm(t, func(r *Route) { r.Replicas = append(slices.Clip(r.Replicas), node) })

	watcher := replicaWatcher{term: t, node: node, users: userAudit{term: t, node: node}, profiler: profiler{node: node}}
	err := watcher.run(ctx)

	t.Pool.Remove(node.Replica)
	t.Receipts.report(node, false, false)
	t.upstream.updateTerm(t, func(r *Route) {
		r.Replicas = slices.DeleteFunc(slices.Clone(r.Replicas), func(n *Node) bool { return n == node })
		r.users = r.users.with(node, nil)
	})
	if ctx.Err() == nil {
		t.upstream.Suspect(node)
	}
	return err
}

// replicaWatcher tells the read pool how far one replica has come, and whether it may serve reads.
type replicaWatcher struct {
	term     *Term
	node     *Node
	users    userAudit
	profiler profiler

	profile    *profile
	profileDue time.Time
	// misses counts the reports in a row in which the replica was behind.
	misses int
}

func (w *replicaWatcher) run(ctx context.Context) error {
	for ctx.Err() == nil {
		read := w.term.nextReading()
		pause, err := w.probe()
		if err != nil {
			return err
		}
		if pause == 0 {
			continue
		}
		select {
		case <-read:
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	return nil
}

// probe makes one report, and returns the pause before the next.
func (w *replicaWatcher) probe() (pause time.Duration, err error) {
	t := w.term
	w.users.runIfDue()
	if err := w.refreshProfile(); err != nil {
		return 0, err
	}
	asked, next := time.Now(), t.Pool.Next()
	info, err := w.node.replication()
	if err != nil {
		return 0, err
	}
	report := replicaReport(info, asked, next)
	report.Hidden = !w.answersLikeMaster(info) || report.Hidden
	if report.Following && report.LinkUp {
		t.noteFollower(w.node.RunID)
	}
	last := t.lastReading.Load()
	t.Receipts.report(w.node, report.Following && report.LinkUp && last != nil && report.Position.History == last.position.History, report.Promotable)
	behind := t.Pool.ObserveReplica(w.node.Replica, report)
	awaited := t.awaited.Load()
	if awaited > 0 {
		t.upstream.options.Notify()
	}
	return w.pause(behind, awaited > 0 && awaited+1 >= uint64(next)), nil
}

func (w *replicaWatcher) pause(behind, awaited bool) time.Duration {
	if !behind {
		w.misses = 0
		return 2 * w.term.upstream.probeInterval()
	}
	w.misses++
	if awaited && w.misses <= eagerProbes {
		return 0
	}
	return min(time.Duration(w.misses)*time.Millisecond/2, writeReading)
}

func (w *replicaWatcher) refreshProfile() (err error) {
	if time.Now().Before(w.profileDue) {
		return nil
	}
	w.profileDue = time.Now().Add(auditInterval)
	w.profile, err = w.profiler.read()
	return err
}

// answersLikeMaster reports whether the replica's version and settings let it serve reads.
func (w *replicaWatcher) answersLikeMaster(info redisconn.Info) bool {
	master, writable := w.term.profile.Load(), info.Text("slave_read_only") == "0"
	w.term.setReplicaNeed(w.node.Addr, replicaNeed{heartbeat: w.profile.heartbeat(), writable: writable})
	if master == nil {
		return false
	}
	difference := w.profile.differenceFrom(master)
	if writable {
		difference = "it takes writes of its own (replica-read-only no)"
	}
	if difference != w.node.Difference() {
		w.node.difference.Store(&difference)
		if difference != "" {
			w.term.upstream.options.Log.Warn("a replica serves no reads", "address", w.node.Addr, "cause", difference)
		}
	}
	return difference == ""
}

// Difference says why a replica's reads may differ from the master's. It is "" if they do not.
func (n *Node) Difference() string {
	if difference := n.difference.Load(); difference != nil {
		return *difference
	}
	return ""
}

func replicaReport(info redisconn.Info, asked time.Time, next readpool.Ticket) readpool.Report {
	return readpool.Report{
		Asked:      asked,
		Next:       next,
		RoundTrip:  time.Since(asked),
		Position:   readpool.Position{History: info.Text("master_replid"), Offset: info.Int("slave_repl_offset")},
		Following:  info.Text("role") == "slave" && info.Text("master_sync_in_progress") == "0",
		LinkUp:     info.Text("master_link_status") == "up",
		Hidden:     info.Text("replica_announced") == "0",
		Promotable: info.Text("slave_priority") != "0",
	}
}
