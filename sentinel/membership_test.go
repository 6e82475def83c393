package sentinel

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

func TestAddressOfAReplicaLeadsToItsMaster(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 2)
	m := startMember(t, set.Replicas[0].Addr)
	awaitSuccessor(t, []*member{m}, set.Master)
	m.awaitReady(1, 2)
	if status := m.master(); status.Failovers != 0 || status.Epoch != 0 {
		t.Errorf("following the replica counted as a failover: %+v", status)
	}
}

func TestJoiningTakesOverTheSettingsThatAreNotNamed(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	stock := startStock(t, set, 1)
	m := startMember(t, "", withMaster(func(m *config.Master) {
		m.Sentinels = []string{redistest.FreeAddr(t), stock[0].Addr}
		m.DownAfter, m.FailoverTimeout, m.Named = time.Hour, 77*time.Second, config.SettingFailoverTimeout
	}))
	for range 2 {
		m.awaitReady(2, 1)
		view, err := m.port.Do(t.Context(), "SENTINEL", "MASTER", masterName).StringSlice()
		text := strings.Join(view, " ")
		for _, setting := range []string{"down-after-milliseconds 1000 ", "quorum 1 ", "failover-timeout 77000 "} {
			if !strings.Contains(text, setting) {
				t.Errorf("%q is not in %q (%v)", setting, text, err)
			}
		}
		m.launch()
	}
}

func TestJoiningAnUnknownMasterSaysWhy(t *testing.T) {
	t.Parallel()
	stock := redistest.Sentinel(t)
	m := startMember(t, "", withMaster(func(m *config.Master) { m.Sentinels = []string{stock.Addr} }))
	m.awaitLog("No such master with that name")
	if state := m.feed.Latest().State; state != topology.MasterUnknown {
		t.Errorf("the state is %s", state)
	}
}

func TestRestartKeepsIdentityMasterAndAQuorumThatFollowsTheVoters(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	members := startQuorum(t, set, 1)
	first := members[0]
	set.Master.Kill()
	successor := awaitSuccessor(t, members, set.Replicas...)
	before := first.Status()

	first.launch()
	awaitSuccessor(t, members, successor)
	if after := first.Status(); after.ID != before.ID || after.Epoch != before.Epoch || after.Masters[0].Quorum != 1 {
		t.Errorf("before the restart: %+v; after it: %+v", before, after)
	}
	startMember(t, successor.Addr)
	startMember(t, successor.Addr)
	redistest.WaitFor(t, "a quorum of two in three", func() bool { return first.master().Voters == 3 && first.master().Quorum == 2 })
}

func TestObserverIsInvisibleAndNeedsNoFile(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	observer := startMember(t, set.Master.Addr, asObserver, func(cfg *config.Config) { cfg.Sentinel.StateFile = "" })
	observer.awaitReady(0, 1)
	voter := startQuorum(t, set, 1)[0]
	observer.awaitReady(1, 1)
	set.Master.Kill()
	awaitSuccessor(t, []*member{voter, observer}, set.Replicas...)
	if peers := voter.master().Peers; len(peers) != 0 {
		t.Errorf("the voter knows of %+v", peers)
	}
}

func TestCarelessVoterIsRefused(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]option{
		"no state file":         func(cfg *config.Config) { cfg.Sentinel.StateFile = "" },
		"unwritable state file": func(cfg *config.Config) { cfg.Sentinel.StateFile = filepath.Join(t.TempDir(), "missing", "state") },
		"no port":               func(cfg *config.Config) { cfg.Sentinel.Listen = nil },
		// New dials nothing, so the address for documentation is never contacted.
		"loopback with remote nodes": withMaster(func(m *config.Master) { m.Address = "192.0.2.1:6379" }),
	} {
		m := newMember(t, redistest.FreeAddr(t), change)
		if _, err := New(m.cfg, slog.New(slog.DiscardHandler)); err == nil || !strings.Contains(err.Error(), `role = "observer"`) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestConfiguredSecretsStayOutOfTheStateFile(t *testing.T) {
	t.Parallel()
	m := startMember(t, redistest.FreeAddr(t), func(cfg *config.Config) {
		cfg.Masters[0].Password, cfg.Sentinel.PeerPassword = "hush-node", "hush-peer"
	})
	m.command("SENTINEL", "FLUSHCONFIG")
	saved, err := os.ReadFile(m.cfg.Sentinel.StateFile)
	if err != nil || strings.Contains(string(saved), "hush") || !strings.Contains(string(saved), masterName) {
		t.Errorf("the state file holds %q (%v)", saved, err)
	}
}

func TestReloadChangesSettingsAndMasters(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	m := startQuorum(t, set, 1)[0]
	m.command("SENTINEL", "MONITOR", "by-hand", "127.0.0.1", strings.Split(redistest.FreeAddr(t), ":")[1], 1)
	reload := func(masters ...config.Master) {
		t.Helper()
		m.cfg.Masters = masters
		must(t, m.Reload(m.cfg))
	}
	names := func() (list string) {
		for _, master := range m.Status().Masters {
			list += master.Name + " "
		}
		return list
	}

	changed := m.cfg.Masters[0]
	changed.DownAfter, changed.Named = 7*time.Second, config.SettingDownAfter
	reload(changed, config.DefaultMaster("added", redistest.FreeAddr(t)))
	redistest.WaitFor(t, "the new down_after", func() bool { return m.feed.Latest().DownAfter == 7*time.Second })
	if got := names(); got != "orders by-hand added " {
		t.Errorf("after the reload: %s", got)
	}

	m.cfg.Masters = m.cfg.Masters[:1]
	m.launch()
	if got := names(); got != "orders by-hand " {
		t.Errorf("after a restart without the added master: %s", got)
	}
	reload()
	redistest.WaitFor(t, "the feed of a removed master to stop", func() bool { return m.feed.Latest().State == topology.MasterUnknown })
}

func TestLeaseNeedsAMajority(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	members := startQuorum(t, set, 3, withMaster(func(m *config.Master) { m.RequireMajority = true }))
	leased := func() bool { return members[0].feed.Latest().Lease.After(time.Now()) }
	members[1].halt()
	halted := time.Now()
	redistest.WaitFor(t, "a lease from two of three", func() bool { return members[0].feed.Latest().Lease.After(halted.Add(2 * testDownAfter)) })
	members[2].halt()
	redistest.WaitFor(t, "the lease to end", func() bool { return !leased() })
	members[1].launch()
	redistest.WaitFor(t, "a new lease", leased)
}

func TestMaxClientsMayExceedStocksDefaultAndBeReloaded(t *testing.T) {
	t.Parallel()
	m := startMember(t, redistest.FreeAddr(t), func(cfg *config.Config) { cfg.Sentinel.MaxClients = 12345 })
	expect := func(want string) {
		t.Helper()
		if info, err := m.port.Info(t.Context(), "clients").Result(); !strings.Contains(info, want) {
			t.Errorf("got %q, %v; want %s", info, err, want)
		}
	}
	expect("maxclients:12345")
	m.cfg.Sentinel.MaxClients = 77
	must(t, m.Reload(m.cfg))
	expect("maxclients:77")
}
