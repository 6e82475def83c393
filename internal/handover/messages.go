// Package handover is what a process and its successor say to each other during an upgrade. It owns
// that format, and the connection that carries it. docs/upgrading.md has the steps.
//
// The two may be different releases. Messages are encoded with gob, which matches fields by name and
// ignores those that it does not know. So add fields freely, but raise Version if one changes its meaning,
// or if ignoring a new one would harm a client.
package handover

import "time"

// Version is that of the format. A process takes over only from one whose version is not higher.
const Version = 1

// Step is a point in the exchange.
type Step uint8

// The steps, in order.
const (
	// Offered comes with the Offer, and after one Listener for each listening socket.
	Offered Step = iota + 1
	// Prepared comes with the successor's PID. It has found nothing wrong, and waits to start its Sentinel.
	Prepared
	// Yielded: the predecessor's Sentinel has stopped, and its state is on the disk.
	Yielded
	// Running comes with the successor's Progress, and is answered by Deferred or Confirmed.
	Running
	// Deferred: the successor is to report again.
	Deferred
	// Confirmed: the successor is to accept clients. From here on there is no way back.
	Confirmed
	// Stopping: the successor takes no more clients, but sends Snapshots until the predecessor has gone.
	Stopping
)

// Message has one of its fields set. A Step may come with a second, which its constant names.
type Message struct {
	Step    Step
	Failure string
	PID     int

	Progress *Progress
	Listener *Listener
	Offer    *Offer
	Carried  *Carried
	Client   *Client
	Snapshot *Snapshot
	Hint     *Hint
}

// Listener comes with its descriptor.
type Listener struct{ Network, Address string }

// Offer describes the predecessor.
type Offer struct {
	Version int
	// Masters are those that it serves, and needs Snapshots of.
	Masters []string
	// FreeClientID is above the ID of any client that it will ever have.
	FreeClientID int64
}

// Progress names the masters that the successor has clients' addresses for, and those of them to which it
// cannot send commands yet.
type Progress struct{ Served, Unreached []string }

// Snapshot is the successor's view of a master. The predecessor routes by it from when its own Sentinel stops.
type Snapshot struct {
	Name       string
	Seq, Epoch uint64
	Master     Node
	Up         bool
	Replicas   []Node
	Refusal    string

	Hold           bool
	HandedOverFrom string
	// LeaseEnds is by the wall clock, which the two share.
	LeaseEnds time.Time

	DownAfter          time.Duration
	Username, Password string
	RenamedCommands    map[string]string
}

// Node is a master or a replica.
type Node struct {
	Addr, IP, RunID string
	Down            bool
}

// Hint is the predecessor's word to the successor's Sentinel: an address to look at, or the Seq of a
// snapshot on which it has settled.
type Hint struct {
	Name, Suspect string
	Settled       uint64
}

// Login is a user's credentials. The zero value does not log in.
type Login struct {
	Given          bool
	User, Password string
}

// Carried is what applications have set up on a master, for its successors.
type Carried struct {
	Name     string
	Scripts  []Script
	Settings []Setting
}

// Script is one that the master has accepted.
type Script struct {
	Body   string
	Loaded bool
	Owner  Login
}

// Setting is a parameter of CONFIG SET.
type Setting struct {
	Name, Value string
	Owner       Login
}

// Client comes with the descriptor of its connection, and then that of its Link if it has one.
type Client struct {
	Name           string
	ID             int64
	Connected      time.Time
	ExpectsReplica bool
	// EventDriven is true if its library is known to read also while it awaits no reply.
	EventDriven bool
	// Login is nil until a node has accepted the client. Vouched is true if that was surely the master.
	Login   *Login
	Vouched bool
	// Selector is who chose its database, if that was another user.
	Selector *Login
	Session  Session
	// Input is what it has sent that has no reply: a blocked call, later commands, and the start of one.
	Input   []byte
	Blocked *Blocked
	// MasterID is the run ID of the master. Wrote is true if the client has written, Unconfirmed if no WAIT
	// has covered that, and Lost if the master has failed since.
	MasterID                 string
	Wrote, Unconfirmed, Lost bool
	Link                     *Link
}

// Link is a client's own connection to the master, on which its session is set up and its call is blocked.
type Link struct {
	ID int64
	// Input is the start of a frame.
	Input          []byte
	MaybeOutOfStep bool
	// BeaconFollows is true if one more reply will come behind the blocked call's.
	BeaconFollows bool
}

// Blocked describes the first command of a client's input.
type Blocked struct {
	// Deadline is zero for a call that waits for ever.
	Deadline time.Time
	// Positions holds, by argument, the stream IDs that "$" stood for.
	Positions       map[int][]byte
	PositionUnknown bool
}

// Session is what a client has set up on its connection.
type Session struct {
	Database                          int64
	Protocol                          int
	Name, LibraryName, LibraryVersion string
	RepliesOff, SkipsReply            bool
	Notifications                     bool
	Caching                           []byte
	Watching, WatchBroken             bool
	// Calls set up the rest: subscriptions, tracking, MONITOR, fieldsets and other settings.
	Calls [][]string
	// InTransaction is true after MULTI. Queued are the commands since, as they were sent.
	InTransaction      bool
	TransactionCaching []byte
	Queued             []Member
}

// Member is a command of an open transaction.
type Member struct {
	// Command is the client's, and Sent what the master got in its place.
	Command, Sent []byte
	Refused       bool
}
