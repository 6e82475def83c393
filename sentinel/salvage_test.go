package sentinel

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// These tests rest on what real servers say of their data after a restart. The simulation has the other cases.

func logged() []string { return []string{"--appendonly", "yes", "--appendfsync", "always"} }

// cutOff ends a replica's link until it restarts.
func cutOff(t *testing.T, replica *localredis.Server) {
	t.Helper()
	mustDo(t, replica, "CONFIG", "SET", "masterauth", "wrong")
	mustDo(t, replica, "CLIENT", "KILL", "TYPE", "master")
}

func fill(t *testing.T, node *localredis.Server, prefix string, count int, options ...any) {
	t.Helper()
	for i := range count {
		mustDo(t, node, append([]any{"SET", prefix + strconv.Itoa(i), "v"}, options...)...)
	}
}

func requireKey(t *testing.T, node *localredis.Server, key string) {
	t.Helper()
	if value, err := node.Client.Get(t.Context(), key).Result(); value != "v" {
		t.Errorf("%s on %s is %q: %v", key, node.Addr, value, err)
	}
}

// awaitLook waits until a lone member has seen the master as it is now. The second INFO follows the first one's reply.
func awaitLook(t *testing.T, master *localredis.Server) {
	t.Helper()
	before, own := redistest.Calls(t, master, "info"), 0
	redistest.WaitFor(t, "a look at the master", func() bool {
		own++
		return redistest.Calls(t, master, "info") >= before+own+2
	})
}

func (m *member) awaitRestartedMaster(master *localredis.Server) {
	m.t.Helper()
	runID := redistest.Info(m.t, master, "run_id")
	redistest.WaitFor(m.t, "traffic for the restarted master", func() bool {
		snapshot := m.feed.Latest()
		return snapshot.State == topology.MasterUp && snapshot.Master.RunID == runID
	})
}

func withPatience(cfg *config.Config) { cfg.Masters[0].DownAfter = time.Minute }

func TestMasterThatLosesItsKeysToExpiryIsKept(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1, logged()...)
	m := startQuorum(t, set, 1, withPatience)[0]
	fill(t, set.Master, "session", 30, "EX", 1000)
	redistest.WaitInSync(t, set.Master, set.Replicas...)
	cutOff(t, set.Replicas[0])
	fill(t, set.Master, "late", 1)
	awaitLook(t, set.Master)
	for i := range 30 {
		mustDo(t, set.Master, "PEXPIRE", "session"+strconv.Itoa(i), 1)
	}
	redistest.WaitFor(t, "the expiry", func() bool { return set.Master.Client.DBSize(t.Context()).Val() == 1 })
	redistest.Restart(t, set.Master)
	m.awaitRestartedMaster(set.Master)
	requireKey(t, set.Master, "late0")
}

func TestMasterWhoseSnapshotHasNoHistoryIsKeptThoughItsKeysExpire(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1, "--repl-backlog-ttl", "1")
	m := startQuorum(t, set, 1, withPatience)[0]
	fill(t, set.Master, "session", 30, "EX", 1000)
	redistest.WaitInSync(t, set.Master, set.Replicas...)
	cutOff(t, set.Replicas[0])
	fill(t, set.Master, "late", 1)
	redistest.WaitFor(t, "the end of the backlog", func() bool { return redistest.Info(t, set.Master, "repl_backlog_active") == "0" })
	awaitLook(t, set.Master)
	// The keys are still there as the snapshot is written, and have expired as it is read.
	const lifetime = 500 * time.Millisecond
	mustDo(t, set.Master, "EVAL", "for i = 0, 29 do redis.call('PEXPIRE', 'session' .. i, ARGV[1]) end return 1", 0, lifetime.Milliseconds())
	save(t, set.Master)
	set.Master.Kill()
	time.Sleep(lifetime)
	redistest.Restart(t, set.Master)
	m.awaitRestartedMaster(set.Master)
	requireKey(t, set.Master, "late0")
}

func TestReplicaOutlivesAMasterThatCrashesTwice(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1, logged()...)
	m := startQuorum(t, set, 1, withPatience)[0]
	fill(t, set.Master, "k", 1)
	redistest.WaitInSync(t, set.Master, set.Replicas...)
	// The master takes one new history as it starts, and another when the replica asks for its data.
	set.Replicas[0].Freeze()
	redistest.Restart(t, set.Master, "--repl-diskless-sync-delay", "1000")
	m.awaitRestartedMaster(set.Master)
	set.Replicas[0].Thaw()
	redistest.WaitFor(t, "the replica", func() bool { return redistest.Info(t, set.Master, "connected_slaves") == "1" })
	awaitLook(t, set.Master)
	set.Master.Kill()
	m.command("SENTINEL", "SET", masterName, "down-after-milliseconds", 1000)
	requireKey(t, awaitSuccessor(t, []*member{m}, set.Replicas...), "k0")
}

