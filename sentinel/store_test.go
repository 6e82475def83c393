package sentinel

import (
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

func readText(t *testing.T, path string) string {
	t.Helper()
	text, err := sentinelconf.ReadText(path)
	must(t, err)
	return text
}

// firstReleaseFile has every line that the first release can write. Every later version must load
// it, so it is never edited: a new format gets a file of its own.
const firstReleaseFile = "testdata/first-release.state"

func firstReleaseState() core.State {
	orders := core.MasterState{
		Name: "orders", Addr: core.Addr{Host: "127.0.0.1", Port: 6380}, QuorumInForce: 2,
		ConfigEpoch: 9, VotedEpoch: 11, History: strings.Repeat("4", 40),
		Settings: core.Settings{
			FastProbes: true, Options: sentinelconf.Options{DownAfter: 5 * time.Second, FailoverTimeout: time.Minute, ParallelSyncs: 1},
		},
		Replicas: []core.Addr{{Host: "127.0.0.1", Port: 6379}, {Host: "::1", Port: 6381}},
		Peers: []core.Peer{
			{ID: strings.Repeat("2", 40), Addr: core.Addr{Host: "127.0.0.2", Port: 26400}},
			{ID: strings.Repeat("3", 40), Addr: core.Addr{Host: "localhost", Port: 26379}},
		},
	}
	byCommand := core.MasterState{
		Name: "café", Addr: core.Addr{Host: "localhost", Port: 7000}, QuorumInForce: 3,
		Settings: core.Settings{Options: sentinelconf.Options{
			Quorum: 3, DownAfter: 30 * time.Second, FailoverTimeout: 3 * time.Minute, ParallelSyncs: 4,
			RebootDownAfter: 1500 * time.Millisecond, AuthUser: "watcher", AuthPass: `back\slash`,
			NotificationScript: "/bin/sh", ClientReconfigScript: "/usr/bin/env",
			RenamedCommands: map[string]string{"CONFIG": "tune", "SLAVEOF": "follow"},
		}},
	}
	return core.State{
		ID: strings.Repeat("1", 40), Epoch: 12, Masters: []core.MasterState{orders, byCommand},
		Globals: core.Globals{
			AnnounceIP: "localhost", AnnouncePort: 26401, SentinelUser: "peer", SentinelPass: "two \"words\"\n\xff",
			AllowScriptsReconfig: true, ResolveHostnames: true, AnnounceHostnames: true,
		},
	}
}

// openState never runs the Sentinel, so the addresses in the state are not contacted.
func openState(t *testing.T, state string, masters ...config.Master) *Sentinel {
	t.Helper()
	m := newMember(t, "", asObserver)
	m.cfg.Masters, m.cfg.Sentinel.Listen = masters, nil
	must(t, os.WriteFile(m.cfg.Sentinel.StateFile, []byte(state), 0o600))
	s, err := New(m.cfg, slog.New(slog.DiscardHandler))
	must(t, err)
	t.Cleanup(s.close)
	return s
}

func TestStateFileOfTheFirstReleaseLoads(t *testing.T) {
	t.Parallel()
	orders := config.DefaultMaster("orders", "127.0.0.1:6379")
	orders.DownAfter = 7 * time.Second // A default would replace the saved one. See TestWhoDecidesTheTiming.
	s, want := openState(t, readText(t, firstReleaseFile), orders), firstReleaseState()
	if got := s.core.State(); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
	server := s.file.Server
	if server.Port != 26400 || server.LogLevel != "warning" || len(server.Users) != 2 {
		t.Errorf("the other lines gave %+v", server)
	}
	if got := openState(t, readText(t, firstReleaseFile)).core.State().Masters; !reflect.DeepEqual(got, want.Masters[1:]) {
		t.Errorf("a configuration without the master that it had added gave %+v", got)
	}

	var err error
	s.file, err = sentinelconf.Parse(filepath.Join(t.TempDir(), "new"), "")
	must(t, err)
	s.file.Replace("port", [][]string{{"26400"}})
	s.file.Replace("loglevel", [][]string{{server.LogLevel}})
	s.file.Replace("user", server.Users)
	must(t, s.save())
	if got := readText(t, s.file.Path); got != readText(t, firstReleaseFile) {
		t.Errorf("the format has changed. The same state is now written as:\n%s", got)
	}
}

func TestSightingOfTheMasterSurvivesARestart(t *testing.T) {
	t.Parallel()
	const line = "#sentinel-proxy master orders seen 2020-02-03T04:05:06Z\n"
	s := openState(t, "sentinel monitor orders 127.0.0.1 7000 1\n"+line)
	if got, want := s.core.State().Masters[0].SeenAt, time.Date(2020, 2, 3, 4, 5, 6, 0, time.UTC); !got.Equal(want) {
		t.Errorf("got %v, want %v", got, want)
	}
	must(t, s.save())
	if got := readText(t, s.file.Path); !strings.Contains(got, line) {
		t.Errorf("the sighting is missing from:\n%s", got)
	}
}

func TestSecretAddedByAReloadStaysOutOfTheStateFile(t *testing.T) {
	t.Parallel()
	m := startMember(t, redistest.FreeAddr(t))
	for _, password := range []config.Secret{"hush", ""} {
		m.cfg.Sentinel.PeerPassword = password
		must(t, m.Reload(m.cfg))
		m.command("SENTINEL", "FLUSHCONFIG")
		if saved := readText(t, m.cfg.Sentinel.StateFile); strings.Contains(saved, "hush") {
			t.Fatalf("the state file holds:\n%s", saved)
		}
		if got, err := m.port.Do(t.Context(), "SENTINEL", "CONFIG", "GET", "sentinel-pass").StringSlice(); err != nil || got[1] != string(password) {
			t.Errorf("sentinel-pass is %q (%v), want %q", got, err, string(password))
		}
	}
}

func TestRestartAfterAConfiguredScriptIsGone(t *testing.T) {
	t.Parallel()
	script := filepath.Join(t.TempDir(), "script")
	must(t, os.Symlink("/bin/sh", script))
	m := startMember(t, redistest.FreeAddr(t), withMaster(func(m *config.Master) { m.ClientReconfigScript = script }))
	must(t, os.Remove(script))
	m.cfg.Masters[0].ClientReconfigScript = ""
	m.launch()
}

func TestMasterAddedAgainByAReloadTakesItsNewAddress(t *testing.T) {
	t.Parallel()
	m := startMember(t, redistest.FreeAddr(t))
	m.launch()
	m.cfg.Masters = nil
	must(t, m.Reload(m.cfg))
	moved := redistest.FreeAddr(t)
	m.cfg.Masters = []config.Master{config.DefaultMaster(masterName, moved)}
	must(t, m.Reload(m.cfg))
	if got := m.master().Master.Addr; got != moved {
		t.Errorf("the master is %s, not %s", got, moved)
	}
}

// limitDescriptors acts on the whole process, so its caller must not run in parallel.
func limitDescriptors(t *testing.T, most uint64) {
	t.Helper()
	var before syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &before))
	must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: most, Max: before.Max}))
	t.Cleanup(func() { must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &before)) })
}

