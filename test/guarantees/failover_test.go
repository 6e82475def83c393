package guarantees

import (
	"slices"
	"strconv"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

func TestFailoverIsAPause(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*rig.Node){"killed": (*rig.Node).Kill, "frozen": (*rig.Node).Freeze} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := rig.Start(t, rig.Options{DownAfter: soon})
			old, clients := d.Nodes[0], connectAll(t, d)
			clients[0].expect("OK", "SET", "untouched", "v")
			awaitReplication(t, d, old)
			// A script might write any key, so with one on the wire none would be untouched.
			load := d.StartLoad(loadSeed, rig.Push, rig.PushTransaction, rig.ReadLength, rig.ReadLast)
			for _, c := range clients {
				awaitReplicaRead(d, c, "untouched", "v")
			}

			// Parted voters cannot elect, so what follows happens while there is no master.
			voters := proxyMembers(d.Proxies...)
			allowElection := d.Network.Impair(reset, voters, voters)
			fail(old)
			for i, c := range clients {
				c.expect("v", "GET", "untouched")
				awaitState(d, d.Proxies[i], "down")
				c.expect("v", "GET", "untouched")
				c.send("INCR", "held:"+strconv.Itoa(i))
			}
			noticed := load.Now()
			allowElection()
			for _, c := range clients {
				c.expectReply("1")
			}

			load.AwaitWrites(d.Proxies...)
			d.RestartNode(old, d.AwaitSuccessor(old, d.Proxies...))
			history, tally := load.Finish()
			history.Forbid(t, "commands refused", tally.Refused)
			history.Forbid(t, "uncertain writes that cannot have been on the wire",
				slices.DeleteFunc(tally.Uncertain, func(op rig.Op) bool { return op.Call < noticed }))
			history.Forbid(t, "reads that missed a write through the same proxy", tally.StaleOwn)
		})
	}
}

func TestProxyThatMissedTheSwitchResendsTheRefusedWrite(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{DownAfter: never})
	old, deaf := d.Nodes[0], d.Proxies[0]
	client := connect(t, deaf)
	client.expect("1", "INCR", "counter")

	var reachOld func()
	sent, _ := d.Ambush("INCR", func(*rig.Member) { reachOld = d.Network.Impair(stall, rig.Side(deaf.Member), members(old)) })
	client.send("INCR", "counter")
	redistest.WaitFor(t, "the write to be on its way to the old master", isClosed(sent))
	reachRest := d.Network.Impair(stall, rig.Side(deaf.Member), append(members(d.Nodes[1:]...), proxyMembers(d.Proxies[1:]...)...))
	// A leader that had waited for this proxy in vain would close its links at once.
	must(t, old.Server.Client.Do(t.Context(), "CLIENT", "KILL", "TYPE", "pubsub").Err())
	switchOver(t, d, d.Proxies[1], old, nil)
	reachOld()
	awaitHeld(d, deaf)
	if redistest.Info(t, old.Server, "errorstat_READONLY") == "" {
		t.Error("the old master has refused no write")
	}
	reachRest()

	client.expectReply("2")
	requireStored(t, d.Settle(), "counter", "2")
}

func TestRestartedProxyIgnoresTheOldMastersClaim(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{DownAfter: soon, AppendOnly: true})
	old, late, others := d.Nodes[0], d.Proxies[0], d.Proxies[1:]
	connect(t, late).expect("OK", "SET", "counter", "0")
	awaitReplication(t, d, old)
	late.Kill()
	old.Kill()
	master := d.AwaitSuccessor(old, others...)

	// The late proxy's saved state names the old master, which only it can see and demote.
	d.Network.Impair(reset, members(old), proxyMembers(others...))
	d.RestartNode(old, nil)
	d.RestartSentinel(late.Member)
	client := connect(t, late)
	const increments = 100
	for i := range increments {
		client.expect(strconv.Itoa(i+1), "INCR", "counter")
	}
	requireStored(t, master, "counter", strconv.Itoa(increments))
}

