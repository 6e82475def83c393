// Package topology is what the Sentinel tells the data path, and the little that comes back.
// It is plain data, which lets either side change without importing the other.
package topology

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
)

// The client names of the connections that the data path opens to a node. A leader spares both kinds when it
// disconnects a node's clients.
const (
	// MasterLinkName is for those that carry clients' commands to a master. They are closed before a promotion.
	MasterLinkName = "sentinel-proxy-link-master"
	// LinkName is for all others.
	LinkName = "sentinel-proxy-link"
)

// ChannelPrefix begins the names of the channels on which the data path publishes for its own ends.
const ChannelPrefix = "__sentinel-proxy__:"

// SentinelVersion is the version of Redis that the Sentinel port and the discovery port report, because clients
// go by it.
const SentinelVersion = "7.0.15"

// MasterState says whether the elected master may be sent commands.
type MasterState uint8

// The states of a master. Only MasterUp lets commands through.
const (
	// MasterUnknown: the process has not yet heard enough to trust its view.
	MasterUnknown MasterState = iota
	// MasterUp: the master is elected, has been seen in that role, and answers.
	MasterUp
	// MasterDown: the master does not answer.
	MasterDown
	// MasterFenced: the master may answer but must get no traffic, because it is being replaced
	// or has come back without its data.
	MasterFenced
)

// String returns the state's name as shown to operators.
func (s MasterState) String() string {
	return [...]string{"unknown", "up", "down", "fenced"}[s]
}

// Node is one Redis server.
type Node struct {
	// Addr is "host:port". The host may be a name.
	Addr string
	// IP is where the process with RunID has answered. It is dialled in place of a name, which may have ceased to
	// resolve, or come to lead elsewhere. It is empty while RunID is.
	IP string
	// RunID identifies the server's process. It is empty until the node has answered INFO.
	RunID string
	// Down is true while the node does not answer. In a Snapshot under write_acks it is also true for
	// a replica whose process, named by RunID, must not acknowledge writes yet.
	Down bool
}

// Snapshot is one master's topology at one moment. It is never changed once published.
type Snapshot struct {
	// Seq grows with every snapshot of this master in this process.
	Seq uint64
	// Epoch is the configuration epoch in which Master was elected.
	Epoch uint64
	// Master gets traffic only in state MasterUp, and only if it still has this RunID.
	Master   Node
	State    MasterState
	Replicas []Node
	// Refusal is the error with which Master now answers the Sentinel's PING, INFO or new connections,
	// or empty. Such a master stays MasterUp until it is replaced, unless its RunID was never learnt.
	Refusal string

	// Hold is true during a planned switchover. The data path sends nothing new to the master and
	// calls Feed.Settled. It stays true across the change of Master, so that subscribers
	// everywhere have moved before anyone publishes again.
	Hold bool
	// HandedOverFrom is the RunID of the former master if Master is known to have all its writes.
	HandedOverFrom string
	// Lease is when this process must stop serving unless a later snapshot extends it.
	// It matters only under require_majority, where the zero value means that there is no lease.
	Lease time.Time

	// DownAfter, Username and Password are the values in force, which SENTINEL SET can change.
	DownAfter time.Duration
	Username  string
	Password  config.Secret
	// RenamedCommands maps a command's name, in capitals, to the name that the nodes know it by.
	RenamedCommands map[string]string
}

// Feed connects the data path of one master to the Sentinel. No method blocks, and all are safe
// for concurrent use.
type Feed interface {
	// Latest returns the newest snapshot, which is never nil.
	Latest() *Snapshot
	// Changed has a value ready after Latest has changed. It serves one receiver.
	Changed() <-chan struct{}
	// Suspect brings forward a probe of the node at addr. The data path calls it when it loses a
	// link, is refused a connection, a login or a write, or finds another RunID or role than the
	// snapshot's.
	Suspect(addr string)
	// Settled reports, for a snapshot with Hold set, that no command but a blocked one is in
	// flight to a master and that all subscriptions stand on that snapshot's Master. It covers
	// later snapshots of the same hold and Master too.
	Settled(seq uint64)
}

// The channels on the nodes.
const (
	// HelloChannel is where Sentinels find each other.
	HelloChannel = "__sentinel__:hello"
	// NoteChannelPrefix, followed by a group's name, is where our own processes exchange notes.
	NoteChannelPrefix = "__sentinel__:proxy:"
)
