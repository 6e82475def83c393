package guarantees

import (
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

func TestReadsAcrossProxiesWhileReplicasAreHeldBack(t *testing.T) {
	t.Parallel()
	// Under own-writes the second proxy's stale read is the stated limit, and shows that the
	// replicas are really asked.
	for mode, elsewhere := range map[config.ReadMode]string{config.ReadsAllWrites: "new", config.ReadsOwnWrites: "old"} {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			d := rig.Start(t, rig.Options{Reads: mode, DownAfter: soon, MaxLag: never})
			old := d.Nodes[0]
			readHeldBack(t, d, old, elsewhere)

			old.Kill()
			d.RestartNode(old, d.AwaitSuccessor(old, d.Proxies...))
			readHeldBack(t, d, d.Settle(), elsewhere)
		})
	}
}

func readHeldBack(t *testing.T, d *rig.Deployment, master *rig.Node, elsewhere string) {
	writer, neighbour, stranger := connect(t, d.Proxies[0]), connect(t, d.Proxies[0]), connect(t, d.Proxies[1])
	writer.expect("OK", "MSET", "plain", "old", "undeclared", "old", "direct", "old")
	awaitReplication(t, d, master)
	awaitReplicaRead(d, neighbour, "plain", "old")
	awaitReplicaRead(d, stranger, "plain", "old")
	heal := cutReplication(d, stall, master)

	writer.expect("OK", "SET", "plain", "new")
	neighbour.expect("new", "GET", "plain")
	stranger.expect(elsewhere, "GET", "plain")
	writer.expect("OK", "EVAL", "return redis.call('SET', 'undeclared', 'new')", "0")
	neighbour.expect("new", "GET", "undeclared")
	stranger.expect(elsewhere, "GET", "undeclared")
	must(t, master.Server.Client.Set(t.Context(), "direct", "new", 0).Err())
	stranger.expect(elsewhere, "GET", "direct")

	for _, replica := range d.Replicas(master) {
		requireStored(t, replica, "plain", "old")
	}
	d.AwaitView(d.Proxies[1], "both replicas to be in the pool", func(m status.Master) bool { return m.Serving() == 2 })
	heal()
	awaitReplication(t, d, master)
	awaitReplicaRead(d, stranger, "direct", "new")
}

func TestAllWritesIsLinearizableAcrossSwitchovers(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{Reads: config.ReadsAllWrites, DownAfter: never, MaxLag: never})
	load, master := d.StartLoad(loadSeed), d.Nodes[0]
	for _, leader := range d.Proxies[:2] {
		heal := d.Network.Impair(stall, members(master), members(d.Replicas(master)[0]))
		load.AwaitOps(someOps)
		heal()
		switchOver(t, d, leader, master, nil)
		master = d.Settle()
	}
	before := d.ReplicaReads()
	redistest.WaitFor(t, "a replica to serve a read", func() bool { return d.ReplicaReads() > before })
	history, _ := load.Finish()
	history.RequireLinearizable(t)
}
