package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

func withDiscovery(toml, addr string) string {
	return toml + fmt.Sprintf("[proxy]\ndiscovery_listen = %q\n", addr)
}

func TestASentinelAwareClientStaysWithTheProxy(t *testing.T) {
	t.Parallel()
	nodes, discovery := redistest.Replicated(t, 1), redistest.FreeAddr(t)
	proxy := redistest.Proxy(t, withDiscovery(localredis.ProxyTOML(name, nodes.Master.Addr), discovery))
	awaitHealth(t, 1, 1, proxy)
	var clients []*redis.Client
	for _, options := range []redis.FailoverOptions{{}, {Protocol: 2, SentinelPassword: "of the former Sentinels"}, {ReplicaOnly: true}} {
		options.MasterName, options.SentinelAddrs = name, []string{discovery}
		client := redis.NewFailoverClient(&options)
		defer client.Close()
		clients = append(clients, client)
	}
	use := func() (connections string) {
		for _, client := range clients {
			must(t, client.Incr(t.Context(), "n").Err())
			contains(t, client.Info(t.Context(), "proxy").Val(), "proxy_master:")
			connections += fmt.Sprint(client.ClientID(t.Context()).Val(), " ")
		}
		return connections
	}
	before := use()
	redistest.WaitInSync(t, nodes.Master, nodes.Replicas...)
	nodes.Master.Kill()
	if after := use(); after != before {
		t.Errorf("the connections were %s and are %s", before, after)
	}
	connect(t, proxy.Addr).expect("6", "GET", "n")
}

func TestTheDiscoveryPortNamesOnlyTheProxy(t *testing.T) {
	t.Parallel()
	nodes, other, discovery := redistest.Replicated(t, 1), redistest.Server(t), redistest.FreeAddr(t)
	asReplica := redistest.FreeAddr(t)
	toml := localredis.ProxyTOML(name, nodes.Master.Addr, fmt.Sprintf("replica_listen = %q", asReplica)) + fmt.Sprintf(`
		[[master]]
		name = "behind-nat"
		address = %q
		listen = %q
		announce = "redis.example.com:6379"
		[[master]]
		name = "unproxied"
		listen = []
		address = %q
		`, other.Addr, redistest.FreeAddr(t), redistest.Server(t).Addr)
	proxy := redistest.Proxy(t, withDiscovery(toml, discovery))
	awaitHealth(t, 1, 1, proxy)
	port := connect(t, discovery)
	ask := func(words string) string {
		reply, err := port.Do(strings.Fields(words)...)
		return fmt.Sprint(strings.Join(strings.Fields(string(reply)), " "), err)
	}
	_, own := localredis.HostPort(proxy.Addr)
	_, posing := localredis.HostPort(asReplica)
	contains(t, ask("SENTINEL get-master-addr-by-name "+name), "127.0.0.1 $5 "+own)
	contains(t, ask("SENTINEL GET-PRIMARY-ADDR-BY-NAME behind-nat"), "redis.example.com $4 6379")
	contains(t, ask("SENTINEL get-master-addr-by-name unproxied"), "*-1")
	contains(t, ask("SENTINEL replicas "+name), "port $5 "+posing)
	contains(t, ask("SENTINEL sentinels "+name), "*0")
	contains(t, ask("SENTINEL master nobody"), "No such master")
	for _, order := range []string{"SENTINEL FAILOVER " + name, "SENTINEL REMOVE " + name, "SENTINEL SET " + name + " quorum 9"} {
		contains(t, ask(order), "read-only")
	}
	all := ask("SENTINEL masters") + ask("SENTINEL slaves "+name) + ask("INFO") + ask("ROLE") + ask("HELLO 3")
	for _, addr := range []string{nodes.Master.Addr, nodes.Replicas[0].Addr, other.Addr, proxy.SentinelAddr} {
		if _, hidden := localredis.HostPort(addr); strings.Contains(all, hidden) {
			t.Errorf("%s shows in %s", addr, all)
		}
	}

	replica := connect(t, asReplica)
	for words, want := range map[string]string{"ROLE": "slave", "INFO replication": "role:slave", "HELLO 2": "replica"} {
		reply, err := replica.Do(strings.Fields(words)...)
		must(t, err)
		contains(t, string(reply), want)
	}
}

func TestTheDiscoveryPortBoundsItsInput(t *testing.T) {
	t.Parallel()
	discovery := redistest.FreeAddr(t)
	awaitHealth(t, 1, 0, redistest.Proxy(t, withDiscovery(localredis.ProxyTOML(name, redistest.Server(t).Addr), discovery)))
	if got, err := connect(t, discovery).try("PING", strings.Repeat("x", 20_000)); err == nil {
		t.Errorf("a long command got %.40q", got)
	}
	if _, err := connect(t, discovery).try("NO\r\n+SUCH"); err == nil || !strings.Contains(err.Error(), "unknown command 'NO  +SUCH'") {
		t.Errorf("an unknown command got %v", err)
	}
	connect(t, discovery).expect("PONG", "PING")
}
