package guarantees

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

func TestWriteAcksLosesNoAcknowledgedWrite(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		acks int
		kill bool
	}{
		"killed":               {acks: 1, kill: true},
		"cut off with a proxy": {acks: 1},
		"killed, without acks": {kill: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := rig.Start(t, rig.Options{WriteAcks: c.acks, DownAfter: soon})
			load, old, client := d.StartLoad(loadSeed), d.Nodes[0], connect(t, d.Proxies[0])
			load.AwaitOps(someOps)
			reconnect := cutReplication(d, reset, old)
			client.send("SET", "unreplicated", "v")
			awaitStored(t, old, "unreplicated", "v")
			if c.acks == 0 {
				client.expectReply("OK")
				load.AwaitWrites(d.Proxies...)
			}

			if c.kill {
				old.Kill()
				d.RestartNode(old, d.AwaitSuccessor(old, d.Proxies...))
			} else {
				heal := d.Isolate(stall, old.Member, d.Proxies[0].Member)
				d.AwaitSuccessor(old, d.Proxies[1:]...)
				heal()
			}
			reconnect()

			history, tally := load.Finish()
			if c.acks > 0 {
				// Its reply was still withheld, so it is replayed.
				client.expectReply("OK")
				requireStored(t, d.Settle(), "unreplicated", "v")
				history.Forbid(t, "acknowledged writes lost", tally.Lost)
				return
			}
			requireStored(t, d.Settle(), "unreplicated", "")
			if len(tally.Lost) == 0 {
				t.Error("the count of lost writes is zero where it cannot be")
			}
		})
	}
}

func TestReplicaThatRestartsUnderADeposedMasterAcknowledgesNothing(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{WriteAcks: 1, DownAfter: soon, HoldTimeout: 2 * time.Second})
	old, cutOff := d.Nodes[0], d.Proxies[0]
	client := connect(t, cutOff)
	rejoin := d.Isolate(reset, old.Member, cutOff.Member)
	successor := d.AwaitSuccessor(old, d.Proxies[1:]...)
	replica := slices.DeleteFunc(d.Replicas(old), func(n *rig.Node) bool { return n == successor })[0]
	replica.Kill()
	heal := d.Isolate(reset, old.Member, cutOff.Member, replica.Member)
	rejoin()
	d.RestartNode(replica, old)
	redistest.WaitInSync(t, old.Server, replica.Server)
	awaitEvent(t, "+reboot", cutOff)

	client.send("SET", "k", "v")
	awaitStored(t, replica, "k", "v")
	client.expectReply("UNCERTAIN")
	heal()
	requireStored(t, d.Settle(), "k", "")
}

func TestWriteAcksWaitsForTheReplicaThatHasTheData(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{WriteAcks: 1, DownAfter: soon})
	old, preferred, complete := d.Nodes[0], d.Nodes[1], d.Nodes[2]
	must(t, preferred.Server.Client.ConfigSet(t.Context(), "replica-priority", "1").Err())
	client := connect(t, d.Proxies[0])
	d.Network.Impair(reset, members(old), members(preferred))
	client.expect("OK", "SET", "k", "v")
	requireStored(t, preferred, "k", "")

	heal := d.Isolate(reset, complete.Member)
	old.Kill()
	awaitEvent(t, "write_acks needs 2 replicas", d.Proxies...)
	if role := redistest.Info(t, preferred.Server, "role"); role != "slave" {
		t.Fatalf("the replica without the write has become %s", role)
	}

	heal()
	if master := d.AwaitSuccessor(old, d.Proxies...); master != complete {
		t.Errorf("%s was promoted, want %s", master.Public, complete.Public)
	}
	for _, c := range connectAll(t, d) {
		c.expect("v", "GET", "k")
	}
}

// Such a replica forgets its link to the master, and then gives its offset as 1.
func TestReplicaThatLostItsMasterDuringAPauseIsRankedByItsData(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{WriteAcks: 1, DownAfter: soon})
	old, lagging, paused := d.Nodes[0], d.Nodes[1], d.Nodes[2]
	client := connect(t, d.Proxies[0])
	client.expect("OK", "SET", "k", "old")
	awaitReplication(t, d, old)
	d.Network.Impair(reset, members(old), members(lagging))
	client.expect("OK", "SET", "k", "new")

	must(t, paused.Server.Client.Do(t.Context(), "CLIENT", "PAUSE", never.Milliseconds(), "WRITE").Err())
	must(t, old.Server.Client.Set(t.Context(), "other", "v", 0).Err())
	// The count of blocked clients would not tell, as the pause blocks the voters' hellos too.
	redistest.WaitFor(t, "the pause to block replication", func() bool {
		text := redisconn.Info(paused.Server.Client.Info(t.Context(), "replication").Val())
		return text.Int("slave_read_repl_offset") > text.Int("slave_repl_offset")
	})
	// Until the pause has ended, no voter may act on what the replica says.
	heal := d.Network.Impair(stall, proxyMembers(d.Proxies...), members(paused))
	d.Network.Impair(reset, members(old), members(paused))
	must(t, paused.Server.Client.Do(t.Context(), "CLIENT", "KILL", "TYPE", "master").Err())
	old.Kill()
	must(t, paused.Server.Client.ClientUnpause(t.Context()).Err())
	heal()

	if master := d.AwaitSuccessor(old, d.Proxies...); master != paused {
		t.Errorf("%s was promoted, want %s", master.Public, paused.Public)
	}
	client.expect("new", "GET", "k")
}

