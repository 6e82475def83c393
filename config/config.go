// Package config turns a TOML file, a sentinel.conf or flags into one validated value.
// It owns every key, default and rule of validity. It only reads files, and of this project it
// calls only the parser of sentinel.conf.
package config

import (
	"log/slog"
	"net/netip"
	"time"
)

// Config is everything that one process runs on. A loaded Config has every default filled in.
type Config struct {
	Sentinel Sentinel
	Proxy    Proxy
	Masters  []Master
	// Admin and Log are for the program to act on. Packages sentinel and proxy ignore them.
	Admin Admin
	Log   Log
	// RedisTLS secures every outgoing connection, to nodes and to peers. Nil means plain TCP.
	RedisTLS *ClientTLS
	// Stock is set when the process runs on a sentinel.conf, and nil otherwise.
	Stock *Stock
}

// Stock marks a process that runs in place of redis-sentinel. Sentinel.StateFile is then the
// sentinel.conf itself, and it decides every setting of the Sentinel.
type Stock struct {
	// Directives are further lines of that file.
	Directives []string
}

// Role says whether a process takes part in elections.
type Role string

// The roles.
const (
	// Voter announces itself, votes and leads failovers.
	Voter Role = "voter"
	// Observer follows the quorum. It never announces itself and never votes.
	Observer Role = "observer"
)

// Sentinel configures the built-in Sentinel.
type Sentinel struct {
	// Listen holds "host:port" addresses. One that begins with "-" is skipped if the machine lacks it.
	Listen []string
	// TLSListen holds addresses that speak TLS while those of Listen stay plain.
	TLSListen []string
	Role      Role
	StateFile string
	// ExpectedVoters is a floor under the number of voters of which a majority is needed.
	ExpectedVoters int
	// MaxClients bounds the connections to the Sentinel port. Zero leaves it to the state file.
	MaxClients int
	// TLS secures TLSListen or, if that is empty, Listen. Nil means plain TCP.
	TLS *ServerTLS
	// ResolveHostnames accepts names, and not only IP addresses, from nodes and peers.
	ResolveHostnames bool

	// The settings below override the state file unless they are zero.

	// Password is required of the port's clients, and given to peers unless PeerPassword is set.
	Password     Secret
	PeerUsername string
	PeerPassword Secret
	// AnnounceHost and AnnouncePort are where peers reach this process, if not where it listens.
	AnnounceHost string
	AnnouncePort int
	// AnnounceHostnames gives names in place of IP addresses to nodes, peers and clients.
	AnnounceHostnames bool
}

// Admin configures the HTTP endpoint.
type Admin struct {
	// Listen is empty when the endpoint is off.
	Listen string
	// Pprof serves Go's profiles under /debug/pprof/.
	Pprof bool
	// Top keeps sketches of who makes the load, and serves them under /top. They hold users' keys.
	Top bool
}

// LogFormat is the shape of a log line.
type LogFormat string

// The log formats.
const (
	LogText LogFormat = "text"
	LogJSON LogFormat = "json"
	// LogRedis is the line format of a stock Sentinel.
	LogRedis LogFormat = "redis"
)

// Log configures the log.
type Log struct {
	Level  slog.Level
	Format LogFormat
	// File is empty for standard error, or for standard output under LogRedis.
	File string
	// SyslogFacility, such as "local0", also sends the log to syslog, tagged with SyslogIdent.
	SyslogFacility string
	SyslogIdent    string
}

