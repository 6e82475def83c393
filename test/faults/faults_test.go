package faults

import (
	"flag"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

var (
	seed       = flag.Uint64("seed", 1, "picks the faults and the load; 0 picks a seed")
	faultCount = flag.Int("faults", 6, "faults for each mode")
	only       = flag.String("only", "", "draws only the faults whose names contain this")
)

const (
	downAfter = 500 * time.Millisecond
	// holdTimeout is shorter than the longer faults, so that commands are refused too.
	holdTimeout     = 3 * downAfter
	failoverTimeout = 6 * downAfter
	// orderPatience is how long an ambush waits for a leader that another fault may be hindering.
	orderPatience = 6 * downAfter
	// calmOps is the traffic between episodes.
	calmOps = 100
	// laggingOps is the traffic past a slow replica under stale-ok. A proxy sends runs of reads to
	// each replica in turn, so this must span several runs of every proxy, however slow the machine.
	laggingOps = 1500
)

// promise is what a mode guarantees beyond what all do, which rig.Load.Finish checks.
type promise uint8

const (
	readsOwnWrites promise = 1 << iota
	losesNothing
	linearizable
	// caughtStale is the control: the checks must be able to fail.
	caughtStale
)

var modes = []struct {
	name     string
	options  rig.Options
	promises promise
}{
	{"linearizable", rig.Options{Reads: config.ReadsAllWrites, WriteAcks: 1, RequireMajority: true}, readsOwnWrites | losesNothing | linearizable},
	{"write-acks", rig.Options{WriteAcks: 1}, readsOwnWrites | losesNothing},
	{"stale-ok", rig.Options{Reads: config.ReadsStaleOK, WriteAcks: 1, RequireMajority: true}, losesNothing | caughtStale},
	{"default", rig.Options{}, readsOwnWrites},
	{"cache", rig.Options{Cache: config.MiB}, readsOwnWrites},
	{"one-stock", rig.Options{Quorum: rig.Quorum{Voters: 2, Stock: 1}, Reads: config.ReadsAllWrites, WriteAcks: 1, RequireMajority: true}, 0},
	{"two-stock", rig.Options{Quorum: rig.Quorum{Voters: 1, Observers: 1, Stock: 2}, Reads: config.ReadsMaster}, 0},
}

// mostlyReads leaves a list unchanged for long enough to be cached.
var mostlyReads = slices.Concat([]rig.Kind{rig.Push, rig.PushTransaction, rig.PushScript}, slices.Repeat([]rig.Kind{rig.ReadLength, rig.ReadLast}, 25))

func TestFaults(t *testing.T) {
	chosen := *seed
	if chosen == 0 {
		chosen = rand.Uint64()
	}
	for i, mode := range modes {
		t.Run(mode.name, func(t *testing.T) {
			t.Parallel()
			t.Logf("-seed %d -faults %d", chosen, *faultCount)
			random := rand.New(rand.NewPCG(chosen, uint64(i)))
			episodes := plan(random, *faultCount, mode.options.Quorum.Stock > 0)
			history, tally := run(t, mode.options, episodes, random.Uint64())
			judge(t, mode.promises, history, tally)
		})
	}
}

func start(t *testing.T, options rig.Options) *rig.Deployment {
	options.DownAfter, options.HoldTimeout, options.FailoverTimeout, options.AppendOnly = downAfter, holdTimeout, failoverTimeout, true
	return rig.Start(t, options)
}

func run(t *testing.T, options rig.Options, episodes []episode, loadSeed uint64) (rig.History, rig.Tally) {
	d := start(t, options)
	var mix []rig.Kind
	if options.Cache > 0 {
		mix = mostlyReads
	}
	load := d.StartLoad(loadSeed, mix...)
	master, changes, proven := d.Settle(), 0, uint64(0)
	for _, e := range episodes {
		load.AwaitOps(calmOps)
		before := d.Proven()
		e.play(t, d, master)
		if now := d.Settle(); now != master {
			master = now
			changes++
		}
		load.AwaitWrites(d.Proxies...)
		// A proxy that was killed counts from zero again, so this is a lower bound.
		proven += max(d.Proven(), before) - before
	}
	if options.Cache > 0 {
		redistest.WaitFor(t, "the cache to serve reads", func() bool { return d.CacheHits() > 0 })
		t.Logf("the caches have served %d reads since their processes began", d.CacheHits())
	}
	if options.Reads == config.ReadsStaleOK {
		lag := step{fault: slowReplication}
		heal := lag.inject(lag.on(t, d, master))
		for range laggingOps / calmOps {
			load.AwaitOps(calmOps)
		}
		heal()
		d.Settle()
	}
	t.Logf("%d of %d episodes ended with another master; at least %d lost writes were settled by proof", changes, len(episodes), proven)
	return load.Finish()
}

func judge(t *testing.T, promises promise, history rig.History, tally rig.Tally) {
	if promises&readsOwnWrites != 0 {
		history.Forbid(t, "reads that missed a write through the same proxy", tally.StaleOwn)
	}
	if promises&losesNothing != 0 {
		history.Forbid(t, "acknowledged writes lost", tally.Lost)
	}
	if promises&(linearizable|caughtStale) != 0 {
		judgeOrder(t, promises, history, tally)
	}
}

// judgeOrder is only for modes that promise its outcome. To reject a history with many stale reads can take minutes.
func judgeOrder(t *testing.T, promises promise, history rig.History, tally rig.Tally) {
	violations, err := history.Violations()
	if err != nil {
		t.Fatal(err)
	}
	t.Logf("porcupine rejects %d of %d lists", len(violations), len(history.Final))
	if promises&linearizable != 0 && len(violations) > 0 {
		t.Errorf("not linearizable: %q", violations)
		history.Forbid(t, "stale reads", tally.Stale)
	}
	if promises&caughtStale != 0 && (len(violations) == 0 || len(tally.Stale) == 0) {
		t.Error("the checks found no stale read where there must be some")
	}
}
