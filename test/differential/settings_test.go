package differential_test

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// setting is a way in which people configure their nodes.
type setting struct {
	name string
	// everywhere holds arguments for the nodes and the plain Redis, and nodesOnly those that would
	// stop the plain Redis from serving as a reference.
	everywhere, nodesOnly string
	// lastReplica is a command that makes one replica differ from its master.
	lastReplica string
	// proxy holds lines for the master's table in the proxy's configuration.
	proxy []string
	// renamed maps commands to their new names. An empty name disables one.
	renamed map[string]string
	// limitsReplies is set if a node closes a connection for a reply of hugeSize.
	limitsReplies bool
	// closesIdle is set if a node closes a connection that is silent for idleTimeout.
	closesIdle bool
	// splitsNothing is set if replicas may answer otherwise than the master, and so must serve no read.
	splitsNothing bool
}

// ownUser has the permissions that docs/operations.md asks for.
const ownUser = `--user sentinel-proxy on >own-password &__sentinel__:* &__sentinel-proxy__:* +ping +info +subscribe +ssubscribe
	+publish +pubsub|numsub +multi +slaveof +failover +client +config|get +config|rewrite +script|kill +function|kill
	+function|list +command +acl|list +acl|dryrun`

var ownLogin = []string{`username = "sentinel-proxy"`, `password = "own-password"`}

// settingGroups holds settings that exclude each other. A nameless one leaves the defaults.
var settingGroups = [][]setting{{
	// The limit is never reached, since two servers would evict different keys.
	{},
	{name: "lru", everywhere: "--maxmemory 1gb --maxmemory-policy allkeys-lru"},
	{name: "lfu", everywhere: "--maxmemory 1gb --maxmemory-policy volatile-lfu --lazyfree-lazy-user-del yes"},
	{name: "random", everywhere: "--maxmemory 1gb --maxmemory-policy allkeys-random"},
}, {
	{},
	{name: "client-memory", everywhere: "--maxmemory-clients 8mb", limitsReplies: true},
	{name: "output-limit", everywhere: "--client-output-buffer-limit normal 8mb 0 0", limitsReplies: true},
	{name: "input-limits", everywhere: "--proto-max-bulk-len 1mb --client-query-buffer-limit 4mb --maxclients 200"},
}, {
	{},
	{name: "timeout", nodesOnly: "--timeout 2", closesIdle: true},
}, {
	{},
	{name: "min-replicas", nodesOnly: "--min-replicas-to-write 2 --min-replicas-max-lag 60"},
	{name: "no-stale-data", nodesOnly: "--min-replicas-to-write 1 --min-replicas-max-lag 60 --replica-serve-stale-data no"},
	{name: "writable-replicas", nodesOnly: "--replica-read-only no", splitsNothing: true},
}, {
	{},
	{name: "own-user", everywhere: ownUser, proxy: ownLogin},
	{name: "narrow-default", everywhere: ownUser + " --user default on nopass ~k:* &* +@all -echo -keys -config -info", proxy: ownLogin},
	{name: "uneven-acl", lastReplica: "ACL SETUSER getter resetkeys"},
}, {
	{},
	{name: "renamed-config", renamed: map[string]string{"CONFIG": "config-4f1c", "SLAVEOF": "slaveof-4f1c", "DEBUG": ""}},
	{name: "renamed-info", renamed: map[string]string{"INFO": "info-4f1c"}},
	{name: "renamed-data", renamed: map[string]string{"HGET": "hget-4f1c", "INCR": "incr-4f1c", "KEYS": "", "ECHO": ""}},
}, {
	{},
	{name: "aof", everywhere: "--appendonly yes --appendfsync no"},
	{name: "aof-rewrites", everywhere: "--appendonly yes --auto-aof-rewrite-min-size 64kb"},
	{name: "snapshots", everywhere: "--save 1 1"},
}}

// chooseSettings takes one setting of each group. It deals them like cards, so that a few
// consecutive seeds use them all.
func chooseSettings(seed uint64) (chosen []setting) {
	for i, group := range settingGroups {
		size := uint64(len(group))
		deck := rand.New(rand.NewPCG((seed-1)/size, uint64(i))).Perm(len(group))
		if s := group[deck[(seed-1)%size]]; s.name != "" {
			chosen = append(chosen, s)
		}
	}
	return chosen
}

// namedSettings looks up a list with commas.
func namedSettings(t *testing.T, names string) (chosen []setting) {
	all := slices.Concat(settingGroups...)
	for name := range strings.SplitSeq(names, ",") {
		at := slices.IndexFunc(all, func(s setting) bool { return s.name == name })
		if at < 0 {
			t.Fatalf("there is no setting %q", name)
		}
		chosen = append(chosen, all[at])
	}
	return chosen
}

// combine makes one setting of several from different groups.
func combine(settings []setting) (all setting) {
	var names []string
	for _, s := range settings {
		names = append(names, s.name)
		all.everywhere += " " + s.everywhere
		all.nodesOnly += " " + s.nodesOnly
		all.lastReplica += s.lastReplica
		all.proxy = append(all.proxy, s.proxy...)
		if s.renamed != nil {
			all.renamed = s.renamed
		}
		all.limitsReplies = all.limitsReplies || s.limitsReplies
		all.closesIdle = all.closesIdle || s.closesIdle
		all.splitsNothing = all.splitsNothing || s.splitsNothing
	}
	all.name = strings.Join(names, ",")
	return all
}

func TestDefaultSeedsUseEverySetting(t *testing.T) {
	used := map[string]bool{"": true}
	for seed := range uint64(defaultSettingSeeds) {
		for _, s := range chooseSettings(seed + 1) {
			used[s.name] = true
		}
	}
	for _, s := range slices.Concat(settingGroups...) {
		if !used[s.name] {
			t.Errorf("no seed uses %s", s.name)
		}
	}
}
