// Package sentinelconf owns the files in the syntax of Redis's sentinel.conf: it parses them, and
// saves them so that a crash loses nothing. It calls only package resp, to split lines.
//
// A stock Sentinel can load what it writes: anything that stock lacks is kept in comments.
// No error or warning quotes a value that might be a password.
package sentinelconf

import (
	"io/fs"
	"net"
	"strconv"
	"time"
)

// The values that a stock Sentinel takes when the file names none.
const (
	DefaultPort            = 26379
	DefaultDownAfter       = 30 * time.Second
	DefaultFailoverTimeout = 3 * time.Minute
	DefaultParallelSyncs   = 1
)

// State is what the `sentinel` lines of a file say. Its zero value is that of an empty file.
type State struct {
	// MyID is empty until the first start has saved one.
	MyID string
	// CurrentEpoch is, once loaded, no lower than any master's ConfigEpoch.
	CurrentEpoch uint64

	Globals
	Masters []Master
}

// Globals are the choices that all masters share.
type Globals struct {
	AnnounceIP   string
	AnnouncePort int
	// SentinelUser and SentinelPass log in to peers.
	SentinelUser string
	SentinelPass string
	// AllowScriptsReconfig is the opposite of deny-scripts-reconfig.
	AllowScriptsReconfig bool
	ResolveHostnames     bool
	AnnounceHostnames    bool
}

// Options are the choices for one master that stock has directives for.
type Options struct {
	Quorum          int
	DownAfter       time.Duration
	FailoverTimeout time.Duration
	ParallelSyncs   int
	// RebootDownAfter is master-reboot-down-after-period. Zero turns it off.
	RebootDownAfter      time.Duration
	AuthUser             string
	AuthPass             string
	NotificationScript   string
	ClientReconfigScript string
	// RenamedCommands maps a command's name, in capitals, to the name that the nodes know it by.
	// The map is shared: replace it, never change it.
	RenamedCommands map[string]string
}

// Master is one monitored master.
type Master struct {
	Name string
	Addr Addr
	Options

	ConfigEpoch uint64
	LeaderEpoch uint64
	// Replicas and Peers lose their duplicates, and Replicas the master itself, on load and save.
	Replicas []Addr
	Peers    []Peer
	// Extra holds what stock has no directive for. A stock Sentinel that runs on the file leaves
	// it untouched, so it may be older than the rest.
	Extra map[string]string
}

// NewMaster returns a master with stock's default settings.
func NewMaster(name string, addr Addr, quorum int) Master {
	return Master{Name: name, Addr: addr, Options: Options{
		Quorum: quorum, DownAfter: DefaultDownAfter, FailoverTimeout: DefaultFailoverTimeout, ParallelSyncs: DefaultParallelSyncs,
	}}
}

// Addr is an IP address without brackets, or a host name, and a port.
type Addr struct {
	Host string
	Port int
}

// String returns the address in the form that net.Dial takes.
func (a Addr) String() string { return net.JoinHostPort(a.Host, strconv.Itoa(a.Port)) }

// Peer is another Sentinel.
type Peer struct {
	ID   string
	Addr Addr
}

// Server is what the other lines of a file say, with stock's defaults filled in.
// Relative paths in it are meant from Dir.
type Server struct {
	// Port is zero when there is no plain TCP port.
	Port int
	// Bind holds the hosts to listen on, with "0.0.0.0" and "::" for the wildcards.
	Bind           []Bind
	BindSourceAddr string
	UnixSocket     string
	UnixSocketPerm fs.FileMode
	// UnixSocketGroup is the name of the group that is given the socket, or empty.
	UnixSocketGroup string
	// MultipathTCP lets clients use Multipath TCP where the system has it.
	MultipathTCP  bool
	ProtectedMode bool
	TLS           TLS

	Dir       string
	Daemonize bool
	PidFile   string
	// Supervised is "no", "auto", "systemd" or "upstart".
	Supervised string
	// LogFile is empty for standard output.
	LogFile string
	// LogLevel is "debug", "verbose", "notice", "warning" or "nothing".
	LogLevel       string
	SyslogEnabled  bool
	SyslogIdent    string
	SyslogFacility string

	RequirePass string
	// Users holds the arguments of each `user` line: a name, then its rules.
	Users        [][]string
	ACLFile      string
	ACLLogMaxLen int
	// AllChannelsByDefault is acl-pubsub-default allchannels.
	AllChannelsByDefault bool
	// RenamedCommands maps a command of the Sentinel port to its new name, both in lower case.
	// An empty name removes the command.
	RenamedCommands map[string]string

	MaxClients int
	// IdleTimeout is zero to keep idle clients for ever.
	IdleTimeout time.Duration
	// KeepAlive is zero to send no TCP keep-alives.
	KeepAlive time.Duration
}

// Bind is one host to listen on.
type Bind struct {
	Host string
	// Optional is true if the start may go on when the machine lacks this address.
	Optional bool
}

// TLS holds the tls-* directives.
type TLS struct {
	// Port is zero when there is no TLS port.
	Port int
	// Replication turns TLS on for all outgoing links, to nodes and to peers.
	Replication    bool
	CertFile       string
	KeyFile        string
	ClientCertFile string
	ClientKeyFile  string
	CACertFile     string
	CACertDir      string
	// AuthClients is "yes", "no" or "optional".
	AuthClients string
	// Only13 is true if tls-protocols allows nothing older than TLS 1.3.
	Only13 bool
	// UserField is the part of a client's certificate that names its user.
	UserField CertificateField
	// ReloadInterval is how often the files are read again. Zero means only at a reload.
	ReloadInterval time.Duration
}

// CertificateField is a value of tls-auth-clients-user, in lower case.
type CertificateField string

// The fields.
const (
	NoField    CertificateField = "off"
	CommonName CertificateField = "cn"
	// URIName stands for the URIs among the subject's alternative names.
	URIName CertificateField = "uri"
)

func defaultServer() Server {
	return Server{
		Port:           DefaultPort,
		Bind:           []Bind{{Host: "0.0.0.0"}, {Host: "::", Optional: true}},
		TLS:            TLS{AuthClients: "yes", UserField: NoField},
		Supervised:     "no",
		LogLevel:       "notice",
		SyslogIdent:    "redis",
		SyslogFacility: "local0",
		ACLLogMaxLen:   128,
		MaxClients:     10000,
		KeepAlive:      300 * time.Second,
	}
}
