package node

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

var (
	all   = []string{"a:1", "b:1", "c:1"}
	crash = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)
)

func files(m medium, history string, offset int64, before time.Duration) *Status {
	return &Status{Phase: waitingPhase, Position: position{m, history, offset, crash.Add(-before)}}
}

func live(offset int64, master bool) *Status {
	return &Status{Phase: runningPhase, Live: true, Master: master, Position: position{memory, "h", offset, crash}}
}

func in(p phase, s *Status) *Status {
	changed := *s
	changed.Phase = p
	return &changed
}

// seenBy fills in a situation in which the voters name a. A nil status is a node that does not answer.
func seenBy(self string, s situation, statuses ...*Status) *situation {
	s.self, s.all, s.master, s.patience, s.nodes = self, all, all[0], time.Minute, map[string]Status{}
	for i, status := range statuses {
		if status != nil {
			named := *status
			named.Address = all[i]
			s.nodes[all[i]] = named
		}
	}
	return &s
}

func TestRoleToStartIn(t *testing.T) {
	empty, backup := &Status{Phase: waitingPhase}, &Status{Phase: waitingPhase, Position: position{Medium: unplacedFiles}}
	logged := func(offset int64) *Status { return files(appendOnlyLog, "h", offset, 0) }
	fresh, late := situation{provisional: true}, situation{waited: time.Hour}
	freshAndLate := situation{provisional: true, waited: time.Hour}
	names := map[action]string{holdBack: "wait", lead: "lead", follow: "follow ", standBy: "stand by", claim: "claim", appoint: "appoint "}
	for _, c := range []struct {
		name  string
		given situation
		nodes []*Status
		// want has the decision of each node that is waiting.
		want string
	}{
		{"first install", fresh, []*Status{empty, empty, empty}, "lead, wait, wait"},
		{"an empty node never leads while one is away", freshAndLate, []*Status{empty, empty, nil}, "wait, wait"},
		{"a backup on any node", fresh, []*Status{empty, empty, backup}, "wait, wait, lead"},
		{"the master serves", situation{masterServes: true}, []*Status{live(9, true), empty, logged(5)}, "follow a:1, follow a:1"},
		{"the master is starting", situation{}, []*Status{live(9, true), logged(5), nil}, "wait"},
		{"the master is stopping", situation{masterServes: true}, []*Status{in(stoppingPhase, live(9, true)), logged(5), logged(5)}, "wait, wait"},
		{"the master returns before it is replaced", situation{}, []*Status{logged(9), live(9, false), empty}, "wait, follow a:1"},
		{"and is not replaced", late, []*Status{empty, live(9, false), nil}, "stand by"},
		{"the master's log needs nobody", situation{}, []*Status{logged(8), logged(9), nil}, "lead, wait"},
		{"replicas wait for the master", situation{}, []*Status{nil, logged(8), logged(9)}, "wait, wait"},
		{"but not for ever", late, []*Status{nil, logged(8), logged(9)}, "wait, claim"},
		{"the master has lost its volume", situation{}, []*Status{empty, logged(9), logged(8)}, "wait, claim, wait"},
		{"the master has an old volume", situation{}, []*Status{files(appendOnlyLog, "h", 2, time.Hour), logged(8), logged(9)}, "wait, wait, claim"},
		{"snapshots are compared", situation{}, []*Status{files(snapshot, "h", 7, 0), files(snapshot, "h", 8, 0), empty}, "wait, claim, wait"},
		{"a later history beats a higher offset", situation{}, []*Status{empty, files(appendOnlyLog, "old", 900, time.Hour), logged(1)}, "wait, wait, claim"},
		{"a claim stands", situation{}, []*Status{logged(9), in(claimingPhase, logged(8)), logged(8)}, "wait, wait"},
		{"the best copy is running already", situation{}, []*Status{empty, in(runningPhase, logged(9)), logged(8)}, "wait, follow a:1"},
		{"new voters name a stale node", fresh, []*Status{logged(7), logged(9), logged(8)}, "wait, lead, wait"},
		{"new voters have not found the master", fresh, []*Status{empty, live(9, false), live(9, true)}, "follow c:1"},
		{"new voters have only replicas", freshAndLate, []*Status{empty, live(8, false), live(9, false)}, "appoint c:1"},
	} {
		var got []string
		for i, status := range c.nodes {
			if status != nil && status.Phase == waitingPhase {
				d := seenBy(all[i], c.given, c.nodes...).decide()
				got = append(got, names[d.action]+d.node)
			}
		}
		if got := strings.Join(got, ", "); got != c.want {
			t.Errorf("%s: %s, want %s", c.name, got, c.want)
		}
	}
}

func TestOneNodeGoesFirstAfterAnOutage(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		given := situation{provisional: rapid.Bool().Draw(t, "provisional")}
		nodes, anyData := make([]*Status, len(all)), false
		for i := range nodes {
			m := rapid.SampledFrom([]medium{nothing, unplacedFiles, snapshot, appendOnlyLog}).Draw(t, "medium")
			nodes[i] = &Status{Phase: waitingPhase, Position: position{Medium: m}}
			if m == snapshot || m == appendOnlyLog {
				nodes[i] = files(m, rapid.SampledFrom([]string{"g", "h"}).Draw(t, "history"),
					rapid.Int64Range(0, 3).Draw(t, "offset"), time.Duration(rapid.IntRange(0, 3).Draw(t, "age"))*4*time.Second)
			}
			anyData = anyData || m != nothing
		}
		first := 0
		for i, self := range all {
			if d := seenBy(self, given, nodes...).decide(); d.action != holdBack {
				first++
				if anyData && nodes[i].Position.Medium == nothing {
					t.Fatalf("the empty node %s goes first", self)
				}
			}
		}
		if first != 1 {
			t.Fatalf("%d nodes go first", first)
		}
	})
}

func TestFilesOfANodeThatNeverSyncedAreNoCopy(t *testing.T) {
	dir := t.TempDir()
	open := func() medium {
		d, err := openDisk(t.Context(), dir, slog.Default())
		if err != nil {
			t.Fatal(err)
		}
		defer d.close()
		return d.found.Medium
	}
	open()
	if err := os.Mkdir(filepath.Join(dir, logDir), 0o700); err != nil {
		t.Fatal(err)
	}
	if got := open(); got != nothing {
		t.Errorf("the files count as %q", got)
	}
	if err := os.Remove(filepath.Join(dir, positionFile)); err != nil {
		t.Fatal(err)
	}
	if got := open(); got != unplacedFiles {
		t.Errorf("files from elsewhere count as %q", got)
	}
}
