package core

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// Output is what the driver must do. It is valid until the next call of the Core.
type Output struct {
	// Actions must be carried out in order.
	Actions   []Action
	Snapshots []Publication
	Events    []Event
	Scripts   []Script
	// Lookups holds host names to resolve in the background. Each is answered with Resolved.
	Lookups []string
	// Crash asks the process to exit at once, for SENTINEL SIMULATE-FAILURE.
	Crash bool
}

func (o *Output) reset() {
	clear(o.Actions)
	*o = Output{Actions: o.Actions[:0], Snapshots: o.Snapshots[:0], Events: o.Events[:0]}
}

// Publication is a group's new snapshot.
type Publication struct {
	Master   string
	Snapshot *topology.Snapshot
}

// Script is a program to run for a notification or a client reconfiguration.
type Script struct {
	Path string
	Args []string
}

// LinkID names one connection. It is never used again.
type LinkID uint64

// Action opens a link if Dial is set, asks for its Delivery if Inspect is, closes it if Request.Op is
// OpClose, and else sends on it.
type Action struct {
	Link    LinkID
	Dial    *Dial
	Inspect bool
	Request Request
}

// Delivery is what the local kernel knows of the bytes that were sent on a link. The driver gives it to
// Inspected, and gives the zero value if it cannot tell.
type Delivery struct {
	// Outstanding is true if the server's kernel has yet to acknowledge some.
	Outstanding bool
	// LastAckAge is the time since it acknowledged anything.
	LastAckAge time.Duration
}

// Dial describes a connection to open. The driver answers with LinkUp or LinkDown.
type Dial struct {
	// Addr names the server, and IP is where to find it.
	Addr Addr
	IP   string
	// Peer is true for a link to a Sentinel.
	Peer bool
	// Subscriber is true for a link on which messages arrive between the replies.
	Subscriber bool
	// Knock is true for a connection that is closed as soon as TCP has opened it, and reported as up.
	Knock           bool
	ClientName      string
	User, Password  string
	RenamedCommands map[string]string
}

// Failure says why a link ended, or could not be opened.
type Failure uint8

// The failures.
const (
	// Lost is any failure but those below.
	Lost Failure = iota
	// Refused means that the host answered and nothing listens on the port.
	Refused
	// Exhausted means that this process lacked a resource, which says nothing about the server.
	Exhausted
	// HungUp means that the connection was accepted, and then closed in the TLS handshake.
	HungUp
)

// Op is a kind of request. Each but OpClose gets exactly one Reply, in order.
type Op uint8

// The requests, with the fields of Request that they use and those of Reply that they fill.
const (
	OpClose            Op = iota
	OpPing                // Text
	OpNudge               // a PING that is sent only for the kernel to acknowledge
	OpInfo                // Info
	OpSubscribe           // Channel
	OpPublish             // Channel, Message; Count
	OpCountSubscribers    // Count: the subscribers of the hello channel
	OpScriptKill
	OpFunctionKill
	OpReplicaOf // Addr, which is zero for NO ONE; Info as it is afterwards
	OpPause     // Duration; Info as it is afterwards
	OpUnpause
	OpAbortFailover   // FAILOVER ABORT
	OpListClients     // Clients: the IDs of all but replicas, Sentinels and proxies; SentinelLinks
	OpListMasterLinks // Clients: the IDs of the links that proxies opened to the node as their master
	OpKillClients     // Clients
	OpKillAll         // every normal and subscribed client
	OpRewrite         // CONFIG REWRITE
	OpIdentify        // Err from a stock Sentinel; Text: the Sentinel's ID, if it tells
	OpPoll            // Poll; Standing
	OpSurvey          // Poll.Master; Survey
)

// Request is one question or order to a node or a peer.
type Request struct {
	Op       Op
	Addr     Addr
	Duration time.Duration
	Message  *Message
	Channel  string
	Clients  []string
	Poll     *Poll
}

// Reply answers a Request.
type Reply struct {
	// Err is the text of an error reply, and empty on success.
	Err      string
	Text     string
	Count    int
	Info     *Info
	Clients  []string
	Standing *Standing
	Survey   *Survey
	// SentinelLinks are the connections that Clients leaves out as Sentinels'.
	SentinelLinks []NamedClient
}

// NamedClient is one connection to a node.
type NamedClient struct{ ID, Name string }

// Info is what a node's INFO says.
type Info struct {
	Text    string
	RunID   string
	Uptime  time.Duration
	Loading bool
	Keys    int64
	// LoadedKeys is how many keys the last snapshot that was loaded had, the expired ones too.
	LoadedKeys int64
	// Unsaved is true if keys have changed since the last snapshot.
	Unsaved bool
	// AppendOnly is true if the node keeps an append-only file, whose bytes LogSize counts. LogBaseSize counts those
	// that its last rewrite left.
	AppendOnly           bool
	LogSize, LogBaseSize int64

	IsReplica bool
	// History is the replication ID, and Offset the position in it. ParentHistory is the history
	// that this one forked from, at ForkOffset, or empty.
	History       string
	Offset        int64
	ParentHistory string
	ForkOffset    int64
	Replicas      []Addr
	// FailingOver is true while the node is handing over by Redis's own FAILOVER. It then takes no write, and
	// refuses SLAVEOF.
	FailingOver bool

	// The fields below are a replica's.

	Master Addr
	LinkUp bool
	// LinkDownFor is negative if the link has never been up.
	LinkDownFor time.Duration
	// LinkIdleFor is the time since the master last sent anything on a link that is up.
	LinkIdleFor time.Duration
	Priority    int
	Hidden      bool
}