func TestStockForcedFailoverStopsWritesBeforeItIsAnnounced(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{Quorum: rig.Quorum{Voters: 3, Stock: 1}, DownAfter: never})
	old, stock := d.Nodes[0], d.Stock[0]
	clients := connectAll(t, d)
	load := d.StartLoad(loadSeed)

	// The leader's order reaches the replica, but the leader does not learn that it has.
	var announce func()
	sprung, _ := d.Ambush(rig.OrderPromote, func(leader *rig.Member) {
		announce = d.Network.Impair(rig.Damage{Stall: true, RepliesOnly: true}, rig.Side(leader), members(d.Nodes...))
	})
	askUntil(t, d, stock, nil, isClosed(sprung))
	for _, p := range d.Proxies {
		d.AwaitView(p, "the old master to be fenced", func(m status.Master) bool {
			return m.State == "fenced" && m.Nodes[0].Address == old.Public
		})
	}
	fenced := load.Now()
	announce()

	master := d.AwaitSuccessor(old, d.Proxies...)
	for i, c := range clients {
		c.expect(strconv.Itoa(i+1), "INCR", "counter")
	}
	requireStored(t, master, "counter", strconv.Itoa(len(clients)))
	history, tally := load.Finish()
	history.Forbid(t, "writes lost after the first sign", slices.DeleteFunc(tally.Lost, func(op rig.Op) bool { return op.Call < fenced }))
}

func TestMasterThatRestartsEmpty(t *testing.T) {
	t.Parallel()
	start := func(t *testing.T) (*rig.Deployment, []connection) {
		d := rig.Start(t, rig.Options{DownAfter: never})
		clients := connectAll(t, d)
		clients[0].expect("OK", "SET", "k", "v")
		awaitReplication(t, d, d.Nodes[0])
		return d, clients
	}

	t.Run("is replaced if the replicas have not copied it", func(t *testing.T) {
		t.Parallel()
		d, clients := start(t)
		old := d.Nodes[0]
		heal := cutReplication(d, reset, old)
		d.RestartNode(old, nil)
		for i, c := range clients {
			d.AwaitView(d.Proxies[i], "the restart to be seen", func(m status.Master) bool {
				return m.State != "up" || m.Nodes[0].Address != old.Public
			})
			c.expect("v", "GET", "k")
			c.expect("1", "APPEND", "own:"+strconv.Itoa(i), "x")
			c.expect("v", "GETEX", "k")
		}
		d.AwaitSuccessor(old, d.Proxies...)
		heal()
		d.Settle()
		awaitStored(t, old, "k", "v")
	})

	t.Run("raises an alarm if they have", func(t *testing.T) {
		t.Parallel()
		d, _ := start(t)
		heal := d.Network.Impair(reset, proxyMembers(d.Proxies...), members(d.Nodes...))
		d.RestartNode(d.Nodes[0], nil)
		awaitReplication(t, d, d.Nodes[0])
		heal()
		for _, p := range d.Proxies {
			d.AwaitView(p, "an alarm", func(m status.Master) bool {
				return slices.ContainsFunc(m.Alarms, func(a status.Alarm) bool { return a.Kind == "data-lost" })
			})
		}
	})
}

func TestMasterThatRestartsInItsFirstRoleIsReplacedAtOnce(t *testing.T) {
	t.Parallel()
	for name, quorum := range map[string]rig.Quorum{"alone": {Voters: 3}, "among stock": {Voters: 1, Stock: 2}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := rig.Start(t, rig.Options{Quorum: quorum, DownAfter: never})
			first, second, third := d.Nodes[0], d.Nodes[1], d.Nodes[2]
			heal := d.Isolate(reset, first.Member)
			switchOver(t, d, d.Proxies[0], first, second)
			d.AwaitSuccessor(first, d.Proxies...)
			client := connect(t, d.Proxies[0])
			client.expect("OK", "SET", "k", "v")
			awaitStored(t, third, "k", "v")
			for _, p := range d.Proxies {
				d.AwaitView(p, "a replica that can take over", func(m status.Master) bool {
					return slices.ContainsFunc(m.Nodes, func(n status.Node) bool { return n.Address == third.Public && n.InPool })
				})
			}

			d.RestartNode(second, first)
			d.AwaitSuccessor(second, d.Proxies...)
			client.expect("v", "GETEX", "k")
			heal()
			requireStored(t, d.Settle(), "k", "v")
		})
	}
}
