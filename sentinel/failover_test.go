package sentinel

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

func TestQuorumReplacesKilledMasterAndTakesItBack(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 2)
	members := startQuorum(t, set, 3)
	observer := startMember(t, set.Master.Addr, asObserver)
	observer.awaitReady(3, 2)
	members = append(members, observer)

	set.Master.Kill()
	successor := awaitSuccessor(t, members, set.Replicas...)
	redistest.Restart(t, set.Master)
	redistest.WaitInSync(t, successor, append(others(set.Replicas, successor), set.Master)...)

	restarted := redistest.Info(t, set.Master, "run_id")
	for _, m := range members {
		if m.published(func(s *topology.Snapshot) bool { return s.Master.RunID == restarted }) {
			t.Errorf("%s took the restarted node for the master", m.addr)
		}
		if status := m.master(); status.Voters != 3 || status.Failovers == 0 || status.TotalFailoverDuration < testDownAfter {
			t.Errorf("status of %s: %+v", m.addr, status)
		}
	}
}

func TestLoneVoterReplacesFrozenMaster(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	members := startQuorum(t, set, 1)
	set.Master.Freeze()
	successor := awaitSuccessor(t, members, set.Replicas...)
	set.Master.Thaw()
	redistest.WaitInSync(t, successor, set.Master)
}

func TestRefusedPortIsDownSooner(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	members := startQuorum(t, set, 3, withMaster(func(m *config.Master) {
		m.DownAfter, m.DownAfterRefused = time.Hour, 100*time.Millisecond
	}))
	set.Master.Kill()
	awaitSuccessor(t, members, set.Replicas...)
}

// startStock starts stock Sentinels and waits until they know the replicas and each other.
func startStock(t *testing.T, set *localredis.Replicated, quorums ...int) []*localredis.Server {
	t.Helper()
	var stock []*localredis.Server
	for _, quorum := range quorums {
		stock = append(stock, redistest.Sentinel(t, localredis.Monitor(masterName, set.Master.Addr, quorum, testDownAfter, 10*time.Second)))
	}
	awaitStock(t, stock, fmt.Sprintf("slaves=%d,sentinels=%d", len(set.Replicas), len(stock)))
	return stock
}

func awaitStock(t *testing.T, stock []*localredis.Server, summary string) {
	t.Helper()
	for _, s := range stock {
		redistest.WaitFor(t, summary, func() bool { return strings.Contains(redistest.Info(t, s, "master0"), summary) })
	}
}

func TestMixedQuorumFailsOverUnderEitherLeader(t *testing.T) {
	t.Parallel()
	const neverReached = 9
	for name, quorums := range map[string]struct{ ours, stock int }{
		"ours leads":  {2, neverReached},
		"stock leads": {neverReached, 2},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			set := redistest.Replicated(t, 2)
			stock := startStock(t, set, quorums.stock, quorums.stock)
			ours := startMember(t, set.Master.Addr, withQuorum(quorums.ours))
			ours.awaitReady(3, 2)
			awaitStock(t, stock, "sentinels=3")

			stock[1].Kill()
			set.Master.Kill()
			successor := awaitSuccessor(t, []*member{ours}, set.Replicas...)
			awaitStock(t, stock[:1], "address="+successor.Addr)
			redistest.WaitInSync(t, successor, others(set.Replicas, successor)...)

			if led := strings.Contains(ours.logText(), "+elected-leader"); led != (quorums.ours == 2) {
				t.Errorf("ours led: %t", led)
			}
			view := stock[0].Client.Do(t.Context(), "SENTINEL", "MASTER", masterName).String()
			if epoch := strconv.FormatUint(ours.master().Epoch, 10); !strings.Contains(strings.ReplaceAll(view, ":", " "), "config-epoch "+epoch+" ") {
				t.Errorf("our epoch is %s, and stock says %s", epoch, view)
			}
		})
	}
}

func TestStockForcedFailoverFencesTheMasterBeforeThePromotion(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	stock := startStock(t, set, 2, 2)
	ours := startMember(t, set.Master.Addr, asObserver)
	ours.awaitReady(2, 1)
	redistest.WaitFor(t, "the subscription to stock's events", func() bool {
		return strings.Contains(stock[0].Client.ClientList(t.Context()).Val(), " sub=2 ")
	})

	// The frozen replica cannot be promoted yet, so only stock's own word can cause the fence.
	set.Replicas[0].Freeze()
	mustDo(t, stock[0], "SENTINEL", "FAILOVER", masterName)
	redistest.WaitFor(t, "the fence", func() bool {
		return ours.published(func(s *topology.Snapshot) bool { return s.State == topology.MasterFenced })
	})
	set.Replicas[0].Thaw()
	awaitSuccessor(t, []*member{ours}, set.Replicas...)
}