func TestOutOfDescriptors(t *testing.T) {
	set := redistest.Replicated(t, 0)
	m := startQuorum(t, set, 1)[0]
	host, port := localredis.HostPort(set.Master.Addr)
	m.command("PING")

	t.Run("it votes", func(t *testing.T) {
		limitDescriptors(t, 256)
		candidate := strings.Repeat("c", 40)
		for _, epoch := range []string{"1", "2", "3", "4", "5", "6"} {
			for file, err := os.Open(os.DevNull); err == nil; file, err = os.Open(os.DevNull) {
				t.Cleanup(func() { file.Close() })
			}
			ballot, err := m.port.Do(t.Context(), "SENTINEL", "IS-MASTER-DOWN-BY-ADDR", host, port, epoch, candidate).Slice()
			if err != nil || ballot[1] != candidate {
				t.Fatalf("in epoch %s it answered %v (%v)", epoch, ballot, err)
			}
		}
	})
	if saved := readText(t, m.cfg.Sentinel.StateFile); !strings.Contains(saved, "leader-epoch orders 6") {
		t.Errorf("the vote is not in:\n%s", saved)
	}

	t.Run("it blames no node", func(t *testing.T) {
		mustDo(t, set.Master, "PING")
		limitDescriptors(t, 0)
		mustDo(t, set.Master, "CLIENT", "KILL", "TYPE", "normal")
		// There is no condition to wait for: the point is that nothing happens.
		time.Sleep(2 * testDownAfter)
		if status := m.master(); status.Master.Down || status.State == topology.MasterDown {
			t.Errorf("the master is %+v, and %s", status.Master, status.State)
		}
	})
}