func TestWaitingForAcksDelaysNoReadOfAnUntouchedKey(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{WriteAcks: 1, DownAfter: never})
	master, writer, reader := d.Nodes[0], connect(t, d.Proxies[0]), connect(t, d.Proxies[0])
	writer.expect("OK", "SET", "untouched", "v")
	awaitReplication(t, d, master)
	heal := cutReplication(d, stall, master)
	writer.send("SET", "waiting", "v")
	awaitStored(t, master, "waiting", "v")

	// The read goes on being answered when the lagging replicas have left the pool.
	reader.expect("v", "GET", "untouched")
	d.AwaitView(d.Proxies[0], "an empty pool", func(m status.Master) bool { return m.Serving() == 0 })
	reader.expect("v", "GET", "untouched")
	heal()
	writer.expectReply("OK")
}

// The proxy sees the same server process as master before and after, with more data than ever.
func TestWriteIsNotAcknowledgedByAMasterThatWasReplacedAndCameBack(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{WriteAcks: 1, DownAfter: soon, HoldTimeout: never})
	first, absent, others := d.Nodes[0], d.Proxies[0], d.Proxies[1:]
	client := connect(t, absent)
	reconnect := cutReplication(d, reset, first)
	client.send("SET", "k", "v")
	awaitStored(t, first, "k", "v")

	welcome := d.Isolate(stall, absent.Member)
	heal := d.Isolate(reset, first.Member)
	second := d.AwaitSuccessor(first, others...)
	heal()
	reconnect()
	d.AwaitSoleMaster()
	switchOver(t, d, others[0], second, first)
	d.AwaitSoleMaster()
	requireStored(t, first, "k", "")

	// It hears of the present configuration before any stale news of the one in between.
	d.Isolate(reset, absent.Member)()
	welcome()
	client.expectReply("UNCERTAIN")
	client.expect("", "GET", "k")
}

func TestLinearizableReadWaitsForWhatItSaw(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{Reads: config.ReadsAllWrites, WriteAcks: 1, RequireMajority: true, DownAfter: never, HoldTimeout: soon})
	master, writer, reader := d.Nodes[0], connect(t, d.Proxies[0]), connect(t, d.Proxies[1])
	heal := cutReplication(d, stall, master)
	writer.send("SET", "k", "v")
	awaitStored(t, master, "k", "v")

	reader.send("GET", "k")
	reader.expectReply("MASTERDOWN")
	writer.expectReply("UNCERTAIN")
	heal()
	redistest.Eventually(t, func() error {
		if got := reader.do("GET", "k"); got != "v" {
			return fmt.Errorf("GET k = %q", got)
		}
		return nil
	})
}

// The lagging replica is then the only node left with the old replication history.
func TestWriteAcksKeepsARestartedMasterThatAReplicaHasCopied(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{WriteAcks: 1, DownAfter: never, AppendOnly: true})
	master, lagging, complete := d.Nodes[0], d.Nodes[1], d.Nodes[2]
	client := connect(t, d.Proxies[0])
	client.expect("OK", "SET", "k", "old")
	awaitReplication(t, d, master)
	reconnect := d.Network.Impair(reset, members(master), members(lagging))
	client.expect("OK", "SET", "k", "new")

	heal := d.Network.Impair(reset, proxyMembers(d.Proxies...), members(d.Nodes...))
	d.RestartNode(master, nil)
	redistest.WaitInSync(t, master.Server, complete.Server)
	heal()
	client.expect("new", "GETEX", "k")
	reconnect()
	requireStored(t, d.Settle(), "k", "new")
}

func TestWriteAcksDoesNotWaitOnWhatADeposedMasterTookAlone(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{WriteAcks: 1, DownAfter: soon})
	first, client := d.Nodes[0], connect(t, d.Proxies[0])
	heal := d.Isolate(reset, first.Member)
	must(t, first.Server.Client.Set(t.Context(), "stray", strings.Repeat("x", 1<<20), 0).Err())
	second := d.AwaitSuccessor(first, d.Proxies...)
	client.expect("OK", "SET", "k", "v")

	second.Kill()
	heal()
	if third := d.AwaitSuccessor(second, d.Proxies...); third == first {
		t.Error("the deposed master was promoted again")
	}
	client.expect("v", "GETEX", "k")
}
