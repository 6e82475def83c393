package guarantees

import (
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

// failBack makes old the master again.
type failBack func(t *testing.T, d *rig.Deployment, successor, old *rig.Node)

func bySwitchover(t *testing.T, d *rig.Deployment, successor, old *rig.Node) {
	switchOver(t, d, d.Proxies[1], successor, old)
}

func withoutClientList(t *testing.T, d *rig.Deployment, successor, old *rig.Node) {
	must(t, old.Server.Client.Do(t.Context(), "ACL", "SETUSER", "default", "-client|list").Err())
	bySwitchover(t, d, successor, old)
}

func byRedisItself(t *testing.T, _ *rig.Deployment, successor, old *rig.Node) {
	host, port := localredis.HostPort(old.Public)
	redistest.WaitFor(t, "the promotion", func() bool {
		// It waits for the replica's next acknowledgement, and the voters abort one that takes down_after. While one is
		// under way, the next is refused.
		_ = successor.Server.Client.Do(t.Context(), "FAILOVER", "TO", host, port).Err()
		return redistest.Info(t, old.Server, "role") == "master"
	})
}

func byHand(t *testing.T, _ *rig.Deployment, successor, old *rig.Node) {
	host, port := localredis.HostPort(old.Public)
	must(t, old.Server.Client.Do(t.Context(), "REPLICAOF", "NO", "ONE").Err())
	must(t, successor.Server.Client.Do(t.Context(), "REPLICAOF", host, port).Err())
}

// replacement takes the master's role from old, and returns who has it now.
type replacement func(t *testing.T, d *rig.Deployment, old *rig.Node) (successor *rig.Node, rejoin func())

func afterAFailover(_ *testing.T, d *rig.Deployment, old *rig.Node) (*rig.Node, func()) {
	rejoin := d.Isolate(stall, old.Member)
	return d.AwaitSuccessor(old, d.Proxies...), rejoin
}

func afterASwitchover(t *testing.T, d *rig.Deployment, old *rig.Node) (*rig.Node, func()) {
	switchOver(t, d, d.Proxies[1], old, d.Nodes[1])
	return d.Nodes[1], func() {}
}

// The first copy is held up in the network while the write is replayed, and its node becomes master again.
func TestWriteThatArrivesAfterAFailBackDoesNotRun(t *testing.T) {
	t.Parallel()
	for name, steps := range map[string]struct {
		replace  replacement
		failBack failBack
	}{
		"switchover":                 {afterAFailover, bySwitchover},
		"no CLIENT LIST":             {afterAFailover, withoutClientList},
		"FAILOVER":                   {afterAFailover, byRedisItself},
		"by hand after a switchover": {afterASwitchover, byHand},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := rig.Start(t, rig.Options{DownAfter: soon})
			old, cutOff := d.Nodes[0], d.Proxies[0]
			client := connect(t, cutOff)
			client.expect("OK", "SET", "n", "0")
			var deliver func()
			sprung, _ := d.Ambush("INCR", func(*rig.Member) {
				deliver = d.Network.Impair(stall, proxyMembers(cutOff), members(old))
			})
			client.send("INCR", "n")
			redistest.WaitFor(t, "the write to leave", isClosed(sprung))
			successor, rejoin := steps.replace(t, d, old)
			answer, before := client.receive(), stored(t, successor, "n")
			rejoin()
			awaitReplication(t, d, successor)
			steps.failBack(t, d, successor, old)

			deliver()
			d.Settle()
			client.expect("OK", "SET", "later", "v")
			if after := stored(t, old, "n"); after != before {
				t.Errorf("n went from %s to %s after the reply %q", before, after, answer)
			}
		})
	}
}
