// Package traffic is what the data path reports of itself, for metrics and status pages.
// It is plain data, with the arithmetic to add it up.
package traffic

import (
	"math/bits"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
)

// Route says who answered a command.
type Route uint8

// The routes.
const (
	ToMaster Route = iota
	ToReplica
	// Local is a reply of the proxy's own, such as a refusal, or one from its cache.
	Local
	RouteCount
)

// String returns the route's name as a metric label.
func (r Route) String() string { return [...]string{"master", "replica", "local"}[r] }

// Reason says why a read went to the master.
type Reason uint8

// The reasons.
const (
	// ReadMode: reads = "master".
	ReadMode Reason = iota
	// NoReplica: none is in the pool.
	NoReplica
	// RecentWrite: no replica is known to have a write that the read must see.
	RecentWrite
	// Pipeline: the read must follow commands of its client that are on their way to the master.
	Pipeline
	// Session: the connection's state, such as WATCH or tracking, lives on the master.
	Session
	// ACL: the replicas do not know the user as the master does.
	ACL
	// Eviction: it keeps the master's LRU or LFU clock true.
	Eviction
	// Balancing: it was the master's turn.
	Balancing
	// Retry: a replica failed the read, or may not know its script.
	Retry
	// Script: the script may give another result on a replica.
	Script
	ReasonCount
)

// String returns the reason's name as a metric label.
func (r Reason) String() string {
	return [...]string{"mode", "no_replica", "recent_write", "pipeline", "session", "acl", "eviction", "balancing", "retry", "script"}[r]
}

// Limit names a bound for which a client was refused or closed.
type Limit uint8

// The limits.
const (
	Clients Limit = iota
	// Protocol is malformed input, or a command with too many or too large arguments.
	Protocol
	Input
	Output
	Memory
	Stalled
	Idle
	Protected
	// Node is a limit of Redis's own, for which it closed the client's link.
	Node
	LimitCount
)

// String returns the limit's name as a metric label.
func (l Limit) String() string {
	return [...]string{"clients", "protocol", "input", "output", "memory", "stalled", "idle", "protected_mode", "node"}[l]
}

// Buckets is the number of a Histogram's buckets, the last of which has no upper bound.
const Buckets = 20

const firstBoundBits = 16

// Histogram counts durations in buckets whose bounds double, from 66 µs to 17 s.
type Histogram struct {
	// Counts are not cumulative.
	Counts [Buckets]uint64
	Sum    time.Duration
}

// Bound returns the upper bound of a bucket other than the last.
func Bound(bucket int) time.Duration { return 1 << (firstBoundBits + bucket) }

// Observe counts one duration.
func (h *Histogram) Observe(d time.Duration) {
	h.Counts[min(bits.Len64(uint64(d)>>firstBoundBits), Buckets-1)]++
	h.Sum += d
}

// Count returns the number of durations observed.
func (h Histogram) Count() (total uint64) {
	for _, n := range h.Counts {
		total += n
	}
	return total
}

// Counters only ever grow.
type Counters struct {
	// Latency runs from a command's arrival to its reply, and counts the commands too.
	Latency     [RouteCount]Histogram
	MasterReads [ReasonCount]uint64
	// Held commands waited for a master, Retried ones were sent again, and the other two were
	// answered with the error of that name.
	Held, Retried, Uncertain, MasterDown uint64
	// Replayed writes were lost on the wire, proven not to be in the master's data, and sent again.
	// Recovered ones were proven to be there, and got their reply.
	Replayed, Recovered uint64
	// CacheHits are reads that the cache has answered, and CacheFetches its own reads.
	CacheHits, CacheFetches uint64
	Accepted                uint64
	Closed                  [LimitCount]uint64
	// Commands counts the answered ones by their command.Number.
	Commands [command.NumberLimit]uint64
}

// Add adds other to c.
func (c *Counters) Add(other *Counters) {
	for route := range c.Latency {
		addEach(c.Latency[route].Counts[:], other.Latency[route].Counts[:])
		c.Latency[route].Sum += other.Latency[route].Sum
	}
	addEach(c.MasterReads[:], other.MasterReads[:])
	addEach(c.Closed[:], other.Closed[:])
	addEach(c.Commands[:], other.Commands[:])
	c.Held += other.Held
	c.Retried += other.Retried
	c.Replayed += other.Replayed
	c.Recovered += other.Recovered
	c.Uncertain += other.Uncertain
	c.MasterDown += other.MasterDown
	c.Accepted += other.Accepted
	c.CacheHits += other.CacheHits
	c.CacheFetches += other.CacheFetches
}

func addEach(sums, terms []uint64) {
	for i, n := range terms {
		sums[i] += n
	}
}

// Replica is one replica as the read pool sees it.
type Replica struct {
	Addr   string
	InPool bool
	// Lag is unknown for a replica that is syncing or follows another master.
	Lag      time.Duration
	LagKnown bool
	// Reads counts from when this process of the replica began to follow the present master.
	Reads uint64
	// Difference says which of its version or settings keeps it out of the pool, if any does.
	Difference string
}

// Refusal is a node that has lately turned the proxy's connections away, and its words.
type Refusal struct{ Addr, Words string }

// Master is the traffic to one master's stable address.
type Master struct {
	Name string
	// Listen and ReplicaListen hold the addresses as bound.
	Listen, ReplicaListen []string
	// Writable is true while commands are sent to the master and not held.
	Writable   bool
	Clients    int
	Links      int
	CacheBytes int
	// Holding counts the commands that are waiting for a master now.
	Holding  int
	Replicas []Replica
	Refusals []Refusal
	Counters
}

// Stats is the whole data path at one moment.
type Stats struct {
	Masters  []Master
	Draining bool
	// BufferedBytes is what max_memory bounds.
	BufferedBytes int64
}
