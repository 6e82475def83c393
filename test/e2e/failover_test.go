package e2e

import (
	"fmt"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
)

// incrementAcrossFailover takes a counter from n to n+1 while the master is dead. The first
// attempt may have been written to the dead master's link before the proxy saw it close.
func incrementAcrossFailover(t *testing.T, client connection, n int) {
	t.Helper()
	got, err := client.try("INCR", "counter")
	if remote.Refused(err, "UNCERTAIN") {
		got, err = client.try("INCR", "counter")
	}
	if err != nil || got != strconv.Itoa(n+1) {
		t.Fatalf("INCR across the failover = %q, %v; want %d", got, err, n+1)
	}
}

func TestOneConnectionWritesAcrossAFailover(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 2)
	proxies := startProxies(t, 3, nodes, quick, `hold_timeout = "60s"`)
	client := connect(t, proxies[0].Addr)
	client.expect("OK", "SET", "still", "here")
	client.expect("1", "INCR", "counter")
	redistest.WaitInSync(t, nodes.Master, nodes.Replicas...)

	old := nodes.Master
	old.Kill()
	incrementAcrossFailover(t, client, 1)
	master := currentMaster(t, proxies[0], nodes)

	// Until it is demoted, the old master is empty and writable: a write sent there would give 1.
	redistest.Restart(t, old)
	count := 2
	clients := []connection{client, connect(t, proxies[1].Addr), connect(t, proxies[2].Addr)}
	redistest.WaitFor(t, "the old master to follow the new one", func() bool {
		for _, c := range clients {
			count++
			c.expect(strconv.Itoa(count), "INCR", "counter")
		}
		return redistest.Info(t, old, "master_link_status") == "up"
	})
	redistest.WaitInSync(t, master, old)
	if got := old.Client.Get(t.Context(), "counter").Val(); got != strconv.Itoa(count) {
		t.Errorf("the old master has counter = %q, want %d", got, count)
	}

	before := redistest.Calls(t, old, "get")
	redistest.WaitFor(t, "the old master to serve a read", func() bool {
		client.expect("here", "GET", "still")
		return redistest.Calls(t, old, "get") > before
	})
}

// view returns the master and epoch that the Sentinel at addr reports, and how many peers it knows.
func view(t *testing.T, addr string) (master string, peers int64) {
	t.Helper()
	client := connect(t, addr)
	defer client.Close()
	reply, err := client.Do("SENTINEL", "MASTER", name)
	must(t, err)
	field := func(key string) string { return string(reply.Field(key).Text()) }
	return net.JoinHostPort(field("ip"), field("port")) + " in epoch " + field("config-epoch"), reply.Field("num-other-sentinels").Int()
}

func TestFailoverBesideStockSentinels(t *testing.T) {
	t.Parallel()
	// With two voters left, one whose quorum is 3 can vote but never stands.
	for title, c := range map[string]struct{ stockQuorum, ourQuorum int }{
		"stock leads on our vote": {2, 3},
		"ours leads on its vote":  {3, 2},
	} {
		t.Run(title, func(t *testing.T) {
			t.Parallel()
			nodes := redistest.Replicated(t, 2)
			monitor := localredis.Monitor(name, nodes.Master.Addr, c.stockQuorum, downAfter, 10*time.Second)
			stock, doomed := redistest.Sentinel(t, monitor), redistest.Sentinel(t, monitor)
			proxy := redistest.Proxy(t, localredis.ProxyTOML(name, nodes.Master.Addr,
				quick, `hold_timeout = "60s"`, fmt.Sprint("quorum = ", c.ourQuorum)))
			awaitHealth(t, 3, 2, proxy)
			redistest.WaitFor(t, "stock to know its peers", func() bool {
				_, peers := view(t, stock.Addr)
				return peers == 2
			})
			client := connect(t, proxy.Addr)
			client.expect("1", "INCR", "counter")
			redistest.WaitInSync(t, nodes.Master, nodes.Replicas...)

			doomed.Kill()
			nodes.Master.Kill()
			incrementAcrossFailover(t, client, 1)

			master := currentMaster(t, proxy, nodes)
			redistest.Eventually(t, func() error {
				ours, _ := view(t, proxy.SentinelAddr)
				theirs, _ := view(t, stock.Addr)
				if ours != theirs || !strings.HasPrefix(ours, master.Addr) || strings.HasSuffix(ours, "epoch 0") {
					return fmt.Errorf("ours has %s, stock has %s, writes go to %s", ours, theirs, master.Addr)
				}
				return nil
			})
			leader, voter := stock.Process, proxy.Process
			if c.ourQuorum < c.stockQuorum {
				leader, voter = voter, leader
			}
			awaitLog(t, leader, "+elected-leader")
			awaitLog(t, voter, "+vote-for-leader")
			if strings.Contains(voter.Log(), "+elected-leader") {
				t.Errorf("%s was elected too", voter.Name)
			}
		})
	}
}

