package sentinel

import (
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

// failSaves makes a node answer MISCONF: a directory stands where its snapshot must go.
func failSaves(t *testing.T, node *localredis.Server) {
	t.Helper()
	snapshot := filepath.Join(node.Dir, "dump.rdb")
	must(t, os.RemoveAll(snapshot))
	must(t, os.Mkdir(snapshot, 0o700))
	mustDo(t, node, "CONFIG", "SET", "save", "3600 1")
	redistest.WaitFor(t, "a failed save", func() bool {
		node.Client.BgSave(t.Context())
		return redistest.Info(t, node, "rdb_last_bgsave_status") == "err"
	})
}

// awaitRefusing waits until the master has been found down and is still published, with its words.
func (m *member) awaitRefusing(master *localredis.Server, words string) {
	m.t.Helper()
	m.awaitLog("+sdown master")
	m.awaitLog("node-refuses #" + master.Addr + " answers: " + words)
	redistest.WaitFor(m.t, "a master that is up and refuses", func() bool {
		s := m.feed.Latest()
		return s.State == topology.MasterUp && s.Master.Addr == master.Addr && strings.HasPrefix(s.Refusal, words)
	})
	if epoch := m.Status().Epoch; epoch != 0 {
		m.t.Errorf("elections have raised the epoch to %d", epoch)
	}
}

func (m *member) awaitNoRefusal() {
	m.t.Helper()
	redistest.WaitFor(m.t, "the refusal to end", func() bool { return m.master().Refusal == "" && m.master().State == topology.MasterUp })
}

func TestMasterStaysUpWhileNoNodeCanSave(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 2)
	members := startQuorum(t, set, 3)
	for _, node := range append(set.Replicas, set.Master) {
		failSaves(t, node)
	}
	for _, m := range members {
		m.awaitRefusing(set.Master, "MISCONF")
		if replicas := m.feed.Latest().Replicas; replicas[0].Down || replicas[1].Down {
			t.Errorf("replicas that serve reads are published as down: %+v", replicas)
		}
	}

	// As with stock Sentinel, a replica that can save is a better master.
	mustDo(t, set.Replicas[1], "CONFIG", "SET", "stop-writes-on-bgsave-error", "no")
	awaitSuccessor(t, members, set.Replicas[1])
	redistest.WaitInSync(t, set.Replicas[1], set.Master, set.Replicas[0])
}

func TestFullMasterStaysUpAndIsDialledSlowly(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	m := startQuorum(t, set, 1)[0]
	mustDo(t, set.Master, "CONFIG", "SET", "maxclients", "1")
	mustDo(t, set.Master, "CLIENT", "KILL", "TYPE", "normal")
	began := time.Now()
	m.awaitRefusing(set.Master, "ERR max number of clients reached")

	dials, _ := strconv.Atoi(redistest.Info(t, set.Master, "rejected_connections"))
	if limit := 5 + int(2*time.Since(began)/testDownAfter); dials == 0 || dials > limit {
		t.Errorf("%d dials were turned away; want 1 to %d", dials, limit)
	}
	mustDo(t, set.Master, "CONFIG", "SET", "maxclients", "100")
	m.awaitNoRefusal()
}

// Under TLS a full node cannot say so: it hangs up in the handshake.
func TestFullMasterThatSpeaksTLSIsNotReplaced(t *testing.T) {
	t.Parallel()
	certificate := redistest.NewAuthority(t).Issue(t)
	set := redistest.ReplicatedWith(t, 1, localredis.Options{TLS: certificate.Client()})
	m := startQuorum(t, set, 1, func(cfg *config.Config) { cfg.RedisTLS = certificate.Client() })[0]
	mustDo(t, set.Master, "CONFIG", "SET", "maxclients", "1")
	mustDo(t, set.Master, "CLIENT", "KILL", "TYPE", "normal")
	m.awaitLog("+sdown master")
	redistest.WaitFor(t, "an alarm or a promotion", func() bool {
		return strings.Contains(m.logText(), "node-refuses #") || m.Status().Epoch > 0
	})
	if m.Status().Epoch > 0 {
		t.Fatal("a master that serves its other clients is being replaced")
	}
	m.awaitRefusing(set.Master, "ERR the node hangs up")

	mustDo(t, set.Master, "CLIENT", "KILL", "TYPE", "replica")
	awaitSuccessor(t, []*member{m}, set.Replicas...)
}

func TestMasterWithANewPasswordIsNotReplaced(t *testing.T) {
	t.Parallel()
	set := redistest.ReplicatedWith(t, 1, localredis.Options{Password: "old"})
	m := startQuorum(t, set, 1, withMaster(func(m *config.Master) { m.Password = "old" }))[0]
	mustDo(t, set.Master, "CONFIG", "SET", "requirepass", "new")
	mustDo(t, set.Master, "CLIENT", "KILL", "TYPE", "normal")
	m.awaitRefusing(set.Master, "WRONGPASS")

	m.command("SENTINEL", "SET", masterName, "auth-pass", "new")
	m.awaitNoRefusal()
}

func TestNewPasswordShowsAfterASwitchoverOnOldLinks(t *testing.T) {
	t.Parallel()
	set := redistest.ReplicatedWith(t, 1, localredis.Options{Password: "old"})
	members := startQuorum(t, set, 2, withMaster(func(m *config.Master) { m.Password = "old" }))
	for _, node := range append(set.Replicas, set.Master) {
		mustDo(t, node, "CONFIG", "SET", "requirepass", "new", "masterauth", "new")
	}
	members[0].switchOver()
	for _, m := range members {
		redistest.WaitFor(t, "the new master's refusal in the status", func() bool {
			status := m.master()
			return status.Master.Addr == set.Replicas[0].Addr && status.State == topology.MasterUp && strings.HasPrefix(status.Refusal, "WRONGPASS")
		})
	}

	m := members[0]
	m.cfg.Masters[0].Password = "new"
	must(t, m.Reload(m.cfg))
	m.awaitNoRefusal()
}

func TestLoopingFunctionOnAReplicaIsKilled(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1, "--busy-reply-threshold", "50")
	m := startQuorum(t, set, 1)[0]
	mustDo(t, set.Master, "FUNCTION", "LOAD", "#!lua name=l\nredis.register_function{function_name='spin', callback=function() while true do end end, flags={'no-writes'}}")
	redistest.WaitInSync(t, set.Master, set.Replicas...)

	err := set.Replicas[0].Client.FCallRO(t.Context(), "spin", nil).Err()
	if err == nil || !strings.Contains(err.Error(), "killed") {
		t.Errorf("the function ended with %v", err)
	}
	m.awaitReady(1, 1)
}
