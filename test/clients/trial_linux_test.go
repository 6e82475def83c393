//go:build clients

package clients_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

const (
	// Between faults the load is light, so that many trials can share a machine. Just before each, every
	// client writes back to back, so that the fault meets writes at every stage of their way.
	calmInterval = 50 * time.Millisecond
	rushTime     = 150 * time.Millisecond
	// absence is how long a failed master stays away once it has been replaced.
	absence = 3 * time.Second
	// listKey is where libraries push their numbers.
	listKey = "writes"
)

// writer has one of an application's clients make a write, and returns what the library said.
type writer func(client, id int) error

// trial takes one application through faults of its master.
type trial struct {
	subject
	t      *testing.T
	site   *rig.Site
	ledger ledger
	random *rand.Rand

	running  context.Context
	services sync.WaitGroup
	rushing  atomic.Bool
}

func faultNumber(n int) rig.Fault { return rig.Faults[n%len(rig.Faults)] }

func runTrial(t *testing.T, s subject, options rig.SiteOptions) *ledger {
	trialSeed := cmp.Or(*seed, rand.Uint64())
	t.Logf("seed %d", trialSeed)
	tr := &trial{subject: s, t: t, site: rig.StartSite(t, options), random: rand.New(rand.NewPCG(trialSeed, 0))}
	var stop context.CancelFunc
	tr.running, stop = context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer tr.ledger.report(t)
	defer clients.Wait()
	defer tr.services.Wait()
	defer stop()

	tr.ledger.enter(episode{fault: faultNumber(0)})
	write := s.start(tr)
	loading, endLoad := context.WithCancel(tr.running)
	defer endLoad()
	turns := make(chan struct{})
	clients.Go(func() { tr.pace(loading, turns) })
	for client := range s.clients {
		clients.Go(func() {
			for range turns {
				id := tr.ledger.begin()
				tr.ledger.answer(id, write(client, id))
			}
		})
	}
	tr.awaitWork()
	for n := range s.rounds * len(rig.Faults) {
		tr.undergo(episode{number: n, fault: faultNumber(n)})
	}
	endLoad()
	tr.closeBooks()
	if len(tr.site.Proxies) > 0 {
		tr.expectWritesOnTheWire()
	}
	return &tr.ledger
}

func (tr *trial) environment() []string {
	env := []string{
		fmt.Sprint("CLIENTS=", tr.clients), fmt.Sprint("TIMEOUT=", tr.timeout.Seconds()),
		"PYTHONDONTWRITEBYTECODE=1", pythonEnvironment(),
	}
	if len(tr.site.Proxies) > 0 {
		return append(env, "REDIS_URL=redis://"+tr.proxyAddr(), "SENTINELS=")
	}
	var sentinels []string
	for _, stock := range tr.site.Stock {
		sentinels = append(sentinels, stock.SentinelAddr())
	}
	return append(env, "SENTINELS="+strings.Join(sentinels, ","))
}

func (tr *trial) proxyAddr() string { return tr.site.Proxies[0].Addr }

// pace gives each turn to a client that has no write out.
func (tr *trial) pace(ctx context.Context, turns chan<- struct{}) {
	defer close(turns)
	for ctx.Err() == nil {
		select {
		case turns <- struct{}{}:
		case <-ctx.Done():
		}
		if !tr.rushing.Load() {
			time.Sleep(calmInterval)
		}
	}
}

func (tr *trial) undergo(e episode) {
	master := tr.site.Settle()
	// A replica that has just made a full copy gets the stream up to a second later.
	replicas := tr.site.Replicas(master)
	redistest.WaitInSync(tr.t, master.Server, replicas[0].Server, replicas[1].Server)
	tr.ledger.enter(e)
	tr.rushing.Store(true)
	time.Sleep(rushTime + time.Duration(tr.random.Int64N(int64(rushTime))))
	mend := tr.site.Strike(master, e.fault)
	redistest.WaitFor(tr.t, "a write to be out", func() bool { return tr.ledger.count(0, entry.unanswered) > 0 })
	tr.rushing.Store(false)

	successor := tr.site.AwaitPromotion(master)
	time.Sleep(absence)
	mend(successor)
	tr.site.Settle()
	tr.awaitWork()
}

// expectWritesOnTheWire fails a trial whose faults all fell between writes, since it has shown nothing.
func (tr *trial) expectWritesOnTheWire() {
	traffic := tr.site.View(tr.site.Proxies[0]).Traffic
	tr.t.Logf("the proxy replayed %d writes, recovered %d, and called %d uncertain", traffic.Replayed, traffic.Recovered, traffic.Uncertain)
	if traffic.Replayed+traffic.Recovered+traffic.Uncertain == 0 {
		tr.t.Error("no fault met a write on the wire")
	}
}

// awaitWork waits until a new write has been accepted and, if it is a job, has run.
func (tr *trial) awaitWork() {
	first := tr.ledger.size()
	redistest.WaitFor(tr.t, "the application to work", func() bool {
		return tr.ledger.count(first, func(w entry) bool { return w.accepted && (w.effects > 0 || !tr.runsJobs()) }) > 0
	})
}

// closeBooks finds out how often each write took effect.
func (tr *trial) closeBooks() {
	redistest.WaitFor(tr.t, "the last replies", func() bool { return tr.ledger.count(0, entry.unanswered) == 0 })
	if tr.runsJobs() {
		tr.awaitJobs()
		return
	}
	var ids []int
	if err := tr.site.Settle().Server.Client.LRange(tr.running, listKey, 0, -1).ScanSlice(&ids); err != nil {
		tr.t.Fatal(err)
	}
	for _, id := range ids {
		tr.ledger.stored(id)
	}
}

// awaitJobs gives the framework its time to find the jobs that have not run. The rest count as lost.
func (tr *trial) awaitJobs() {
	ctx, cancel := context.WithTimeout(tr.running, tr.recovery)
	defer cancel()
	_ = localredis.Poll(ctx, func() error {
		if tr.ledger.count(0, entry.missing) > 0 {
			return errors.New("jobs are missing")
		}
		return nil
	})
}