func TestSnapshotThatIsAheadComesBeforeARunningReplica(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 2)
	m := startQuorum(t, set, 1, withPatience)[0]
	behind, ahead := set.Replicas[0], set.Replicas[1]
	cutOff(t, behind)
	fill(t, set.Master, "k", 1)
	redistest.WaitInSync(t, set.Master, ahead)
	save(t, ahead)
	set.Master.Kill()
	redistest.Restart(t, ahead)
	m.awaitLog("+reboot")
	m.command("SENTINEL", "SET", masterName, "down-after-milliseconds", 1000)
	requireKey(t, awaitSuccessor(t, []*member{m}, ahead), "k0")
}

func TestSurvivorThatRestartsInItsFirstRoleIsPromoted(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1, logged()...)
	members := startQuorum(t, set, 1)
	members[0].switchOver()
	second := awaitSuccessor(t, members, set.Replicas...)
	members[0].awaitReady(1, 1)
	fill(t, second, "k", 1)
	redistest.WaitInSync(t, second, set.Master)
	save(t, set.Master)
	second.Kill()
	redistest.Restart(t, set.Master)
	requireKey(t, awaitSuccessor(t, members, set.Master), "k0")
}

func TestEmptyReplicaOfAMasterThatStaysAwayIsPromoted(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	fill(t, set.Master, "k", 1)
	members := startQuorum(t, set, 1, withMaster(func(m *config.Master) { m.FailoverTimeout = 2 * time.Second }))
	must(t, set.Replicas[0].Wipe())
	set.Master.Kill()
	redistest.Restart(t, set.Replicas[0])
	awaitSuccessor(t, members, set.Replicas...)
	members[0].awaitAlarm(topology.AlarmDataLost)
}

func TestLostTailOfAnAppendOnlyFileRaisesTheAlarm(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 0, logged()...)
	m := startQuorum(t, set, 1, withPatience)[0]
	restart := func(lostBytes int64) {
		fill(t, set.Master, "k", 20)
		awaitLook(t, set.Master)
		set.Master.Kill()
		files, err := filepath.Glob(filepath.Join(set.Master.Dir, "appendonlydir", "*.incr.aof"))
		must(t, err)
		stat, err := os.Stat(files[0])
		must(t, err)
		must(t, os.Truncate(files[0], stat.Size()-lostBytes))
		redistest.Restart(t, set.Master)
		m.awaitRestartedMaster(set.Master)
	}
	restart(0)
	if alarms := fmt.Sprint(m.master().Alarms); strings.Contains(alarms, string(topology.AlarmDataLost)) {
		t.Errorf("a whole file raised %s", alarms)
	}
	restart(50)
	m.awaitLog("data-lost #the master restarted from an append-only file that is shorter")
}

func TestDeposedMasterWithAnUnknownReplicaIsDemotedOnceNobodyWatchesIt(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1, logged()...)
	m := startQuorum(t, set, 1)[0]
	set.Master.Kill()
	successor := awaitSuccessor(t, []*member{m}, set.Replicas...)
	m.halt()
	redistest.Restart(t, set.Master)
	redistest.WaitInSync(t, set.Master, redistest.Replica(t, set.Master.Addr))
	mustDo(t, set.Master, "ACL", "SETUSER", "default", "-pubsub")
	// An application that hears every channel is no Sentinel.
	listener := set.Master.Client.PSubscribe(t.Context(), "*")
	defer listener.Close()
	_, err := listener.Receive(t.Context())
	must(t, err)
	watcher := startMember(t, set.Master.Addr)
	watcher.command("SENTINEL", "DEBUG", "publish-period", 50)
	watcher.awaitReady(1, 1)

	m.launch()
	// The waits before a correction are four of these periods.
	m.command("SENTINEL", "DEBUG", "publish-period", 200, "min-link-reconnect-period", 200)
	m.awaitAlarm(topology.AlarmForeignNode)
	hellos := redistest.Calls(t, set.Master, "publish")
	redistest.WaitFor(t, "twice those waits", func() bool { return redistest.Calls(t, set.Master, "publish") > hellos+64 })
	if role := redistest.Info(t, set.Master, "role"); role != "master" {
		t.Fatalf("a master with a Sentinel of its own was made a %s", role)
	}
	watcher.halt()
	redistest.WaitInSync(t, successor, set.Master)
}