// Proxy holds the data path's settings that all masters share.
type Proxy struct {
	// Threads is the number of event loops. Zero means one for every two processors.
	Threads int
	// Zone names where this process runs. Nodes in the same zone are preferred for reads.
	Zone string
	// ProtectedMode refuses clients from other hosts while Redis's default user needs no password.
	ProtectedMode bool
	// TLS secures the TCP addresses that clients connect to. Nil means plain TCP.
	TLS *ServerTLS

	// DiscoveryListen is for the program to act on: a read-only Sentinel port that names the proxy as each master.
	DiscoveryListen string

	MaxClients int
	// MaxLinks bounds the connections to Redis that carry clients' commands.
	MaxLinks int
	// MaxArguments and MaxArgumentSize bound one command.
	MaxArguments    int
	MaxArgumentSize Size
	// MaxClientInput bounds what one client has sent and not yet had answered.
	MaxClientInput Size
	// MaxClientOutput bounds the replies that one client has not read.
	MaxClientOutput Size
	// MaxSubscriberOutput takes the place of MaxClientOutput for subscribers and monitors.
	MaxSubscriberOutput Size
	// MaxHeld bounds the commands of all clients that wait for a master.
	MaxHeld Size
	// MaxMemory bounds all buffers together. Past it, the clients that hold most are closed.
	MaxMemory Size
	// StalledClientTimeout closes a paused client that has read nothing for this long.
	StalledClientTimeout time.Duration
	// IdleTimeout closes a client that is neither blocked nor subscribed. Zero means never.
	IdleTimeout time.Duration
	// ShutdownDelay is for the program to act on: how long it goes on accepting once it reports that it is
	// not ready.
	ShutdownDelay time.Duration
	// DrainTimeout bounds the wait for commands in flight at shutdown.
	DrainTimeout time.Duration
}

// ReadMode says which writes a read is sure to see.
type ReadMode string

// The read modes, strongest first.
const (
	// ReadsMaster sends every read to the master.
	ReadsMaster ReadMode = "master"
	// ReadsAllWrites sees every write that was acknowledged before the read began.
	ReadsAllWrites ReadMode = "all-writes"
	// ReadsOwnWrites sees every write made through this proxy, and others' within MaxLag.
	ReadsOwnWrites ReadMode = "own-writes"
	// ReadsStaleOK sees every write older than MaxLag.
	ReadsStaleOK ReadMode = "stale-ok"
)

// SubscriberPolicy says what happens to a subscriber whose node goes away.
type SubscriberPolicy string

// The subscriber policies.
const (
	// MoveSubscribers renews the subscriptions on the new master.
	MoveSubscribers SubscriberPolicy = "move"
	// CloseSubscribers closes the connection, so that the application notices the gap.
	CloseSubscribers SubscriberPolicy = "close"
)

// UncertainPolicy says what a client gets for a write whose fate is unknown.
type UncertainPolicy string

// The policies for uncertain writes.
const (
	// UncertainError answers -UNCERTAIN, and the connection goes on.
	UncertainError UncertainPolicy = "error"
	// UncertainClose closes the connection, as the death of Redis would.
	UncertainClose UncertainPolicy = "close"
)

