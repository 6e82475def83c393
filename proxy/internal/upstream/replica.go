package upstream

import (
	"context"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// eagerProbes is how often a replica that a client waits for is asked again without a pause.
// Replication usually takes no longer than that.
const eagerProbes = 3

// watchReplica follows whichever process answers at addr, until ctx ends.
func (t *Term) watchReplica(ctx context.Context, addr string) {
	for retry := firstRetry; ; retry = min(2*retry, lastRetry) {
		began := time.Now()
		t.watchReplicaProcess(ctx, addr)
		if time.Since(began) > lastRetry {
			retry = firstRetry
		}
		if !sleep(ctx, retry) {
			return
		}
	}
}

// watchReplicaProcess keeps one process in the route until it fails to answer.
func (t *Term) watchReplicaProcess(ctx context.Context, addr string) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	node := newNode(ctx, t.upstream, addr, "")
	if _, err := node.do("INFO", "replication"); err != nil {
		return
	}
	node.Replica = t.Pool.Add(t.upstream.isLocal(node))
	t.upstream.updateTerm(t, func(r *Route) { r.Replicas = append(slices.Clip(r.Replicas), node) })

	t.probeReplica(ctx, node)

	t.Pool.Remove(node.Replica)
	t.upstream.updateTerm(t, func(r *Route) {
		r.Replicas = slices.DeleteFunc(slices.Clone(r.Replicas), func(n *Node) bool { return n == node })
		r.users = r.users.with(node, nil)
	})
	if ctx.Err() == nil {
		t.upstream.Suspect(node)
	}
}

func (t *Term) probeReplica(ctx context.Context, node *Node) {
	audit := userAudit{term: t, node: node}
	for misses := 0; ctx.Err() == nil; {
		audit.runIfDue()
		read := t.nextReading()
		asked, next := time.Now(), t.Pool.Next()
		info, err := node.replication()
		if err != nil {
			return
		}
		behind := t.Pool.ObserveReplica(node.Replica, replicaReport(info, asked, next))
		awaited := t.awaited.Load()+1 >= uint64(next) && t.awaited.Load() > 0
		if t.awaited.Load() > 0 {
			t.upstream.options.Notify()
		}
		pause := 2 * t.upstream.probeInterval()
		if misses++; !behind {
			misses = 0
		} else if awaited && misses <= eagerProbes {
			continue
		} else {
			pause = min(time.Duration(misses)*time.Millisecond/2, writeReading)
		}
		select {
		case <-read:
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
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
