package upstream

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// follower turns snapshots into terms. It belongs to Upstream.Run.
type follower struct {
	upstream   *Upstream
	goroutines sync.WaitGroup
	// serving stays in the route until candidate has been verified, so that its replicas serve on.
	serving, candidate *Term
	verified           chan *Term
}

func (f *follower) follow(ctx context.Context, snapshot *topology.Snapshot, verified *Term) {
	if f.candidate != nil && !f.candidate.isOf(snapshot) {
		f.candidate.end()
		f.candidate = nil
	}
	former := f.serving
	if verified != nil && verified == f.candidate {
		f.serving, f.candidate = verified, nil
		if former != nil && snapshot.HandedOverFrom == former.Master.RunID && !former.broken.Load() {
			verified.Lineage = former.Lineage
		} else if former != nil {
			verified.Lineage = former.Lineage + 1
		}
		if former != nil {
			verified.promoted = time.Now()
			verified.inherit(former)
		}
	}
	current := f.serving != nil && f.serving.isOf(snapshot)
	f.publish(snapshot, current)
	f.listen(ctx, snapshot.Replicas)
	if !current && f.candidate == nil && snapshot.State == topology.MasterUp {
		f.nominate(ctx, snapshot)
	}
	if f.serving != former {
		f.begin(former)
	}
	if current {
		f.serving.Pool.Configure(f.upstream.poolOptions(f.serving))
		f.watchReplicas(snapshot.Replicas)
	}
}

func (f *follower) nominate(ctx context.Context, snapshot *topology.Snapshot) {
	term := newTerm(ctx, f.upstream, snapshot.Master)
	f.candidate = term
	f.goroutines.Go(func() {
		if term.verify() {
			select {
			case f.verified <- term:
			case <-term.ctx.Done():
			}
		}
	})
}

func (f *follower) publish(snapshot *topology.Snapshot, current bool) {
	f.upstream.update(func(r *Route) {
		if r.Term != f.serving {
			r.Term, r.Replicas, r.Demoted, r.users.byNode = f.serving, nil, false, nil
			r.Nodes = f.serving.nodeSettings()
		}
		if f.candidate == nil {
			r.Refusal = refusalOf(snapshot)
		}
		if !maps.Equal(r.Renames, snapshot.RenamedCommands) {
			r.setCommands(r.described, snapshot.RenamedCommands)
		}
		r.Standbys = 0
		for _, replica := range snapshot.Replicas {
			if !replica.Down {
				r.Standbys++
			}
		}
		r.Current, r.Up = current, current && snapshot.State == topology.MasterUp
		r.Seq, r.Hold, r.Lease = snapshot.Seq, snapshot.Hold, snapshot.Lease
		if snapshot.DownAfter > 0 {
			r.DownAfter = snapshot.DownAfter
		}
	})
}

func (f *follower) begin(former *Term) {
	if former != nil {
		former.end()
	}
	f.upstream.options.Log.Info("routing to master", "address", f.serving.Master.Addr)
	f.goroutines.Go(f.serving.watchMaster)
	f.goroutines.Go(f.serving.auditMaster)
	f.goroutines.Go(f.serving.permits.run)
}

func (f *follower) listen(ctx context.Context, replicas []topology.Node) {
	if !f.upstream.Route().Settings.Replay {
		replicas = nil
	}
	f.upstream.listeners.follow(ctx, replicas, &f.goroutines)
}

// watchReplicas starts and stops watchers until they match the replicas that are not down.
func (f *follower) watchReplicas(replicas []topology.Node) {
	term := f.serving
	for replica, stop := range term.watchers {
		if !slices.Contains(replicas, replica) {
			stop()
			delete(term.watchers, replica)
		}
	}
	for _, replica := range replicas {
		if !replica.Down && term.watchers[replica] == nil {
			ctx, stop := context.WithCancel(term.ctx)
			term.watchers[replica] = stop
			f.goroutines.Go(func() { term.watchReplica(ctx, replica) })
		}
	}
}

// refusalOf returns the reply for clients while the Sentinel cannot even learn who the master is.
func refusalOf(snapshot *topology.Snapshot) resp.Value {
	words := reply.Error(snapshot.Refusal)
	switch {
	case snapshot.Master.RunID != "" || snapshot.State == topology.MasterUp:
		return nil
	case reply.RefusesUser(words):
		return reply.OwnLoginRefused
	case reply.TurnsAway(words):
		return words
	default:
		return nil
	}
}

func (u *Upstream) poolOptions(term *Term) readpool.Options {
	route := u.Route()
	return readpool.Options{
		MaxLag:        route.Settings.MaxLag,
		Grace:         route.HoldTimeout(),
		Acks:          route.Settings.WriteAcks,
		IncludeMaster: route.Settings.ReadFromMaster,
		MasterIsLocal: u.isLocal(term.Master),
	}
}