// Master configures one monitored master and its stable address.
type Master struct {
	Name string
	// Address is a first hint of where the master is. Saved state overrides it.
	Address string
	// Sentinels names members of a quorum to join, in place of Address.
	Sentinels []string
	// Listen holds the addresses for clients: "host:port", or the path of a Unix socket, which
	// contains a slash. With none, the master is monitored but not proxied.
	Listen []string
	// ReplicaListen holds further addresses, at which the proxy calls itself a replica.
	ReplicaListen []string
	// Announce is the "host:port" that the discovery port gives for this master, if not where it listens.
	Announce string
	// Username and Password are what the process itself logs in to the nodes with.
	// Clients always bring their own.
	Username string
	Password Secret

	// Quorum is zero to follow a majority of the known voters.
	Quorum int
	// DownAfter is the silence after which a node is down. While it has its default and is not in Named,
	// only a node that may be busy gets that long: a dead process or a lost host is down much sooner.
	DownAfter time.Duration
	// DownAfterRefused applies while a node's port refuses connections. Zero leaves that to DownAfter.
	DownAfterRefused time.Duration
	FailoverTimeout  time.Duration
	ParallelSyncs    int
	// RebootDownAfter is stock's master-reboot-down-after-period. Zero turns it off.
	RebootDownAfter      time.Duration
	NotificationScript   string
	ClientReconfigScript string
	// RenamedCommands maps a command's name, in capitals, to the name that the nodes know it by.
	RenamedCommands map[string]string
	// AllowedNetworks, unless empty, holds the only networks in which nodes and peers are accepted.
	AllowedNetworks []netip.Prefix
	// Named holds the settings that win over the state file. For the others a saved value, or one
	// taken over from a quorum, wins over the value here.
	Named Settings

	Reads  ReadMode
	MaxLag time.Duration
	// ReadFromMaster gives the master a share of the reads beside the replicas.
	ReadFromMaster bool
	// Zones maps a zone's name to its nodes, each a host, a "host:port" or a CIDR block.
	Zones map[string][]string
	// Cache is the memory for hot reads. Zero turns that off.
	Cache Size
	// ScriptsDeclareKeys says that a script touches only the keys that it is given as such, and those
	// that begin with one of UndeclaredPrefixes.
	ScriptsDeclareKeys bool
	UndeclaredPrefixes []string

	WriteAcks       int
	RequireMajority bool
	// HoldTimeout is zero to follow the down-after time in force, plus ten seconds.
	HoldTimeout time.Duration
	// Replay sends a write again that was lost on the wire, if it provably is not in the master's data.
	Replay    bool
	Uncertain UncertainPolicy

	Subscribers SubscriberPolicy
	// CarrySettings names the CONFIG SET parameters that are set again on each new master.
	CarrySettings []string
	// AllowTopologyCommands lets clients send REPLICAOF, FAILOVER, SHUTDOWN and SYNC.
	AllowTopologyCommands bool
}

// Settings is a set of those settings of a master that the state file also holds.
type Settings uint64

// The members of Settings.
const (
	SettingQuorum Settings = 1 << iota
	SettingDownAfter
	SettingFailoverTimeout
	SettingParallelSyncs
	SettingRebootDownAfter
	SettingUsername
	SettingPassword
	SettingNotificationScript
	SettingClientReconfigScript
	SettingRenamedCommands
)

// Has reports whether setting is in the set.
func (s Settings) Has(setting Settings) bool { return s&setting != 0 }

// ServerTLS secures a listener.
type ServerTLS struct {
	CertFile string
	KeyFile  string
	// ClientCAFile, when set, makes clients present a certificate that it has signed. Like
	// ClientTLS.CAFile, it is a PEM file, a directory of them, or several joined as in $PATH.
	ClientCAFile string
	// ClientCertOptional also admits clients that present no certificate.
	ClientCertOptional bool
	// MinVersion is a version of package crypto/tls. Anything below TLS 1.2 means TLS 1.2.
	MinVersion uint16
	// ReloadInterval is how often the files are read again. Zero means only at a reload.
	ReloadInterval time.Duration
}

// ClientTLS secures outgoing connections.
type ClientTLS struct {
	// CAFile is empty to trust the system's authorities.
	CAFile   string
	CertFile string
	KeyFile  string
	// ServerName is the name to verify in place of the host that is dialled.
	ServerName string
	// AnyName accepts a certificate of a trusted authority whatever name it bears, as Redis does.
	AnyName bool
	// MinVersion is a version of package crypto/tls. Anything below TLS 1.2 means TLS 1.2.
	MinVersion uint16
	// ReloadInterval is how often the files are read again. Zero means only at a reload.
	ReloadInterval time.Duration
}

// Size is a number of bytes.
type Size int64

// Units of Size.
const (
	KiB Size = 1 << 10
	MiB Size = 1 << 20
	GiB Size = 1 << 30
)

// Secret is a string that hides its value when it is printed, logged or marshalled.
type Secret string

const hiddenSecret = "******"

// String hides the value.
func (Secret) String() string { return hiddenSecret }

// GoString hides the value.
func (Secret) GoString() string { return hiddenSecret }

// MarshalText hides the value.
func (Secret) MarshalText() ([]byte, error) { return []byte(hiddenSecret), nil }
