// Package clientlist answers CLIENT LIST and picks the clients for CLIENT KILL. A node sees only the
// proxy's links, so the proxy does both for its own clients. The package works on copies of their
// state, and has none of its own.
package clientlist

import (
	"fmt"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/session"
)

// Entry describes one client at one moment.
type Entry struct {
	ID              int64
	Addr, LocalAddr string
	User            string
	Age, Idle       time.Duration
	// LastCommand is empty before the first.
	LastCommand            string
	Blocked, InTransaction bool
	Session                *session.State
	Buffers                Buffers
}

// Buffers are the sizes of what the proxy holds for a client.
type Buffers struct{ Input, Commands, OutputChunks, Output, Total int }

// Line returns the client's line in CLIENT LIST. From Redis 7.2 on it names the client's library.
func (e *Entry) Line(withLibrary bool) string {
	s, labels := e.Session, e.Session.Labels()
	queued, lastCommand := -1, "NULL"
	if e.InTransaction {
		queued = s.Transaction().Len()
	}
	if e.LastCommand != "" {
		lastCommand = e.LastCommand
	}
	line := fmt.Sprintf("id=%d addr=%s laddr=%s fd=-1 name=%s age=%d idle=%d flags=%s db=%d sub=%d psub=%d ssub=%d "+
		"multi=%d qbuf=%d qbuf-free=0 argv-mem=%d multi-mem=%d rbs=0 rbp=0 obl=0 oll=%d omem=%d tot-mem=%d events=r "+
		"cmd=%s user=%s redir=%d resp=%d",
		e.ID, e.Addr, e.LocalAddr, shown(labels.Name), seconds(e.Age), seconds(e.Idle), e.flags(), s.Database(),
		s.Subscriptions(session.Channels), s.Subscriptions(session.Patterns), s.Subscriptions(session.ShardChannels),
		queued, e.Buffers.Input, e.Buffers.Commands, s.Transaction().Size(), e.Buffers.OutputChunks, e.Buffers.Output, e.Buffers.Total,
		lastCommand, e.User, RedirectID(s), s.Protocol())
	if withLibrary {
		line += fmt.Sprintf(" lib-name=%s lib-ver=%s", shown(labels.LibraryName), shown(labels.LibraryVersion))
	}
	return line + "\n"
}

// RedirectID returns the reply to CLIENT GETREDIR.
func RedirectID(s *session.State) int64 {
	if !s.Tracks() {
		return -1
	}
	return s.Tracking().Redirect
}

func seconds(d time.Duration) int64 { return int64(d / time.Second) }

// shown returns the part of a name that Redis has checked for spaces and line breaks.
func shown(name string) string {
	checked, _, _ := strings.Cut(name, "\x00")
	return checked
}

func (e *Entry) flags() string {
	s, tracking := e.Session, e.Session.Tracking()
	var flags []byte
	for _, flag := range []struct {
		letter byte
		set    bool
	}{
		{'O', s.Monitoring()}, {'P', s.Subscribed()}, {'x', e.InTransaction}, {'b', e.Blocked}, {'t', s.Tracks()},
		{'R', tracking.RedirectBroken}, {'B', tracking.Broadcast}, {'d', s.WatchBroken()}, {'U', e.Addr == e.LocalAddr},
		{'e', s.Setting("client|no-evict") != nil}, {'T', s.Setting("client|no-touch") != nil},
	} {
		if flag.set {
			flags = append(flags, flag.letter)
		}
	}
	if flags == nil {
		return "N"
	}
	return string(flags)
}
