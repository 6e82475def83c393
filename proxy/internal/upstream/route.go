package upstream

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/proof"
)

// holdMargin is what the default hold_timeout allows for a failover, beyond its detection.
const holdMargin = 10 * time.Second

// Route is all that an event loop needs to know to send a command. It is never changed once
// published.
type Route struct {
	Settings *config.Master
	// Commands knows the commands by the names that the nodes use, and described by their usual ones.
	Commands, described *command.Table
	Renames             command.Renames

	// Term is that of the last master that was verified, or nil before the first.
	Term *Term
	// Replicas are those that answer, whether or not they are in the pool.
	Replicas []*Node
	// Heard are the kinds of beacon for which the proxy listens on the replicas.
	Heard proof.Kinds
	// Standbys is how many replicas the Sentinel finds well.
	Standbys int
	// Current is true while the Sentinel names the term's master. Up is true if it also finds it well.
	Current, Up bool
	// Demoted is true while the term's master says that it is none.
	Demoted bool
	// Refusal is set while the elected master keeps turning the proxy away, before it has a term.
	Refusal resp.Value

	// Seq, Hold, Lease and DownAfter are those of the Sentinel's snapshot.
	Seq       uint64
	Hold      bool
	Lease     time.Time
	DownAfter time.Duration

	Nodes NodeSettings
	users users
}

// NodeSettings are those of the nodes' own settings that bear on routing.
type NodeSettings struct {
	// Evicts is true if the master evicts keys by when or how often they were used.
	Evicts bool
	// LimitsReplies is true if the master closes a connection whose replies take too much memory.
	LimitsReplies bool
	// WritableReplicas is true if the master would go on taking writes after its demotion.
	WritableReplicas bool
	// SyncsEveryWrite is true if a write is on the master's disk before it is answered.
	SyncsEveryWrite bool
	// Heartbeat is how often an idle link must speak to outlast every node's idle timeout, or zero.
	Heartbeat time.Duration
}

func (r *Route) setCommands(described *command.Table, renames command.Renames) {
	r.described, r.Renames, r.Commands = described, renames, described.Renamed(renames)
}

// AwaitsReplicas reports whether a new master refuses writes only because the replicas that
// min-replicas-to-write asks for have yet to follow it.
func (r *Route) AwaitsReplicas(now time.Time) bool {
	return r.Term.ShortOfReplicas() && r.ExpectsReplicas(now)
}

// ExpectsReplicas reports whether the master has replaced another so lately that its replicas may not
// have found it yet, and there are enough of them. The time leaves half of hold_timeout for the failover.
func (r *Route) ExpectsReplicas(now time.Time) bool {
	return now.Sub(r.Term.promoted) < r.HoldTimeout()/2 && int64(r.Standbys) >= max(r.Term.replicasNeeded.Load(), 1)
}

// Leased reports whether anything may be served, even a read on a replica.
func (r *Route) Leased(now time.Time) bool {
	return r.Term != nil && (!r.Settings.RequireMajority || now.Before(r.Lease))
}

// Open reports whether the master may be talked to. Commands must also respect Hold.
func (r *Route) Open(now time.Time) bool { return r.Up && !r.Demoted && r.Leased(now) }

// HoldTimeout bounds a command's wait for a master.
func (r *Route) HoldTimeout() time.Duration {
	if r.Settings.HoldTimeout > 0 {
		return r.Settings.HoldTimeout
	}
	return r.FailoverTime()
}

// FailoverTime is the longest that a silent master should take to be replaced.
func (r *Route) FailoverTime() time.Duration { return r.DownAfter + holdMargin }

// Linearizable reports whether reads, too, wait until replicas hold what they saw.
func (r *Route) Linearizable() bool {
	return r.Settings.WriteAcks > 0 && r.Settings.RequireMajority && r.Settings.Reads == config.ReadsAllWrites
}

// Withholds reports whether some replies have to wait for a reading of the master.
func (r *Route) Withholds() bool { return r.Settings.WriteAcks > 0 || r.Nodes.WritableReplicas }
