package check

import (
	"cmp"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/nodeconf"
)

// failoverSettings change what applications see once another node is the master.
var failoverSettings = []string{
	"appendonly", "databases", "maxmemory", "maxmemory-policy", "min-replicas-to-write", "notify-keyspace-events", "timeout",
}

// settingRule finds fault with the value of one setting.
type settingRule struct {
	name        string
	applies     func(value string, n *node, replicas int) bool
	effect, fix string
}

const (
	replyLimitEffect = "so commands whose reply may be large need a link of their own, and are slower"
	replyLimitFix    = "turn it off, and use the proxy's max_client_output and max_memory"
	localEffect      = "and to Redis every client of a proxy on its host is local"
)

var settingRules = []settingRule{
	{"replica-read-only", byValue(func(value string) bool { return value == "no" }), "so as a replica it serves no reads, and as the master each write takes another round trip", "set it to yes"},
	{"replica-ignore-maxmemory", evictsAsReplica, "so as a replica it evicts keys that the master has, and serves no reads", "set it to yes"},
	{"maxmemory-clients", byValue(nodeconf.LimitsAllClients), replyLimitEffect, replyLimitFix},
	{"client-output-buffer-limit", byValue(nodeconf.LimitsEachClient), replyLimitEffect, replyLimitFix},
	{"maxclients", nearlyFull, "which leaves little room for the proxies' links", "raise it, or lower max_links"},
	{"min-replicas-to-write", leavesTooFew, "so after a failover too few replicas are left for any write", "add a replica, or lower it"},
	{"notify-keyspace-events", reportsMisses, "but reads that replicas serve cause no key-miss event", `set reads = "master" if those matter`},
	{"enable-debug-command", opensToProxy, localEffect, "set it to no"},
	{"enable-module-command", opensToProxy, localEffect, "set it to no"},
	{"enable-protected-configs", opensToProxy, localEffect, "set it to no"},
}

// byValue is for a rule that needs nothing but the setting's value.
func byValue(applies func(value string) bool) func(string, *node, int) bool {
	return func(value string, _ *node, _ int) bool { return applies(value) }
}

func evictsAsReplica(value string, n *node, _ int) bool {
	return nodeconf.EvictsAsReplica(n.info.Int("maxmemory"), n.info.Text("maxmemory_policy"), value)
}

func nearlyFull(value string, n *node, _ int) bool {
	// A proxy that starts needs about this many connections.
	const proxyNeeds = 8
	most, _ := strconv.ParseInt(value, 10, 64)
	return 5*(n.info.Int("connected_clients")+proxyNeeds) >= 4*most
}

func leavesTooFew(value string, _ *node, replicas int) bool {
	needed, _ := strconv.Atoi(value)
	return needed > 0 && needed >= replicas
}

func reportsMisses(value string, _ *node, replicas int) bool {
	return replicas > 0 && strings.Contains(value, "m")
}

func opensToProxy(value string, n *node, _ int) bool {
	host, _, _ := net.SplitHostPort(n.addr)
	ip, _ := netip.ParseAddr(host)
	return value == "local" && (ip.IsLoopback() || host == "localhost")
}

// setting returns "" for one that the server does not have, and false if it will not tell.
func (d *deployment) setting(n *node, name string) (string, bool) {
	reply, err := n.client.Do(d.named("CONFIG", "GET", name)...)
	if err != nil {
		return "", false
	}
	return string(reply.Field(name).Text()), true
}

// examineNodeSettings takes the master first.
func (d *deployment) examineNodeSettings(nodes []*node) {
	master := nodes[0]
	for _, n := range nodes {
		d.examineServer(n, master)
		masterAuth, readable := d.setting(n, "masterauth")
		if !readable {
			d.add(Warning, "grant +config|get with ACL SETUSER",
				"the settings of %s cannot be read, so neither this check nor the proxy can allow for them", n.addr)
			continue
		}
		if required, _ := d.setting(n, "requirepass"); required != "" && masterAuth == "" {
			d.add(Problem, "set masterauth on every node, the master too", "%s has no masterauth, so it cannot follow a new master", n.addr)
		}
		for _, rule := range settingRules {
			if value, _ := d.setting(n, rule.name); value != "" && rule.applies(value, n, len(nodes)-1) {
				d.add(Warning, rule.fix, "%s is %q on %s, %s", rule.name, value, n.addr, rule.effect)
			}
		}
		d.compareSettings(n, master)
	}
	if save, ok := d.setting(master, "save"); ok && save == "" && master.info.Text("aof_enabled") == "0" {
		d.add(Warning, "turn on appendonly or save; failing that, do not restart Redis automatically, and keep repl-diskless-sync-delay above 0",
			"the master saves nothing: restarted quickly, it comes back empty and can empty its replicas")
	}
}

func (d *deployment) compareSettings(n, master *node) {
	for _, name := range slices.Concat(failoverSettings, nodeconf.ResultSettings) {
		theirs, known := d.setting(master, name)
		ours, _ := d.setting(n, name)
		if !known || ours == theirs {
			continue
		}
		effect := ""
		if slices.Contains(nodeconf.ResultSettings, name) {
			effect = ", so that replica serves no reads"
		}
		d.add(Warning, "give every node the same value", "%s is %q on %s, but %q on the master%s", name, ours, n.addr, theirs, effect)
	}
}

// examineServer looks at what INFO tells.
func (d *deployment) examineServer(n, master *node) {
	if n.version() != master.version() {
		d.add(Warning, "run one version; a replica of another release serves no reads, and an older one may not replicate a newer",
			"%s runs %s, and the master %s", n.addr, n.version(), master.version())
	}
	if n.info.Text("rdb_last_bgsave_status") == "err" || n.info.Text("aof_last_write_status") == "err" {
		d.add(Problem, "read its log, and free or repair its disk", "%s cannot save, so as the master it refuses writes with MISCONF", n.addr)
	}
	if n.info.Text("config_file") == "" {
		d.add(Warning, "start it from a file that it may rewrite, with no --replicaof argument",
			"%s has no configuration file, so it forgets a new role when it restarts", n.addr)
	}
	if skew := n.clock.Skew(master.clock); skew > nodeconf.MaxClockSkew {
		d.add(Warning, "synchronise the clocks", "the clock of %s is %v off the master's, so keys expire there at another time, and it serves no reads",
			n.addr, skew.Round(time.Millisecond))
	}
}

func (n *node) version() string {
	name, version := n.info.Server()
	return name + " " + cmp.Or(version, "of no stated version")
}
