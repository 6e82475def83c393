package check

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// permission is a command that the process sends to nodes.
type permission struct {
	// probe is only ever queued, and has arguments that would make it harmless all the same.
	probe      string
	rule       string
	purpose    string
	severity   Severity
	votersOnly bool
}

func permissions(master string) []permission {
	return []permission{
		{"PING", "+ping", "watch it", Problem, false},
		{"SUBSCRIBE " + topology.HelloChannel, "+subscribe &" + topology.HelloChannel, "find the voters", Problem, false},
		{"PUBLISH " + topology.HelloChannel + " check", "+publish &" + topology.HelloChannel, "announce this voter", Problem, true},
		{"SLAVEOF no-host no-port", "+slaveof", "fail over", Problem, true},
		{"SUBSCRIBE " + topology.NoteChannelPrefix + master, "&" + topology.NoteChannelPrefix + "*", "hold commands in a switchover that another leads", Warning, false},
		{"PUBSUB NUMSUB", "+pubsub|numsub", "know which proxies to wait for in a switchover", Warning, true},
		{"CONFIG REWRITE", "+config|rewrite", "make a new role survive a restart", Warning, true},
		{"CLIENT KILL ID 0", "+client", "pause and disconnect clients at a change of master", Warning, true},
		{"CLIENT PAUSE no-time", "+client", "pause and disconnect clients at a change of master", Warning, true},
		{"FAILOVER no-option", "+failover", "end a FAILOVER of its own that is stuck", Warning, true},
		{"SCRIPT KILL", "+script|kill", "stop a script that hangs the node", Warning, true},
		{"FUNCTION KILL", "+function|kill", "stop a function that hangs the node", Warning, true},
		{"FUNCTION LIST", "+function|list", "tell which functions may run on replicas", Warning, false},
		{"COMMAND COUNT", "+command", "learn which of its commands are reads", Warning, false},
	}
}

// examinePermissions relies on Redis judging a command when it is queued. The transaction is on a
// connection of its own, which is closed without EXEC.
func (d *deployment) examinePermissions(ctx context.Context, n *node) {
	client, err := d.nodeDialer.Dial(ctx, n.addr)
	if err != nil {
		d.add(Problem, advice(err, nodeCredentials), "node %s cannot be used: %v", n.addr, err)
		return
	}
	defer client.Close()
	if _, err := client.Do(d.named("MULTI")...); err != nil {
		d.add(Warning, "grant +multi with ACL SETUSER", "node %s refuses MULTI, without which permissions cannot be checked", n.addr)
		return
	}
	needed := permissions(d.master)
	if d.settings.Replay {
		needed = append(needed, replayPermissions...)
	}
	for _, p := range needed {
		if p.votersOnly && d.sentinel.Role != config.Voter {
			continue
		}
		words := strings.Fields(p.probe)
		if (words[0] == "FUNCTION" || words[0] == "ACL") && strings.HasPrefix(n.info.Text("redis_version"), "6.") {
			continue
		}
		switch _, err := client.Do(d.named(words...)...); {
		case remote.Refused(err, "NOPERM"):
			d.add(p.severity, "grant "+p.rule+" with ACL SETUSER", "node %s refuses %s, which is needed to %s", n.addr, words[0], p.purpose)
		case remote.Refused(err, "ERR unknown command") && words[0] != "FAILOVER":
			// A node without FAILOVER cannot be stuck in one.
			d.add(p.severity, "give its new name in renamed_commands", "node %s has no %s, which is needed to %s", n.addr, words[0], p.purpose)
		}
	}
}

// users maps each user to its rules, which hold password hashes and are never shown.
func (d *deployment) users(n *node) map[string]string {
	reply, err := n.client.Do(d.named("ACL", "LIST")...)
	if err != nil {
		d.add(Warning, "grant +acl|list with ACL SETUSER", "the users of %s cannot be read, so they are not compared", n.addr)
		return nil
	}
	users := map[string]string{}
	for _, line := range reply.Elements() {
		// The order in which rules are listed can differ between nodes.
		if words := strings.Fields(string(line.Text())); len(words) > 2 {
			users[words[1]] = strings.Join(slices.Sorted(slices.Values(words[2:])), " ")
		}
	}
	return users
}

func (d *deployment) examineUsers(nodes []*node) {
	theirs := d.users(nodes[0])
	if theirs == nil {
		return
	}
	if d.settings.Replay {
		d.examinePublishers(nodes[0], theirs)
	}
	for _, n := range nodes[1:] {
		ours := d.users(n)
		if ours == nil {
			continue
		}
		all := maps.Clone(theirs)
		maps.Copy(all, ours)
		for _, name := range slices.Sorted(maps.Keys(all)) {
			if ours[name] != theirs[name] {
				d.add(Problem, "Redis does not replicate users: run the same ACL SETUSER on every node",
					"user %q is not the same on %s as on the master", name, n.addr)
			}
		}
	}
}
