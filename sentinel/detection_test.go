package sentinel

import (
	"fmt"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

const quickTiming = "3.5s, quick"

func withDefaultTiming(cfg *config.Config) {
	cfg.Masters[0].DownAfter = config.DefaultMaster("", "").DownAfter
}

func namingDownAfter(d time.Duration) option {
	return withMaster(func(m *config.Master) { m.DownAfter, m.Named = d, m.Named|config.SettingDownAfter })
}

func timingOf(settings core.Settings) string {
	if settings.QuickDetection {
		return settings.DownAfter.String() + ", quick"
	}
	return settings.DownAfter.String()
}

func (m *member) requireTiming(want string) {
	m.t.Helper()
	var settings core.Settings
	m.between(func(c *core.Core) { settings, _ = c.Settings(masterName) })
	if got := timingOf(settings); got != want {
		m.t.Errorf("the timing is %q, want %q", got, want)
	}
}

func TestWhoDecidesTheTiming(t *testing.T) {
	t.Parallel()
	const mark = "#sentinel-proxy master orders auto-down-after "
	saved := func(millis int) string {
		return fmt.Sprintf("sentinel monitor orders 127.0.0.1 7000 1\nsentinel down-after-milliseconds orders %d\n", millis)
	}
	joining := withMaster(func(m *config.Master) { m.Address, m.Sentinels = "", []string{"127.0.0.1:7001"} })
	asStock := func(cfg *config.Config) { cfg.Stock = &config.Stock{} }
	for name, c := range map[string]struct {
		state  string
		adjust option
		want   string
	}{
		"nobody":                            {"", nil, quickTiming},
		"the configuration":                 {"", namingDownAfter(3500 * time.Millisecond), "3.5s"},
		"a Go program":                      {"", withMaster(func(m *config.Master) { m.DownAfter = time.Minute }), "1m0s"},
		"the first release's default":       {readText(t, firstReleaseFile), nil, quickTiming},
		"the same, named":                   {saved(5000), namingDownAfter(5 * time.Second), "5s"},
		"the same, taken from a quorum":     {saved(5000), joining, "5s"},
		"the same, in a sentinel.conf":      {saved(5000), asStock, "5s"},
		"the first release's SENTINEL SET":  {saved(2000), nil, "2s"},
		"the configuration, over a default": {saved(3500) + mark + "3500\n", namingDownAfter(time.Second), "1s"},
		"a stock Sentinel on our file":      {saved(5000) + mark + "3500\n", nil, "5s"},
		"our file as a sentinel.conf":       {saved(3500) + mark + "3500\n", asStock, "3.5s"},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMember(t, "127.0.0.1:7000", asObserver, withDefaultTiming)
			if c.adjust != nil {
				c.adjust(&m.cfg)
			}
			must(t, os.WriteFile(m.cfg.Sentinel.StateFile, []byte(c.state), 0o600))
			m.cfg.Sentinel.Listen = nil
			// The second start is on what the first has saved. Neither runs, so no address is contacted.
			for range 2 {
				var err error
				m.Sentinel, err = New(m.cfg, slog.New(slog.DiscardHandler))
				must(t, err)
				m.requireTiming(c.want)
				must(t, m.save())
				m.close()
			}
		})
	}
}

func TestChoosingATimingEndsQuickDetection(t *testing.T) {
	t.Parallel()
	m := startMember(t, redistest.FreeAddr(t), withDefaultTiming)
	for _, chosen := range []time.Duration{3500 * time.Millisecond, 5 * time.Second} {
		m.command("SENTINEL", "SET", masterName, "down-after-milliseconds", chosen.Milliseconds())
		must(t, m.Reload(m.cfg))
		m.requireTiming(chosen.String())
		m.launch()
		m.requireTiming(chosen.String())
	}
	named := m.cfg
	named.Masters = []config.Master{m.cfg.Masters[0]}
	namingDownAfter(time.Minute)(&named)
	must(t, m.Reload(named))
	m.requireTiming("1m0s")
	must(t, m.Reload(m.cfg))
	m.requireTiming(quickTiming)
}

func TestJoiningTakesOverQuickDetection(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 0)
	first := startQuorum(t, set, 1, withDefaultTiming)[0]
	m := startMember(t, "", withDefaultTiming, withMaster(func(m *config.Master) { m.Sentinels = []string{first.addr} }))
	for range 2 {
		m.awaitReady(2, 0)
		m.requireTiming(quickTiming)
		m.launch()
	}
}

// withEndlessPatience leaves only quick detection to find a node down.
func withEndlessPatience(m *member) {
	m.between(func(c *core.Core) {
		settings, _ := c.Settings(masterName)
		settings.DownAfter = time.Hour
		must(m.t, c.Configure(masterName, settings))
	})
}

func TestBusyMasterIsKeptAndDeadOneIsNot(t *testing.T) {
	t.Parallel()
	for name, secure := range map[string]*config.ClientTLS{"plain": nil, "TLS": redistest.NewAuthority(t).Issue(t).Client()} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			set := redistest.ReplicatedWith(t, 1, localredis.Options{TLS: secure})
			// The accept queue is full after the first knocks.
			redistest.Restart(t, set.Master, "--tcp-backlog", "1")
			redistest.WaitInSync(t, set.Master, set.Replicas...)
			m := startQuorum(t, set, 1, withDefaultTiming, func(cfg *config.Config) { cfg.RedisTLS = secure })[0]
			withEndlessPatience(m)
			set.Master.Freeze()
			// There is no condition to wait for: the point is that nothing happens.
			time.Sleep(2 * time.Second)
			if strings.Contains(m.logText(), "+sdown") {
				t.Fatal("a busy master was found down")
			}
			set.Master.Kill()
			awaitSuccessor(t, []*member{m}, set.Replicas...)
		})
	}
}

// A child that is saving has copies of its parent's connections, which so outlive the parent.
func TestMasterThatDiesWhileSavingIsFoundDead(t *testing.T) {
	t.Parallel()
	addr := redistest.FreeAddr(t)
	host, port := localredis.HostPort(addr)
	// The child would be ended with the process that the test has started, so that one is a shell.
	shell, err := redistest.Group(t).NewProcess("sh", addr, "-c", `"$@"; exec sleep 600`, "sh", localredis.Program("redis-server"),
		"--bind", host, "--port", port, "--repl-diskless-sync-delay", "0")
	must(t, err)
	redistest.Restart(t, shell)
	master := &localredis.Server{Process: shell, Client: newPortClient(t, addr, "")}
	replica := redistest.Replica(t, addr)
	mustDo(t, master, "SET", "k", "v")
	redistest.WaitInSync(t, master, replica)
	m := startQuorum(t, &localredis.Replicated{Master: master, Replicas: []*localredis.Server{replica}}, 1, withDefaultTiming)[0]
	withEndlessPatience(m)

	pid, err := strconv.Atoi(redistest.Info(t, master, "process_id"))
	must(t, err)
	mustDo(t, master, "CONFIG", "SET", "rdb-key-save-delay", 600_000_000)
	// The child that has filled the replica may not have been reaped yet.
	redistest.WaitFor(t, "a save", func() bool { return master.Client.BgSave(t.Context()).Err() == nil })
	must(t, syscall.Kill(pid, syscall.SIGKILL))
	awaitSuccessor(t, []*member{m}, replica)
}
