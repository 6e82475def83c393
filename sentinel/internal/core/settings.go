package core

import (
	"net"
	"net/netip"
	"strconv"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

// Addr is a host name or an IP address without brackets, and a port.
type Addr struct {
	Host string
	Port int
}

// String returns "host:port", with an IPv6 address in brackets.
func (a Addr) String() string { return net.JoinHostPort(a.Host, strconv.Itoa(a.Port)) }

// Settings are the choices made for one group.
type Settings struct {
	// Options has a Quorum of zero to follow a majority of the known voters.
	sentinelconf.Options
	// DownAfterRefused applies while the port refuses connections. Zero follows DownAfter.
	DownAfterRefused time.Duration
	// QuickDetection finds a dead process or a lost host down before DownAfter. It holds until somebody
	// chooses a DownAfter.
	QuickDetection bool

	WriteAcks       int
	RequireMajority bool
	// FastProbes probes the nodes often enough to bound what a failure costs a proxy's clients.
	FastProbes bool
	// AllowedNetworks, unless empty, holds the only networks in which nodes and peers are accepted.
	AllowedNetworks []netip.Prefix
}

// Globals are the choices that all groups share.
type Globals = sentinelconf.Globals

// Timers are the periods that SENTINEL DEBUG shows and sets.
type Timers struct {
	InfoPeriod             time.Duration
	PingPeriod             time.Duration
	AskPeriod              time.Duration
	PublishPeriod          time.Duration
	DefaultDownAfter       time.Duration
	DefaultFailoverTimeout time.Duration
	TiltTrigger            time.Duration
	TiltPeriod             time.Duration
	ReplicaReconfTimeout   time.Duration
	MinLinkReconnectPeriod time.Duration
	ElectionTimeout        time.Duration
	// ScriptMaxRuntime and ScriptRetryDelay are only kept here, for whoever runs the scripts.
	ScriptMaxRuntime time.Duration
	ScriptRetryDelay time.Duration
}

// DefaultTimers returns a stock Sentinel's periods.
func DefaultTimers() Timers {
	return Timers{
		InfoPeriod:             10 * time.Second,
		PingPeriod:             time.Second,
		AskPeriod:              time.Second,
		PublishPeriod:          2 * time.Second,
		DefaultDownAfter:       sentinelconf.DefaultDownAfter,
		DefaultFailoverTimeout: sentinelconf.DefaultFailoverTimeout,
		TiltTrigger:            2 * time.Second,
		TiltPeriod:             30 * time.Second,
		ReplicaReconfTimeout:   10 * time.Second,
		MinLinkReconnectPeriod: 15 * time.Second,
		ElectionTimeout:        10 * time.Second,
		ScriptMaxRuntime:       time.Minute,
		ScriptRetryDelay:       30 * time.Second,
	}
}

// CrashPoints are the places at which SENTINEL SIMULATE-FAILURE ends the process.
type CrashPoints uint8

// The crash points, with the values that stock shows in INFO.
const (
	CrashAfterElection CrashPoints = 1 << iota
	CrashAfterPromotion
)

// State is what must survive a restart.
type State struct {
	ID      string
	Epoch   uint64
	Globals Globals
	Masters []MasterState
}

// MasterState is the part of State about one group.
type MasterState struct {
	Name     string
	Addr     Addr
	Settings Settings
	// QuorumInForce is Settings.Quorum, or the majority that it stands for. Loading ignores it.
	QuorumInForce int
	ConfigEpoch   uint64
	// VotedEpoch is the last epoch in which this process voted: stock's leader-epoch.
	VotedEpoch uint64
	// History is the master's replication ID as last seen, or empty.
	History string
	// SeenAt is a time at which a master served while a replica had long been cut off, or zero.
	SeenAt   time.Time
	Replicas []Addr
	Peers    []Peer
	// IPs holds the last good address of each host name above, by the name in lower case.
	IPs map[string]string
}

// Unproven reports whether Addr has never been seen as a master's, so that it may be a replica's.
func (s MasterState) Unproven() bool {
	return s.ConfigEpoch == 0 && len(s.Replicas) == 0 && s.History == ""
}

// Peer identifies another Sentinel.
type Peer struct {
	ID   string
	Addr Addr
}
