package sentinel

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// These tests make an address, or an epoch, say something else than who the master is.

func TestNodeThatAnnouncesASecondAddressIsOneNode(t *testing.T) {
	t.Parallel()
	a := redistest.Server(t, "--bind", "127.0.0.1", "127.0.0.2", "--replica-announce-ip", "127.0.0.2", "--replica-priority", "1")
	b, c := redistest.Replica(t, a.Addr), redistest.Replica(t, a.Addr)
	members := startQuorum(t, &localredis.Replicated{Master: a, Replicas: []*localredis.Server{b, c}}, 3)
	host, port := localredis.HostPort(b.Addr)
	members[0].switchOver("TO", host, port)
	awaitSuccessor(t, members, b)
	for _, m := range members {
		m.awaitLog("+alias")
		m.awaitReady(3, 2)
	}

	b.Kill()
	awaitSuccessor(t, members, a)
	redistest.WaitInSync(t, a, c)
	for _, m := range members {
		m.awaitReady(3, 1)
		if status := m.master(); len(status.Replicas) != 2 {
			t.Errorf("status of %s: %+v", m.addr, status)
		}
		// The data path dials the IP with the address's port, which a second address need not share.
		if master := m.feed.Latest().Master; !strings.HasPrefix(master.Addr, master.IP+":") {
			t.Errorf("%s has the IP of one address with another: %+v", m.addr, master)
		}
	}
}

func TestMonitorLineThatNamesAReplicaLeadsToItsMaster(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 2)
	var members []*member
	for range 3 {
		m := newMember(t, "")
		host, port := localredis.HostPort(m.addr)
		file := filepath.Join(t.TempDir(), "sentinel.conf")
		monitor := localredis.Monitor(masterName, set.Replicas[0].Addr, 2, testDownAfter, time.Minute)
		must(t, os.WriteFile(file, fmt.Appendf(nil, "bind %s\nport %s\n%s\n", host, port, monitor), 0o600))
		var err error
		m.cfg, err = config.Load(file)
		must(t, err)
		m.launch()
		members = append(members, m)
	}
	awaitSuccessor(t, members, set.Master)
	for _, m := range members {
		m.awaitReady(3, 2)
		if epoch := m.Status().Epoch; epoch != 0 {
			t.Errorf("%s is in epoch %d", m.addr, epoch)
		}
	}
}

func TestNamedNodesThatSwapAddressesKeepTheirMaster(t *testing.T) {
	t.Parallel()
	_, port := localredis.HostPort(redistest.FreeAddr(t))
	names := []string{"a.test", "b.test", "c.test"}
	var dns sync.Map
	// The nodes cannot use the test's resolver, so the replicas are given their master's IP.
	startNodes := func(ips ...string) (nodes []*localredis.Process) {
		for i, ip := range ips {
			args := []string{"--bind", ip, "--port", port, "--replica-announce-ip", names[i], "--repl-diskless-sync-delay", "0"}
			if i > 0 {
				args = append(args, "--replicaof", ips[0], port)
			}
			node, err := redistest.Group(t).NewProcess(localredis.Program("redis-server"), ip+":"+port, args...)
			must(t, err)
			dns.Store(names[i], netip.MustParseAddr(ip))
			redistest.Restart(t, node)
			nodes = append(nodes, node)
		}
		return nodes
	}
	nodes := startNodes("127.0.0.2", "127.0.0.3", "127.0.0.4")
	m := newMember(t, "a.test:"+port, func(cfg *config.Config) {
		cfg.Sentinel.AnnounceHostnames, cfg.Masters[0].DownAfter = true, 5*time.Second
	})
	m.prepare = func(s *Sentinel) {
		s.resolve = func(_ context.Context, name string) ([]netip.Addr, error) {
			ip, _ := dns.Load(name)
			return []netip.Addr{ip.(netip.Addr)}, nil
		}
	}
	m.launch()
	m.awaitReady(1, 2)
	before := m.feed.Latest().Master.RunID

	for _, node := range nodes {
		node.Kill()
	}
	startNodes("127.0.0.3", "127.0.0.4", "127.0.0.2")
	redistest.WaitFor(t, "the restarted master", func() bool { return m.feed.Latest().Master.RunID != before })
	m.awaitReady(1, 2)
	if status := m.master(); status.Failovers != 0 || status.Master.Addr != "a.test:"+port {
		t.Errorf("status: %+v", status)
	}
}

func TestObserverFollowsStockSentinelsThatHaveBeenReset(t *testing.T) {
	t.Parallel()
	for name, reset := range map[string]func(t *testing.T, stock *localredis.Server, addr string){
		"restarted from a template": func(t *testing.T, stock *localredis.Server, addr string) {
			stock.Kill()
			template := localredis.Monitor(masterName, addr, 2, testDownAfter, time.Minute) + "\n"
			must(t, os.WriteFile(filepath.Join(stock.Dir, "sentinel.conf"), []byte(template), 0o600))
		},
		"REMOVE and MONITOR": func(t *testing.T, stock *localredis.Server, _ string) {
			mustDo(t, stock, "SENTINEL", "REMOVE", masterName)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			old, moved := redistest.Replicated(t, 0), redistest.Replicated(t, 1)
			monitor := localredis.Monitor(masterName, old.Master.Addr, 2, testDownAfter, time.Minute)
			var stock []*localredis.Server
			for range 2 {
				stock = append(stock, redistest.Sentinel(t, monitor, "sentinel config-epoch "+masterName+" 7", "sentinel current-epoch 7"))
			}
			observer := startMember(t, "", asObserver, withMaster(func(m *config.Master) { m.Sentinels = []string{stock[0].Addr} }))
			observer.awaitReady(2, 0)

			for _, s := range stock {
				reset(t, s, moved.Master.Addr)
			}
			for _, s := range stock {
				if s.Running() {
					host, port := localredis.HostPort(moved.Master.Addr)
					mustDo(t, s, "SENTINEL", "MONITOR", masterName, host, port, 2)
				} else {
					redistest.Restart(t, s)
				}
			}
			awaitSuccessor(t, []*member{observer}, moved.Master)
			observer.awaitReady(2, 1)
			if status := observer.master(); status.Epoch != 0 || len(status.Replicas) != 1 {
				t.Errorf("status: %+v", status)
			}
		})
	}
}