func TestMasterThatRestartsEmptyIsReplaced(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	members := startQuorum(t, set, 3, withMaster(func(m *config.Master) { m.DownAfter = time.Hour }))
	mustDo(t, set.Master, "SET", "k", "v")
	redistest.WaitInSync(t, set.Master, set.Replicas...)

	redistest.Restart(t, set.Master, "--repl-diskless-sync", "yes", "--repl-diskless-sync-delay", "30")
	empty := redistest.Info(t, set.Master, "run_id")
	successor := awaitSuccessor(t, members, set.Replicas...)

	requireKey(t, successor, "k")
	for _, m := range members {
		if m.published(func(s *topology.Snapshot) bool { return s.State == topology.MasterUp && s.Master.RunID == empty }) {
			t.Errorf("%s gave traffic to the empty master", m.addr)
		}
	}
}

func TestEmptyRestartWithoutReplicaRaisesAlarm(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 0)
	members := startQuorum(t, set, 1)
	mustDo(t, set.Master, "SET", "k", "v")
	redistest.Restart(t, set.Master)
	members[0].awaitAlarm(topology.AlarmDataLost)
	awaitSuccessor(t, members, set.Master)
}

func TestWriteAcksPromotesDataBeforePriority(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	relay := redistest.Relay(t, set.Master.Addr)
	preferred := redistest.Replica(t, relay.Addr, "--replica-priority", "1")
	set.Replicas = append(set.Replicas, preferred)
	members := startQuorum(t, set, 3, withMaster(func(m *config.Master) { m.WriteAcks, m.FailoverTimeout = 1, time.Minute }))

	relay.Stall(localredis.Both)
	mustDo(t, set.Master, "SET", "k", "acknowledged")
	redistest.WaitInSync(t, set.Master, set.Replicas[0])
	set.Master.Kill()

	successor := awaitSuccessor(t, members, set.Replicas...)
	if successor == preferred {
		t.Fatal("the replica that lacks the write was promoted")
	}
	redistest.WaitInSync(t, successor, preferred)
	if full := redistest.Info(t, successor, "sync_full"); full != "0" {
		t.Errorf("detaching cost %s full syncs", full)
	}
}

const minimalACL = "on >secret allchannels +multi +slaveof +ping +exec +subscribe +config|rewrite +role +publish " +
	"+info +client|setname +client|kill +script|kill"

// restrictedSet returns nodes with a user that has only what Redis's documentation gives a Sentinel.
func restrictedSet(t *testing.T) (*localredis.Replicated, option) {
	t.Helper()
	set := redistest.Replicated(t, 2, append([]string{"--user", "watcher"}, strings.Fields(minimalACL)...)...)
	return set, withMaster(func(m *config.Master) { m.Username, m.Password = "watcher", "secret" })
}

func TestFailoverWithMinimalACL(t *testing.T) {
	t.Parallel()
	set, login := restrictedSet(t)
	members := startQuorum(t, set, 3, login)
	set.Master.Kill()
	successor := awaitSuccessor(t, members, set.Replicas...)
	redistest.WaitInSync(t, successor, others(set.Replicas, successor)...)
}

func TestFailoverWithRenamedCommands(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1, "--rename-command", "CONFIG", "SECRETCONFIG", "--rename-command", "SLAVEOF", "FOLLOW")
	members := startQuorum(t, set, 1, withMaster(func(m *config.Master) { m.RenamedCommands = map[string]string{"SLAVEOF": "FOLLOW"} }))
	set.Master.Kill()
	awaitSuccessor(t, members, set.Replicas...)
	members[0].awaitLog("#CONFIG REWRITE: ERR unknown command")
}

func TestRefusedPromotionMovesOnToTheNextReplica(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	willing := set.Replicas[0]
	set.Replicas = append(set.Replicas, redistest.Replica(t, set.Master.Addr, "--replica-priority", "1", "--rename-command", "SLAVEOF", "FOLLOW"))
	members := startQuorum(t, set, 1)
	set.Master.Kill()
	awaitSuccessor(t, members, willing)
	members[0].awaitAlarm(topology.AlarmCommandRefused)
}
