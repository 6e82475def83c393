package session

import (
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// Record returns the session as another process is given it. Tracking must not be redirected.
func (s *State) Record() handover.Session {
	record := handover.Session{
		Database: s.database, Protocol: int(s.protocol),
		Name: s.labels.Name, LibraryName: s.labels.LibraryName, LibraryVersion: s.labels.LibraryVersion,
		RepliesOff: s.replies == RepliesOff, SkipsReply: s.replies == SkipNextReply, Notifications: s.notifications,
		Caching: s.caching, Watching: s.watching, WatchBroken: s.watchBroken,
	}
	for _, step := range s.Steps(0) {
		record.Calls = append(record.Calls, step)
	}
	for _, call := range s.Fieldsets() {
		record.Calls = append(record.Calls, stepOf(resp.Arguments(nil, call)))
	}
	if t := s.transaction; t != nil {
		record.InTransaction, record.TransactionCaching, record.Queued = true, t.caching, t.members()
	}
	return record
}

// members undoes Queue and Refuse.
func (t *Transaction) members() (members []handover.Member) {
	special, index := t.special, 0
	for sent, rest := resp.Sequence(t.replay).Cut(); sent != nil; sent, rest = rest.Cut() {
		m := handover.Member{Command: sent, Sent: sent, Refused: slices.Contains(t.refused, len(members))}
		if !m.Refused {
			if len(special) > 0 && special[0].Index == index {
				m.Command, special = special[0].Raw, special[1:]
			}
			index++
		}
		members = append(members, m)
	}
	return members
}

// FromRecord undoes Record. commands knows them by the names that the nodes use.
func FromRecord(record *handover.Session, commands *command.Table) State {
	s := New()
	for _, call := range record.Calls {
		s.restore(resp.Arguments(nil, resp.AppendCommand(nil, call...)), commands)
	}
	s.database, s.protocol = record.Database, resp.Protocol(record.Protocol)
	s.labels = Labels{record.Name, record.LibraryName, record.LibraryVersion}
	s.notifications, s.caching, s.watching, s.watchBroken = record.Notifications, record.Caching, record.Watching, record.WatchBroken
	if record.RepliesOff {
		s.replies = RepliesOff
	} else if record.SkipsReply {
		s.replies = SkipNextReply
	}
	if record.InTransaction {
		s.transaction = restoreTransaction(record, commands)
	}
	return s
}

func (s *State) restore(args [][]byte, commands *command.Table) {
	// The session names its own steps as Redis does, and keeps clients' calls as they came.
	spec := commands.Lookup(args)
	if spec.Op == command.Unknown {
		spec = command.Builtin().Lookup(args)
	}
	if spec.Op == command.Subscription {
		s.Confirm(resp.AppendCommand(nil, strings.ToLower(string(args[0])), string(args[1])))
	} else {
		s.Apply(spec.Op, spec, args)
	}
}

func restoreTransaction(record *handover.Session, commands *command.Table) *Transaction {
	t := &Transaction{caching: record.TransactionCaching, opened: true}
	for _, queued := range record.Queued {
		args := resp.Arguments(nil, queued.Command)
		spec := commands.Lookup(args)
		if m := (Member{Spec: spec, Op: spec.Call(args).Op, Raw: queued.Command}); queued.Refused {
			t.Refuse(m)
		} else {
			t.Queue(m, queued.Sent)
		}
	}
	return t
}