func TestObserverDoesNotDragAVoterBackToItsOldMaster(t *testing.T) {
	t.Parallel()
	old, moved := redistest.Replicated(t, 1), redistest.Server(t)
	voter := startQuorum(t, old, 1)[0]
	observer := startMember(t, old.Master.Addr, asObserver)
	observer.awaitReady(1, 1)
	members := []*member{voter, observer}
	voter.switchOver()
	awaitSuccessor(t, members, old.Replicas...)

	voter.command("SENTINEL", "REMOVE", masterName)
	host, port := localredis.HostPort(moved.Addr)
	voter.command("SENTINEL", "MONITOR", masterName, host, port, 1)
	awaitSuccessor(t, members, moved)
}

func TestRemoveAndMonitorKeepWhatOnlyTheConfigurationCanSay(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 0)
	m := startQuorum(t, set, 1, withMaster(func(m *config.Master) { m.RequireMajority = true }))[0]
	m.command("SENTINEL", "REMOVE", masterName)
	host, port := localredis.HostPort(set.Master.Addr)
	m.command("SENTINEL", "MONITOR", masterName, host, port, 1)
	redistest.WaitFor(t, "a lease", func() bool {
		snapshot := m.feed.Latest()
		return snapshot.State == topology.MasterUp && snapshot.Lease.After(time.Now())
	})
}

// save waits out the background save or rewrite that a sync has begun, and writes a snapshot.
func save(t *testing.T, node *localredis.Server) {
	t.Helper()
	redistest.WaitFor(t, "the files of "+node.Addr, func() bool {
		return redistest.Info(t, node, "aof_rewrite_in_progress") == "0" && node.Client.Save(t.Context()).Err() == nil
	})
}

func TestReplicaThatReturnsAloneKeepsTheData(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{"snapshot": nil, "append-only file": {"--appendonly", "yes"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			set := redistest.Replicated(t, 0)
			replica := redistest.Replica(t, set.Master.Addr, args...)
			set.Replicas = append(set.Replicas, replica)
			members := startQuorum(t, set, 3)
			mustDo(t, set.Master, "SET", "k", "v")
			redistest.WaitInSync(t, set.Master, replica)
			save(t, replica)
			replica.Kill()
			set.Master.Kill()
			members[0].awaitLog("+odown")

			redistest.Restart(t, replica)
			awaitSuccessor(t, members, replica)
			redistest.Restart(t, set.Master)
			redistest.WaitInSync(t, replica, set.Master)
			requireKey(t, set.Master, "k")
		})
	}
}

func TestPromotedMasterThatCopiesTheDeposedOneRaisesTheAlarm(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	promoted := set.Replicas[0]
	members := startQuorum(t, set, 1)
	mustDo(t, set.Master, "SET", "k", "old")
	save(t, set.Master)
	set.Master.Kill()
	awaitSuccessor(t, members, promoted)
	mustDo(t, promoted, "SET", "k", "new")

	promoted.Kill()
	redistest.Restart(t, set.Master)
	redistest.Restart(t, promoted)
	members[0].awaitLog("data-lost #the last master restarted")
	awaitSuccessor(t, members, set.Master)
}

func TestStockMinorityDoesNotLeadUnderWriteAcks(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 2)
	// The stock Sentinel finds the master down long before ours do, and needs nobody to agree.
	stock := startStock(t, set, 1)
	var members []*member
	for range 2 {
		members = append(members, startMember(t, set.Master.Addr, withMaster(func(m *config.Master) { m.WriteAcks, m.DownAfter = 1, 3*time.Second })))
	}
	for _, m := range members {
		m.awaitReady(3, 2)
	}
	awaitStock(t, stock, "sentinels=3")

	set.Master.Kill()
	successor := awaitSuccessor(t, members, set.Replicas...)
	awaitStock(t, stock, "address="+successor.Addr)
	if log := stock[0].Log(); strings.Contains(log, "+elected-leader") {
		t.Errorf("the stock Sentinel led:\n%s", log)
	}
}

func TestStockVoterLeadsUnderWriteAcksWhenNoneOfOursCan(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	stock := startStock(t, set, 2)
	m := startMember(t, set.Master.Addr, withMaster(func(m *config.Master) { m.WriteAcks = 1 }))
	m.awaitReady(2, 1)
	awaitStock(t, stock, "sentinels=2")

	// Without its state file the voter knows no replica, and has never seen the master.
	m.halt()
	set.Master.Kill()
	must(t, os.Remove(m.cfg.Sentinel.StateFile))
	m.launch()
	awaitSuccessor(t, []*member{m}, set.Replicas...)
}