func TestReadinessOutlastsTheMaster(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 0)
	proxy := startProxies(t, 1, nodes, quick)[0]
	nodes.Master.Kill()
	awaitMaster(t, proxy, func(m status.Master) bool { return m.State == "down" })
	if code, body := get(t, proxy, "/readyz"); code != http.StatusOK {
		t.Errorf("with the master down: %d %s", code, body)
	}

	lost := redistest.Proxy(t, strings.Replace(localredis.ProxyTOML(name, redistest.FreeAddr(t)), "address", "sentinels", 1))
	if code, body := get(t, lost, "/readyz"); code != http.StatusServiceUnavailable {
		t.Errorf("before any Sentinel has answered: %d %s", code, body)
	}
	if code, body := get(t, lost, "/healthz"); code != http.StatusOK {
		t.Errorf("health: %d %s", code, body)
	}
}

func TestSwitchoverCommand(t *testing.T) {
	t.Parallel()
	nodes := redistest.Replicated(t, 2)
	proxy := startProxies(t, 1, nodes, patient)[0]
	client := connect(t, proxy.Addr)
	client.expect("1", "INCR", "counter")
	binary, target := redistest.Binary(t), nodes.Replicas[1]

	if output, err := run(t, binary, "switchover", "--sentinel", proxy.SentinelAddr, "--to", redistest.FreeAddr(t)); err == nil {
		t.Errorf("a switchover to a stranger succeeded: %s", output)
	}
	output := mustRun(t, binary, "switchover", "--config", proxy.ConfigFile(), "--to", target.Addr)
	contains(t, output, "the master is now "+target.Addr)
	client.expect("2", "INCR", "counter")
	if role := redistest.Info(t, target, "role"); role != "master" {
		t.Errorf("the target's role is %s", role)
	}
	contains(t, mustRun(t, binary, "status", "--config", proxy.ConfigFile()), "+switch-master", "failovers 1", target.Addr+"  master")
}

func TestTheDocumentedRedisUserIsEnough(t *testing.T) {
	t.Parallel()
	var setUser []any
	for word := range strings.FieldsSeq(regexp.MustCompile(`ACL SETUSER .*`).FindString(string(readFromRoot(t, "docs/operations.md")))) {
		setUser = append(setUser, word)
	}
	nodes := redistest.ReplicatedWith(t, 2, localredis.Options{Password: "for-applications"})
	for _, node := range append(nodes.Replicas, nodes.Master) {
		must(t, node.Client.Do(t.Context(), setUser...).Err())
	}
	proxy := startProxies(t, 1, nodes, patient, `username = "sentinel-proxy"`, `password = "PASSWORD"`)[0]
	mustRun(t, redistest.Binary(t), "switchover", "--sentinel", proxy.SentinelAddr)
	awaitHealth(t, 1, 2, proxy)
	connectWith(t, remote.Dialer{Password: "for-applications"}, proxy.Addr).expect("OK", "SET", "k", "v")
	contains(t, mustRun(t, redistest.Binary(t), "check", "--config", proxy.ConfigFile()), "can take over")
	for _, node := range append(nodes.Replicas, nodes.Master) {
		if refusals, err := node.Client.Do(t.Context(), "ACL", "LOG").Slice(); err != nil || len(refusals) > 0 {
			t.Errorf("%s refused: %v, %v", node.Addr, refusals, err)
		}
	}
}
