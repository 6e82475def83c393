package check

import (
	"maps"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

const (
	beaconChannel  = topology.ChannelPrefix + "check"
	beaconChannels = "&" + topology.ChannelPrefix + "*"
)

// replayPermissions are what the process needs to prove that a lost write never ran.
var replayPermissions = []permission{
	{"SUBSCRIBE " + beaconChannel, "+ssubscribe " + beaconChannels, "replay most lost writes", Warning, false},
	{"ACL DRYRUN default PING", "+acl|dryrun", "learn which users' lost writes can be replayed", Warning, false},
	{"CLIENT KILL ID 0", "+client", "replay writes while their master still runs", Warning, false},
}

// usualWrites stand for all: a user who may run none of them is taken to be a reader.
var usualWrites = []string{"SET k v", "INCR k", "HSET k f v", "RPUSH k v", "SADD k v", "ZADD k 1 v", "XADD k * f v", "EVALSHA sha 0"}

// examinePublishers finds the users whose writes can have no beacon ahead of them.
func (d *deployment) examinePublishers(master *node, users map[string]string) {
	for _, user := range slices.Sorted(maps.Keys(users)) {
		if !slices.Contains(strings.Fields(users[user]), "on") {
			continue
		}
		mayWrite := func(call string) bool {
			// The answer names the key if only that was refused.
			answer := d.dryRun(master, user, call)
			return answer == "OK" || strings.Contains(answer, "'k' key")
		}
		mayPublish := d.dryRun(master, user, "SPUBLISH "+beaconChannel+" 0") == "OK" || d.dryRun(master, user, "PUBLISH "+beaconChannel+" 0") == "OK"
		if !mayPublish && slices.ContainsFunc(usualWrites, mayWrite) {
			d.add(Warning, "grant it +spublish +publish "+beaconChannels+" on every node",
				"user %q may not publish, so few of its writes can be replayed after a crash", user)
		}
	}
}

// dryRun returns what the node would say to a user's call, or "" if it does not tell.
func (d *deployment) dryRun(n *node, user, call string) string {
	answer, err := n.client.Do(append(d.named("ACL", "DRYRUN", user), d.named(strings.Fields(call)...)...)...)
	if err != nil {
		return ""
	}
	return string(answer.Text())
}
