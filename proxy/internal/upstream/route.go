package upstream

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
)

// holdMargin is what the default hold_timeout allows for a failover, beyond its detection.
const holdMargin = 10 * time.Second

// Route is all that an event loop needs to know to send a command. It is never changed once
// published.
type Route struct {
	Settings *config.Master
	Commands *command.Table

	// Term is that of the last master that was admitted, or nil before the first.
	Term *Term
	// Replicas are those that answer, whether or not they are in the pool.
	Replicas []*Node
	// Current is true while the Sentinel names the term's master. Up is true if it also finds it well.
	Current, Up bool
	// Demoted is true while the term's master says that it is none.
	Demoted bool

	// Seq, Hold, Lease and DownAfter are those of the Sentinel's snapshot.
	Seq       uint64
	Hold      bool
	Lease     time.Time
	DownAfter time.Duration

	// Evicts is true if the master evicts keys by when or how often they were used.
	Evicts bool
	// Heartbeat is how often an idle link must speak to outlast the master's idle timeout, or zero.
	Heartbeat time.Duration

	users users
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
