// Package nodeconf says what a Redis server's settings and clock mean for the proxy. The data path routes by
// these rules, and `sentinel-proxy check` warns by them. It has no state.
package nodeconf

import (
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
)

// ResultSettings change what some reads return, such as the order of a hash's fields. A replica serves no reads
// unless it has the master's values.
var ResultSettings = []string{
	"hash-max-ziplist-entries", "hash-max-ziplist-value", "set-max-intset-entries",
	"set-max-listpack-entries", "set-max-listpack-value", "proto-max-bulk-len",
}

// EvictsAsReplica reports whether a replica drops keys that its master still has. It takes the values of
// maxmemory, maxmemory-policy and replica-ignore-maxmemory.
func EvictsAsReplica(maxMemory int64, policy, ignoreMaxMemory string) bool {
	return maxMemory > 0 && policy != "noeviction" && ignoreMaxMemory == "no"
}

// LimitsAllClients reports whether this value of maxmemory-clients can close a connection for its replies.
// The value is empty if the server lacks the setting.
func LimitsAllClients(value string) bool { return value != "" && value != "0" }

// LimitsEachClient reports the same of client-output-buffer-limit.
func LimitsEachClient(value string) bool {
	return value != "" && !strings.HasPrefix(value, "normal 0 0 ")
}

// MaxClockSkew is by how much a replica's clock may differ from the master's while it serves reads. Each node
// decides by its own clock whether a key has expired.
const MaxClockSkew = 250 * time.Millisecond

// Clock says that a node's clock is so far Ahead of this process's, give or take Doubt.
type Clock struct{ Ahead, Doubt time.Duration }

// ReadClock takes a reply to INFO that has just arrived, and the time at which it was asked for.
func ReadClock(info redisconn.Info, asked time.Time) Clock {
	clock := Clock{Doubt: time.Since(asked) / 2}
	if micros := info.Int("server_time_usec"); micros > 0 {
		clock.Ahead = time.UnixMicro(micros).Sub(asked.Add(clock.Doubt))
	}
	return clock
}

// Skew returns by how much two clocks differ at least.
func (c Clock) Skew(other Clock) time.Duration {
	return (c.Ahead - other.Ahead).Abs() - c.Doubt - other.Doubt
}
