package topology

import "time"

// Status is the Sentinel's view at one moment, for operators.
type Status struct {
	ID string
	// Voter is false for an observer.
	Voter bool
	Epoch uint64
	// Tilt is true while the process distrusts its own timing and starts no failover.
	Tilt    bool
	Masters []MasterStatus
	// Events holds the latest events, oldest first.
	Events []Event
}

// MasterStatus is the part of Status about one master.
type MasterStatus struct {
	Name string
	// Master has no address while the process is still joining a quorum.
	Master Node
	State  MasterState
	// Refusal is the error that the master now answers with, or empty.
	Refusal string
	// Epoch is the configuration epoch.
	Epoch     uint64
	DownAfter time.Duration
	Replicas  []ReplicaStatus
	// Peers holds the voters other than this process.
	Peers []PeerStatus

	// Voters counts all known voters, and UsableVoters those that answer. A failover needs
	// Quorum of them to find the master down, and Majority of them to vote.
	Voters       int
	UsableVoters int
	Quorum       int
	Majority     int

	// FailingOver is true while this process leads a failover, or knows of a peer that does.
	FailingOver bool
	// Failovers counts the changes of master seen since the start, whoever led them.
	Failovers uint64
	// A failover lasts from the first sign of trouble, or the start of a switchover's hold,
	// until the new master is known.
	LastFailoverDuration  time.Duration
	TotalFailoverDuration time.Duration

	Alarms []Alarm
}

// ReplicaStatus describes one replica.
type ReplicaStatus struct {
	Node
	// LinkUp is true if the replica is connected to the present master.
	LinkUp bool
	Offset int64
	// NotPromotable says why the replica could not take over. It is empty if it could.
	NotPromotable string
	// Refusal is the error that the replica now answers with, or empty.
	Refusal string
}

// PeerStatus describes another voter.
type PeerStatus struct {
	ID   string
	Addr string
	Down bool
	// Stock is true for a peer that is known not to be a sentinel-proxy.
	Stock bool
}

// AlarmKind names a condition that needs an operator. It is fit to be a metric's label.
type AlarmKind string

// The kinds of alarm.
const (
	AlarmNoPromotableReplica AlarmKind = "no-promotable-replica"
	AlarmNoQuorum            AlarmKind = "no-quorum"
	AlarmMajorityAtRisk      AlarmKind = "majority-at-risk"
	AlarmDataLost            AlarmKind = "data-lost"
	AlarmDuplicateID         AlarmKind = "duplicate-id"
	AlarmStateNotSaved       AlarmKind = "state-not-saved"
	AlarmForeignNode         AlarmKind = "foreign-node"
	AlarmCommandRefused      AlarmKind = "command-refused"
	AlarmUnreachableVoter    AlarmKind = "unreachable-voter"
	AlarmConflictingMaster   AlarmKind = "conflicting-master"
	AlarmNodeRefuses         AlarmKind = "node-refuses"
)

// Alarm is a condition that holds now, with a sentence on its cause and cure.
type Alarm struct {
	Kind   AlarmKind
	Detail string
}

// Event is one of the Sentinel's events, such as +switch-master.
type Event struct {
	Time time.Time
	// Master is empty for an event about the whole process.
	Master  string
	Name    string
	Payload string
}
