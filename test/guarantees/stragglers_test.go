package guarantees

import (
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

// The first copy is held up in the network while the write is replayed, and its node becomes master again.
func TestWriteThatArrivesAfterAFailBackDoesNotRun(t *testing.T) {
	t.Parallel()
	for name, forbidden := range map[string]string{"by ID": "", "where clients cannot be listed": "-client|list"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := rig.Start(t, rig.Options{DownAfter: soon})
			old, cutOff, leader := d.Nodes[0], d.Proxies[0], d.Proxies[1]
			client := connect(t, cutOff)
			client.expect("OK", "SET", "n", "0")
			var deliver func()
			sprung, _ := d.Ambush("INCR", func(*rig.Member) {
				deliver = d.Network.Impair(stall, proxyMembers(cutOff), members(old))
			})
			client.send("INCR", "n")
			redistest.WaitFor(t, "the write to leave", isClosed(sprung))
			rejoin := d.Isolate(stall, old.Member)
			successor := d.AwaitSuccessor(old, d.Proxies...)
			answer, before := client.receive(), stored(t, successor, "n")
			rejoin()
			awaitReplication(t, d, successor)
			if forbidden != "" {
				must(t, old.Server.Client.Do(t.Context(), "ACL", "SETUSER", "default", forbidden).Err())
			}
			switchOver(t, d, leader, successor, old)

			deliver()
			d.Settle()
			client.expect("OK", "SET", "later", "v")
			if calls := redistest.Calls(t, old.Server, "incr"); stored(t, old, "n") != before {
				t.Errorf("n went from %s to %s after the reply %q, in %d calls", before, stored(t, old, "n"), answer, calls)
			}
		})
	}
}
