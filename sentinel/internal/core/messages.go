package core

import (
	"strconv"
	"strings"
	"time"
)

// Message is something published. Hello or Note is set, or else it is a stock Sentinel's event.
type Message struct {
	Hello *Hello
	Note  *Note
	// Event and Payload are a stock Sentinel's event.
	Event, Payload string
}

// Hello is a voter's announcement of itself and of its configuration for one group.
type Hello struct {
	From        Peer
	Epoch       uint64
	Master      string
	MasterAddr  Addr
	ConfigEpoch uint64
}

// String returns the hello as it is published.
func (h *Hello) String() string {
	return strings.Join([]string{
		h.From.Addr.Host, strconv.Itoa(h.From.Addr.Port), h.From.ID, strconv.FormatUint(h.Epoch, 10),
		h.Master, h.MasterAddr.Host, strconv.Itoa(h.MasterAddr.Port), strconv.FormatUint(h.ConfigEpoch, 10),
	}, ",")
}

const idLength = 40

// ParseHello returns nil for anything but a well-formed hello.
func ParseHello(payload string) *Hello {
	var field [8]string
	if strings.Count(payload, ",") != len(field)-1 {
		return nil
	}
	for i := range field {
		field[i], payload, _ = strings.Cut(payload, ",")
	}
	from, fromOK := ParseAddr(field[0], field[1])
	addr, masterOK := ParseAddr(field[5], field[6])
	epoch, epochOK := ParseEpoch(field[3])
	configEpoch, configOK := ParseEpoch(field[7])
	if !fromOK || !masterOK || !epochOK || !configOK || !isID(field[2]) {
		return nil
	}
	return &Hello{From: Peer{field[2], from}, Epoch: epoch, Master: field[4], MasterAddr: addr, ConfigEpoch: configEpoch}
}

// ParseAddr accepts a host that is one printable word, and a port from 1 to 65535.
func ParseAddr(host, port string) (Addr, bool) {
	n, err := strconv.ParseUint(port, 10, 16)
	return Addr{host, int(n)}, err == nil && n > 0 && isWord(host)
}

// ParseEpoch leaves room above the largest epoch, so that the next one is still a valid integer.
func ParseEpoch(text string) (uint64, bool) {
	epoch, err := strconv.ParseUint(text, 10, 62)
	return epoch, err == nil
}

func isID(id string) bool { return len(id) == idLength && isWord(id) }

func isWord(text string) bool {
	const maxHostName = 255
	return text != "" && len(text) <= maxHostName &&
		!strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' || r == ',' })
}

// NoteKind is the purpose of a Note.
type NoteKind string

// The notes. The leader of a switchover sends hold, moved and release, and every other process
// answers the first two with drained and arrived.
const (
	NoteHold    NoteKind = "hold"
	NoteDrained NoteKind = "drained"
	NoteMoved   NoteKind = "moved"
	NoteArrived NoteKind = "arrived"
	NoteRelease NoteKind = "release"
	// NoteRollCall asks the voters for their hellos, so that a new process need not wait for them.
	NoteRollCall NoteKind = "roll-call"
)

// Note is a message among our own processes, observers included.
type Note struct {
	Kind  NoteKind
	From  string
	Epoch uint64
	// Target is the replica that takes over from the master whose run ID is FormerRunID.
	Target      Addr
	FormerRunID string
}

// Poll asks a peer where it stands on one group, and perhaps for a vote or a lease.
type Poll struct {
	// OwnKind is true when the peer is one of our own processes. A stock Sentinel is asked through
	// its own commands, and knows nothing of Gentle and WantsLease.
	OwnKind     bool
	Master      string
	Addr        Addr
	ConfigEpoch uint64
	Epoch       uint64
	// Candidate is the asker's ID if it wants a vote in Epoch, and else empty.
	Candidate string
	// Gentle promises that the master gets no write after the promotion, so no lease need run out.
	Gentle     bool
	WantsLease bool
	// FromObserver is true if the asker has no vote. Its configuration then teaches the peer nothing.
	FromObserver bool
}

// Work is what a Sentinel is doing about a group.
type Work string

// The kinds of work.
const (
	WorkNone       Work = ""
	WorkElecting   Work = "electing"
	WorkPromoting  Work = "promoting"
	WorkSwitchover Work = "handover"
	WorkRepointing Work = "repointing"
)

// Standing answers a Poll.
type Standing struct {
	Ballot
	// Addr is zero if the peer did not show its configuration. Work is then unknown too.
	Addr        Addr
	ConfigEpoch uint64
	Work        Work
	// Withheld says that a vote has been cast, and will be shown when the voter's leases end.
	Withheld bool
	// Unresolved says that the peer has voted in an epoch of which it knows no outcome.
	Unresolved bool
	Lease      time.Duration
	// SeenAgo is the time since the peer last saw the master serve, or zero if it does not say.
	SeenAgo time.Duration
	// Accepted is the run ID of a master that the peer keeps whatever data it lacks, or empty.
	Accepted string
	// ServesAccepted says that the peer is in touch with that very process, as the master.
	ServesAccepted bool
}

// NoLeader stands in a Ballot for no vote, and in a request for no candidate.
const NoLeader = "*"

// Ballot answers SENTINEL is-master-down-by-addr.
type Ballot struct {
	Down   bool
	Leader string
	Epoch  uint64
}

// Survey is what a member of a quorum knows about a group.
type Survey struct {
	Addr            Addr
	ConfigEpoch     uint64
	Quorum          int
	DownAfter       time.Duration
	QuickDetection  bool
	FailoverTimeout time.Duration
	ParallelSyncs   int
	Replicas        []Addr
	Peers           []Peer
}
