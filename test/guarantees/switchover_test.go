package guarantees

import (
	"context"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

func TestSwitchoverUnderLoadIsFlawless(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{DownAfter: never})
	load, messaging := d.StartLoad(loadSeed), startMessaging(t, d)
	master := d.Nodes[0]
	for _, leader := range d.Proxies {
		load.AwaitOps(someOps)
		switchOver(t, d, leader, master, nil)
		master = d.Settle()
	}
	for i, target := range d.Replicas(master) {
		load.AwaitOps(someOps)
		redistest.Eventually(t, func() error {
			return exec.CommandContext(t.Context(), redistest.Binary(t),
				"switchover", "--sentinel", d.Proxies[i].SentinelAddr(), "--to", target.Public).Run()
		})
		master = d.Settle()
		if master != target {
			t.Fatalf("the master is %s, want %s", master.Public, target.Public)
		}
	}
	messaging.finish()
	requireFlawless(t, load)
}

func TestSwitchoverToAReplicaThatCannotCatchUpChangesNothing(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{DownAfter: never})
	load, messaging := d.StartLoad(loadSeed), startMessaging(t, d)
	old, leader := d.Nodes[0], d.Proxies[0]

	// The replicas fall behind at the last moment, when the proxies are already holding commands.
	var heal func()
	var writeErr error
	sprung, _ := d.Ambush(rig.OrderPause, func(*rig.Member) {
		heal = cutReplication(d, stall, old)
		writeErr = old.Server.Client.Set(t.Context(), "last", "v", 0).Err()
	})
	askUntil(t, d, leader.Member, nil, isClosed(sprung))
	must(t, writeErr)
	awaitEvent(t, "did not catch up in time", leader)
	load.AwaitWrites(d.Proxies...)
	heal()

	if master := d.Settle(); master != old {
		t.Errorf("the master has moved to %s", master.Public)
	}
	messaging.finish()
	requireFlawless(t, load)
}

func TestSwitchoverOutlivesItsLeader(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		order   rig.Order
		arrives bool
	}{
		"master paused":    {rig.OrderPause, true},
		"master demoted":   {rig.OrderPromote, false},
		"replica promoted": {rig.OrderPromote, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := rig.Start(t, rig.Options{DownAfter: soon})
			load, leader := d.StartLoad(loadSeed), d.Proxies[0]
			heal := func() {}
			sprung, _ := d.Ambush(c.order, func(leader *rig.Member) {
				if !c.arrives {
					heal = d.Isolate(reset, leader)
				}
				leader.Kill()
			})
			askUntil(t, d, leader.Member, nil, isClosed(sprung))

			load.AwaitWrites(d.Proxies[1:]...)
			d.AwaitSoleMaster()
			heal()
			d.RestartSentinel(leader.Member)
			requireFlawless(t, load)
		})
	}
}

func TestLeaderThatIsToldToStopLeavesAMaster(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{DownAfter: never})
	leader, client := d.Proxies[0], connect(t, d.Proxies[1])
	sprung, _ := d.Ambush(rig.OrderDetach, func(leader *rig.Member) {
		// The demotion arrives when the leader has ended, or has shown that it waits for the outcome.
		leader.Signal(syscall.SIGTERM)
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		defer cancel()
		_ = leader.Wait(ctx)
	})
	askUntil(t, d, leader.Member, nil, isClosed(sprung))
	must(t, leader.Wait(t.Context()))

	client.expect("OK", "SET", "k", "v")
	d.AwaitSoleMaster()
	if slices.ContainsFunc(d.Proxies, func(p *rig.Proxy) bool { return strings.Contains(p.Log(), "+sdown master") }) {
		t.Error("the other voters had to find the master down")
	}
}

// Stock Sentinels take 20 s more to find a demoted master down, but vote when they are asked.
func TestLoneVoterAmongStockRepairsItsOwnSwitchover(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{Quorum: rig.Quorum{Voters: 1, Stock: 2}, DownAfter: soon})
	load, leader := d.StartLoad(loadSeed), d.Proxies[0]
	sprung, _ := d.Ambush(rig.OrderPromote, (*rig.Member).Kill)
	askUntil(t, d, leader.Member, nil, isClosed(sprung))
	d.RestartSentinel(leader.Member)
	load.AwaitWrites(leader)
	if slices.ContainsFunc(d.Stock, func(stock *rig.Member) bool { return strings.Contains(stock.Log(), "+sdown master") }) {
		t.Error("the repair waited for a stock Sentinel to find the master down")
	}
	requireFlawless(t, load)
}

func TestFailoverIsForcedWhenTheMasterIsUnreachable(t *testing.T) {
	t.Parallel()
	d := rig.Start(t, rig.Options{DownAfter: never})
	load, old := d.StartLoad(loadSeed), d.Nodes[0]
	heal := d.Isolate(stall, old.Member)

	reply, err := d.Ask(d.Proxies[0].Member, "SENTINEL", "FAILOVER", rig.MasterName)
	must(t, err)
	if string(reply.Text()) != "OK" {
		t.Fatalf("SENTINEL FAILOVER = %q", reply)
	}
	master := d.AwaitSuccessor(old, d.Proxies...)
	load.AwaitWrites(d.Proxies...)
	if slices.ContainsFunc(d.Proxies, func(p *rig.Proxy) bool { return strings.Contains(p.Log(), "+odown") }) {
		t.Error("the master was found down, so nothing was forced")
	}

	heal()
	if settled := d.Settle(); settled != master {
		t.Errorf("the master has moved on to %s", settled.Public)
	}
	d.AwaitView(d.Proxies[0], "one failover", func(m status.Master) bool { return m.Failovers == 1 })
	history, tally := load.Finish()
	history.Forbid(t, "commands refused", tally.Refused)
}
