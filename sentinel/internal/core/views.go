package core

import "time"

// InstanceView holds what is shown of any instance. Every time in it is an age.
type InstanceView struct {
	// Name is a group's name, a replica's "host:port" or a peer's ID.
	Name string
	// Addr is in the form that announce-hostnames asks for.
	Addr  Addr
	RunID string
	// Flags is stock's comma-separated list.
	Flags           string
	PendingCommands int
	LinkRefcount    int
	// LastPingSent is zero when no PING is waiting for a good reply.
	LastPingSent    time.Duration
	LastOKPingReply time.Duration
	LastPingReply   time.Duration
	SDown           bool
	SDownTime       time.Duration
	DownAfter       time.Duration
}

// NodeView holds what is shown of any Redis server.
type NodeView struct {
	InstanceView
	// InfoRefresh is zero, and Info empty, until the node has answered INFO.
	InfoRefresh      time.Duration
	Info             string
	RoleReported     string
	RoleReportedTime time.Duration
}

// MasterView is one group as SENTINEL MASTER shows it. Addr also answers
// GET-MASTER-ADDR-BY-NAME, because a leader switches as soon as the promotion is confirmed.
type MasterView struct {
	NodeView
	// FailoverState is empty unless this process is leading a failover.
	FailoverState string
	ODown         bool
	ODownTime     time.Duration
	ConfigEpoch   uint64
	NumReplicas   int
	NumPeers      int
	// Quorum is the number in force, also when Settings.Quorum is zero.
	Quorum   int
	Settings Settings
	// UsableVoters counts this process, if it votes, and the peers that are not down.
	UsableVoters int
	// Majority is the number of votes that authorises a failover.
	Majority int
	// Provisional is true while Addr is only where a process with no saved state has begun to look.
	Provisional bool
}

// ReplicaView is one replica as SENTINEL REPLICAS shows it.
type ReplicaView struct {
	NodeView
	// MasterLinkDownTime is minus one second for a replica that has never been linked.
	MasterLinkDownTime time.Duration
	MasterLinkUp       bool
	// Master has an empty host while it is unknown.
	Master   Addr
	Priority int
	Offset   int64
	// Announced is false for a replica that SENTINEL REPLICAS must leave out.
	Announced bool
}

// PeerView is one peer as SENTINEL SENTINELS shows it.
type PeerView struct {
	InstanceView
	LastHello time.Duration
	// VotedLeader is empty while no vote is known.
	VotedLeader      string
	VotedLeaderEpoch uint64
}
