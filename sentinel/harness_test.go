package sentinel

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

const (
	masterName    = "orders"
	testDownAfter = time.Second
)

// member is a Sentinel in this process, with a data path that only records and settles.
type member struct {
	t    *testing.T
	cfg  config.Config
	addr string
	port *redis.Client
	// prepare, if set, adjusts each new Sentinel before it runs.
	prepare func(*Sentinel)

	*Sentinel
	feed topology.Feed
	halt func()

	mu        sync.Mutex
	logged    bytes.Buffer
	snapshots []*topology.Snapshot
}

type option func(*config.Config)

func asObserver(cfg *config.Config) { cfg.Sentinel.Role = config.Observer }

func withMaster(change func(*config.Master)) option {
	return func(cfg *config.Config) { change(&cfg.Masters[0]) }
}

func withQuorum(quorum int) option {
	return withMaster(func(m *config.Master) { m.Quorum, m.Named = quorum, m.Named|config.SettingQuorum })
}

var must = redistest.Must

func newMember(t *testing.T, masterAddr string, options ...option) *member {
	t.Helper()
	m := &member{t: t, cfg: config.Default(), addr: redistest.FreeAddr(t), halt: func() {}}
	master := config.DefaultMaster(masterName, masterAddr)
	master.DownAfter, master.FailoverTimeout = testDownAfter, 10*time.Second
	m.cfg.Masters = []config.Master{master}
	m.cfg.Sentinel.Listen = []string{m.addr}
	m.cfg.Sentinel.StateFile = filepath.Join(t.TempDir(), "state")
	for _, apply := range options {
		apply(&m.cfg)
	}
	m.port = newPortClient(t, m.addr, string(m.cfg.Sentinel.Password))
	t.Cleanup(func() {
		m.halt()
		if t.Failed() {
			t.Logf("log of the Sentinel at %s:\n%s", m.addr, m.logText())
		}
	})
	return m
}

func newPortClient(t *testing.T, addr, password string) *redis.Client {
	client := redis.NewClient(&redis.Options{
		Addr: addr, Protocol: 2, Password: password, DisableIdentity: true, ReadTimeout: redistest.Patience,
	})
	t.Cleanup(func() { client.Close() })
	return client
}

func startMember(t *testing.T, masterAddr string, options ...option) *member {
	t.Helper()
	m := newMember(t, masterAddr, options...)
	m.launch()
	return m
}

// startQuorum starts voters and waits until they know each other and could promote every replica.
func startQuorum(t *testing.T, set *localredis.Replicated, size int, options ...option) []*member {
	t.Helper()
	members := make([]*member, size)
	for i := range members {
		members[i] = startMember(t, set.Master.Addr, options...)
	}
	for _, m := range members {
		m.awaitReady(size, len(set.Replicas))
	}
	return members
}

// launch starts the member, or starts it again on the same file and address.
func (m *member) launch() {
	m.t.Helper()
	m.halt()
	var (
		s   *Sentinel
		err error
	)
	// Another test's child holds a copy of the old listener between its fork and its exec.
	redistest.WaitFor(m.t, "a free port", func() bool {
		s, err = New(m.cfg, slog.New(slog.NewTextHandler(m, nil)))
		return !errors.Is(err, syscall.EADDRINUSE)
	})
	must(m.t, err)
	if m.prepare != nil {
		m.prepare(s)
	}
	feed, _ := s.Feed(masterName)
	m.Sentinel, m.feed = s, feed
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		if err := s.Run(ctx); err != nil {
			m.t.Error(err)
		}
	})
	running.Go(func() { m.record(ctx, feed) })
	m.halt = func() {
		cancel()
		running.Wait()
	}
}

func (m *member) record(ctx context.Context, feed topology.Feed) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-feed.Changed():
		}
		snapshot := feed.Latest()
		m.mu.Lock()
		m.snapshots = append(m.snapshots, snapshot)
		fmt.Fprintf(&m.logged, "%s snapshot: %s is %s in epoch %d, hold %t\n",
			time.Now().Format(time.RFC3339Nano), snapshot.Master.Addr, snapshot.State, snapshot.Epoch, snapshot.Hold)
		m.mu.Unlock()
		if snapshot.Hold && snapshot.State == topology.MasterUp {
			feed.Settled(snapshot.Seq)
		}
	}
}

func (m *member) Write(line []byte) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.logged.Write(line)
}

func (m *member) logText() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.logged.String()
}

// published reports whether any snapshot so far meets a condition.
func (m *member) published(condition func(*topology.Snapshot) bool) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.ContainsFunc(m.snapshots, condition)
}

func (m *member) master() topology.MasterStatus { return m.Status().Masters[0] }

func (m *member) awaitReady(voters, replicas int) {
	m.t.Helper()
	redistest.Eventually(m.t, func() error {
		status, promotable := m.master(), 0
		for _, replica := range status.Replicas {
			if replica.NotPromotable == "" && replica.LinkUp {
				promotable++
			}
		}
		if status.State != topology.MasterUp || status.UsableVoters != voters || promotable != replicas || status.FailingOver {
			return fmt.Errorf("%s is not ready: %+v", m.addr, status)
		}
		return nil
	})
}

func (m *member) awaitLog(text string) {
	m.t.Helper()
	redistest.WaitFor(m.t, text+" in the log", func() bool { return strings.Contains(m.logText(), text) })
}

func (m *member) awaitAlarm(kind topology.AlarmKind) {
	m.t.Helper()
	m.awaitLog(" " + string(kind) + " #")
}

func (m *member) command(args ...any) {
	m.t.Helper()
	if err := m.port.Do(m.t.Context(), args...).Err(); err != nil {
		m.t.Fatalf("%v: %v", args, err)
	}
}

// awaitSuccessor waits until the members all route to one of candidates, and returns it.
func awaitSuccessor(t *testing.T, members []*member, candidates ...*localredis.Server) *localredis.Server {
	t.Helper()
	var successor *localredis.Server
	redistest.Eventually(t, func() error {
		first := members[0].feed.Latest()
		for _, m := range members {
			if s := m.feed.Latest(); s.State != topology.MasterUp || s.Hold || s.Master != first.Master || s.Epoch != first.Epoch {
				return fmt.Errorf("%s has %+v, and %s has %+v", m.addr, s, members[0].addr, first)
			}
		}
		for _, successor = range candidates {
			if _, port := localredis.HostPort(successor.Addr); strings.HasSuffix(first.Master.Addr, ":"+port) {
				return nil
			}
		}
		return fmt.Errorf("the master is %s", first.Master.Addr)
	})
	// The promotion closes the test's connection, so the first attempt may fail.
	var role string
	redistest.WaitFor(t, "the role of "+successor.Addr, func() bool {
		role = redistest.Info(t, successor, "role")
		return role != ""
	})
	if role != "master" {
		t.Fatalf("traffic goes to %s, whose role is %q", successor.Addr, role)
	}
	return successor
}

func others(servers []*localredis.Server, not *localredis.Server) []*localredis.Server {
	var rest []*localredis.Server
	for _, s := range servers {
		if s != not {
			rest = append(rest, s)
		}
	}
	return rest
}

func mustDo(t *testing.T, s *localredis.Server, args ...any) {
	t.Helper()
	if err := s.Client.Do(t.Context(), args...).Err(); err != nil {
		t.Fatalf("%v on %s: %v", args, s.Addr, err)
	}
}
