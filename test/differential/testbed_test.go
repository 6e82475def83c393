package differential_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// deployment is one way to set up the proxy and the servers.
type deployment struct {
	name     string
	threads  int
	reads    string
	password string
	cache    bool
	setting  setting
}

// testbed is a plain Redis, and the proxy with its nodes.
type testbed struct {
	deployment
	words vocabulary
	plain *reference
	proxy *side
	// nodes holds the master, then the replicas.
	nodes []*node
}

// node is a server with the means to talk to it.
type node struct {
	*side
	process *localredis.Process
}

func (b *testbed) replicas() []*node { return b.nodes[1:] }

func (d deployment) start(t *testing.T) *testbed {
	bed := &testbed{deployment: d, words: vocabularyOf(redistest.Version(t))}
	bed.plain = newReference(t, d.startNode(t, ""))
	master := d.startNode(t, d.setting.nodesOnly)
	host, port := localredis.HostPort(master.addr)
	replicaArgs := fmt.Sprintf("%s --replicaof %s %s", d.setting.nodesOnly, host, port)
	bed.nodes = []*node{master, d.startNode(t, replicaArgs), d.startNode(t, replicaArgs)}
	bed.awaitReplication(t)
	if d.setting.lastReplica != "" {
		bed.nodes[2].do(t, strings.Fields(d.setting.lastReplica)...)
	}
	bed.proxy = &side{addr: redistest.Proxy(t, d.proxyTOML(master.addr)).Addr, renamed: d.setting.renamed}
	if !d.setting.splitsNothing {
		bed.awaitReadPool(t)
	}
	return bed
}

func (d deployment) startNode(t *testing.T, extra string) *node {
	// A high hz lets short blocking calls time out promptly.
	args := strings.Fields("--hz 200 --notify-keyspace-events KA " + d.setting.everywhere + " " + extra)
	for _, u := range users {
		args = append(append(args, "--user", u.name, "on", ">"+u.password()), strings.Fields(u.rules)...)
	}
	for name, newName := range d.setting.renamed {
		args = append(args, "--rename-command", name, newName)
	}
	server := redistest.ReplicatedWith(t, 0, localredis.Options{Args: args, Password: d.password}).Master
	return &node{side: &side{addr: server.Addr, renamed: d.setting.renamed}, process: server.Process}
}

func (d deployment) proxyTOML(masterAddr string) string {
	// A loaded machine must not cause a failover.
	lines := append([]string{`down_after = "60s"`, fmt.Sprintf("reads = %q", d.reads)}, d.setting.proxy...)
	if d.cache {
		lines = append(lines, `cache = "8MiB"`)
	}
	if d.password != "" {
		lines = append(lines, fmt.Sprintf("password = %q", d.password))
	}
	var renames []string
	for name, newName := range d.setting.renamed {
		if newName != "" {
			renames = append(renames, fmt.Sprintf("%s = %q", name, newName))
		}
	}
	if len(renames) > 0 {
		lines = append(lines, "renamed_commands = { "+strings.Join(renames, ", ")+" }")
	}
	return localredis.ProxyTOML("mymaster", masterAddr, lines...) + fmt.Sprintf("[proxy]\nthreads = %d\n", d.threads)
}

// awaitReplication does without redistest.WaitInSync, which knows no renamed INFO. A message
// proves that the stream flows, which can be a second after a replica is online.
func (b *testbed) awaitReplication(t *testing.T) {
	master := b.nodes[0].loginAsAdmin(t)
	defer master.close()
	redistest.WaitFor(t, "both replicas to follow", func() bool {
		wasOnline := strings.Count(string(master.info(t, "replication")), "state=online") == len(b.replicas())
		master.do(t, "PUBLISH", "sync", "")
		return wasOnline && master.do(t, "WAIT", "2", "100").Int() == 2
	})
}

// awaitReadPool probes with a command that checkSplitting does not count. No two are alike, or the cache would answer.
func (b *testbed) awaitReadPool(t *testing.T) {
	probes := 0
	redistest.WaitFor(t, "both replicas to serve reads", func() bool {
		c := b.proxy.loginAsAdmin(t)
		defer c.close()
		probes++
		c.do(t, "SUBSTR", "probe", "0", fmt.Sprint(probes))
		return !slices.ContainsFunc(b.replicas(), func(replica *node) bool { return calls(t, []*node{replica}, "substr") == 0 })
	})
}

// checkSplitting counts reads that only the conversation's clients send.
func (b *testbed) checkSplitting(t *testing.T) {
	if b.setting.splitsNothing {
		c := b.proxy.loginAsAdmin(t)
		defer c.close()
		if served := c.info(t, "proxy").Text("proxy_commands_replica"); served != "0" {
			t.Errorf("replicas served %q reads", served)
		}
		return
	}
	if b.cache && b.setting.name == "" {
		b.checkCaching(t)
	}
	names := map[string]bool{}
	for _, template := range reads {
		name, _, _ := strings.Cut(strings.ToLower(template), " ")
		names[name] = true
	}
	for _, alsoSentByTest := range []string{"get", "getrange", "exists", "dbsize"} {
		delete(names, alsoSentByTest)
	}
	for _, replica := range b.replicas() {
		served := calls(t, []*node{replica}, slices.Collect(maps.Keys(names))...)
		t.Logf("%s served %d reads", replica.addr, served)
		if served == 0 {
			t.Errorf("%s served no read, so splitting was not tested", replica.addr)
		}
	}
}

// do sends one command on a connection of its own, which no timeout can have closed.
func (n *node) do(t *testing.T, args ...string) resp.Value {
	c := n.loginAsAdmin(t)
	defer c.close()
	return c.do(t, args...)
}

// calls returns how often the nodes have run the commands, each named in lower case.
func calls(t *testing.T, nodes []*node, names ...string) (total int) {
	for _, n := range nodes {
		stats := redisconn.Info(n.do(t, "INFO", "commandstats").Text())
		for _, name := range names {
			var count int
			_, _ = fmt.Sscanf(stats.Text("cmdstat_"+name), "calls=%d", &count) // One that never ran is not listed.
			total += count
		}
	}
	return total
}

func (b *testbed) checkCaching(t *testing.T) {
	c := b.proxy.loginAsAdmin(t)
	defer c.close()
	hits := c.info(t, "proxy").Int("proxy_cache_hits")
	if t.Logf("the cache served %d reads", hits); hits == 0 {
		t.Error("so it was not tested")
	}
}
