//go:build clients

package clients_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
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
	// queueKey is where their consumers wait, and newsChannel where their subscriber does.
	queueKey    = "queue"
	newsChannel = "news"
	// deliveryTime is how long those two may take over the last numbers.
	deliveryTime = 10 * time.Second
	// opening is the episode before the first fault.
	opening rig.Fault = "opening"
)

// writer has one of an application's clients make a write, and returns what the library said.
type writer func(client, id int) error

// route is how an application finds Redis: at addr, or else by asking sentinels.
type route struct {
	addr      string
	sentinels []string
	// wantsReplica makes it ask them for a replica, and send everything there.
	wantsReplica bool
}

// trial takes one application through faults of its master, or changes to its proxies.
type trial struct {
	subject
	t      *testing.T
	site   *rig.Site
	route  route
	ledger ledger
	random *rand.Rand

	running  context.Context
	services sync.WaitGroup
	rushing  atomic.Bool
}

// runTrial has the master undergo each kind of fault in turn.
func runTrial(t *testing.T, s subject, options rig.SiteOptions) *ledger {
	tr := newTrial(t, s, options)
	tr.run(func() {
		for range s.rounds {
			for _, fault := range rig.Faults {
				tr.undergo(fault)
			}
		}
	})
	if len(tr.site.Proxies) > 0 {
		tr.expectWritesOnTheWire()
	}
	return &tr.ledger
}

// newTrial routes the application to the first proxy or, if there is none, to the stock Sentinels.
func newTrial(t *testing.T, s subject, options rig.SiteOptions) *trial {
	trialSeed := cmp.Or(*seed, rand.Uint64())
	t.Logf("seed %d", trialSeed)
	tr := &trial{subject: s, t: t, site: rig.StartSite(t, options), random: rand.New(rand.NewPCG(trialSeed, 0))}
	if len(tr.site.Proxies) > 0 {
		tr.route.addr = tr.site.Proxies[0].Addr
		return tr
	}
	for _, stock := range tr.site.Stock {
		tr.route.sentinels = append(tr.route.sentinels, stock.SentinelAddr())
	}
	return tr
}

// run keeps the application at work while events happen, and then completes the ledger.
func (tr *trial) run(events func()) {
	var stop context.CancelFunc
	tr.running, stop = context.WithCancel(tr.t.Context())
	var clients sync.WaitGroup
	defer tr.ledger.report(tr.t)
	defer clients.Wait()
	defer tr.services.Wait()
	defer stop()

	tr.ledger.enter(opening)
	write := tr.start(tr)
	tr.awaitReceivers()
	loading, endLoad := context.WithCancel(tr.running)
	defer endLoad()
	turns := make(chan struct{})
	clients.Go(func() { tr.pace(loading, turns) })
	for client := range tr.clients {
		clients.Go(func() {
			for range turns {
				id := tr.ledger.begin()
				tr.ledger.answer(id, write(client, id))
			}
		})
	}
	tr.awaitWork()
	events()
	endLoad()
	tr.closeBooks()
}

func (tr *trial) environment() []string {
	return []string{
		fmt.Sprint("CLIENTS=", tr.clients), fmt.Sprint("TIMEOUT=", tr.timeout.Seconds()),
		fmt.Sprint("CONSUMERS=", tr.consumers), fmt.Sprint("SUBSCRIBES=", oneIf(tr.subscribes)),
		"REDIS_URL=redis://" + tr.route.addr, "SENTINELS=" + strings.Join(tr.route.sentinels, ","),
		fmt.Sprint("REPLICA=", oneIf(tr.route.wantsReplica)), "PYTHONDONTWRITEBYTECODE=1", pythonEnvironment(),
	}
}

// awaitReceivers waits until a library's consumers are blocked and its subscriber listens.
func (tr *trial) awaitReceivers() {
	master := tr.site.Nodes[0].Server
	redistest.WaitFor(tr.t, "the consumers and the subscriber", func() bool {
		blocked, _ := strconv.Atoi(redistest.Info(tr.t, master, "blocked_clients"))
		return blocked >= tr.consumers && master.Client.PubSubNumSub(tr.running, newsChannel).Val()[newsChannel] == int64(oneIf(tr.subscribes))
	})
}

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

func (tr *trial) undergo(fault rig.Fault) {
	master := tr.site.Settle()
	// A replica that has just made a full copy gets the stream up to a second later.
	replicas := tr.site.Replicas(master)
	redistest.WaitInSync(tr.t, master.Server, replicas[0].Server, replicas[1].Server)
	tr.ledger.enter(fault)
	tr.rushing.Store(true)
	tr.letTimePass()
	mend := tr.site.Strike(master, fault)
	redistest.WaitFor(tr.t, "a write to be out", func() bool { return tr.ledger.count(0, entry.unanswered) > 0 })
	tr.rushing.Store(false)

	successor := tr.site.AwaitPromotion(master)
	time.Sleep(absence)
	mend(successor)
	tr.site.Settle()
	tr.awaitWork()
}

// letTimePass makes the next event meet the load at a moment that the seed picks.
func (tr *trial) letTimePass() {
	time.Sleep(rushTime + time.Duration(tr.random.Int64N(int64(rushTime))))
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
		tr.awaitMissing(tr.recovery)
		return
	}
	var ids []int
	if err := tr.site.Settle().Server.Client.LRange(tr.running, listKey, 0, -1).ScanSlice(&ids); err != nil {
		tr.t.Fatal(err)
	}
	for _, id := range ids {
		tr.ledger.stored(id)
	}
	if tr.consumers > 0 || tr.subscribes {
		tr.awaitMissing(deliveryTime)
	}
}

// awaitMissing gives the application its time to come by the jobs and messages that it lacks. The rest count as lost.
func (tr *trial) awaitMissing(limit time.Duration) {
	ctx, cancel := context.WithTimeout(tr.running, limit)
	defer cancel()
	_ = localredis.Poll(ctx, func() error {
		if tr.ledger.count(0, entry.missing) > 0 {
			return errors.New("jobs are missing")
		}
		return nil
	})
}
