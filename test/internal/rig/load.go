package rig

import (
	"bufio"
	"context"
	"encoding/json"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// Pace says how hard a load presses.
type Pace struct {
	ClientsPerProxy int
	// MaxThinkTime bounds a client's random pause between two pipelines.
	MaxThinkTime time.Duration
}

// gentle leaves the processors to the deployment, and keeps histories short enough for porcupine.
var gentle = Pace{ClientsPerProxy: 3, MaxThinkTime: 20 * time.Millisecond}

// Load is clients of every proxy that push to and read shared lists, and record it all.
// They never send anything twice.
type Load struct {
	d       *Deployment
	mix     []Kind
	pace    Pace
	start   time.Time
	stop    context.CancelFunc
	clients sync.WaitGroup
	lastID  atomic.Int64

	mu  sync.Mutex
	ops []Op
	// written holds the latest write that each proxy has acknowledged.
	written map[*Proxy]Op
}

// StartLoad returns once writes flow through every proxy. With no kinds given, it has them all.
func (d *Deployment) StartLoad(seed uint64, mix ...Kind) *Load {
	d.t.Helper()
	return d.StartLoadAt(gentle, seed, mix...)
}

// StartLoadAt is StartLoad at another pace.
func (d *Deployment) StartLoadAt(pace Pace, seed uint64, mix ...Kind) *Load {
	d.t.Helper()
	if len(mix) == 0 {
		mix = everyKind
	}
	ctx, stop := context.WithCancel(d.t.Context())
	l := &Load{d: d, mix: mix, pace: pace, start: time.Now(), stop: stop, written: map[*Proxy]Op{}}
	for i := range pace.ClientsPerProxy * len(d.Proxies) {
		c := &client{load: l, number: i, proxy: d.Proxies[i%len(d.Proxies)], random: rand.New(rand.NewPCG(seed, uint64(i)))}
		l.clients.Go(func() { c.run(ctx) })
	}
	d.t.Cleanup(l.clients.Wait)
	l.AwaitWrites(d.Proxies...)
	return l
}

// Now returns the time on the history's clock.
func (l *Load) Now() time.Duration { return time.Since(l.start) }

// AwaitWrites waits until each of the proxies has acknowledged a write that began after the call.
func (l *Load) AwaitWrites(proxies ...*Proxy) {
	l.d.t.Helper()
	since := l.Now()
	for _, p := range proxies {
		redistest.WaitFor(l.d.t, "a write through "+p.Name, func() bool {
			l.mu.Lock()
			defer l.mu.Unlock()
			return l.written[p].Call > since
		})
	}
}

// AwaitOps waits until so many further operations have ended.
func (l *Load) AwaitOps(count int) {
	l.d.t.Helper()
	ended := func() int {
		l.mu.Lock()
		defer l.mu.Unlock()
		return len(l.ops)
	}
	goal := ended() + count
	redistest.WaitFor(l.d.t, "the load to go on", func() bool { return ended() >= goal })
}

// Stop lets the deployment settle, sees that every proxy serves, and ends the load.
func (l *Load) Stop() History {
	l.d.t.Helper()
	l.d.Settle()
	l.AwaitWrites(l.d.Proxies...)
	l.stop()
	l.clients.Wait()
	return History{Start: l.start, Ops: l.ops, Final: l.finalLists(l.d.Settle())}
}

// Finish is Stop, and fails the test for what no mode allows: a wrong reply, or a write that is
// doubled, phantom or reordered.
func (l *Load) Finish() (History, Tally) {
	t := l.d.t
	t.Helper()
	history := l.Stop()
	t.Cleanup(func() {
		if t.Failed() {
			l.d.must(history.save(filepath.Join(t.ArtifactDir(), "history.jsonl")))
		}
	})
	tally := history.Tally()
	t.Log(tally)
	history.Forbid(t, "wrong replies", tally.Wrong)
	history.Forbid(t, "doubled writes", tally.Doubled)
	history.Forbid(t, "refused writes that were executed", tally.Phantom)
	history.Forbid(t, "writes out of their pipeline's order", tally.Reordered)
	return history, tally
}

func (l *Load) finalLists(master *Node) map[string][]int64 {
	l.d.t.Helper()
	lists := map[string][]int64{}
	for _, op := range l.ops {
		if _, known := lists[op.Key]; !known {
			var ids []int64
			l.d.must(master.Server.Client.LRange(l.d.t.Context(), op.Key, 0, -1).ScanSlice(&ids))
			lists[op.Key] = ids
		}
	}
	return lists
}

// Forbid fails the test if there are any such operations, and shows the first few.
func (h History) Forbid(t testing.TB, what string, ops []Op) {
	t.Helper()
	const shown = 5
	if len(ops) > 0 {
		t.Errorf("%d %s", len(ops), what)
	}
	for _, op := range ops[:min(shown, len(ops))] {
		t.Logf("at %s: %+v", h.Start.Add(op.Call).Format("15:04:05.000"), op)
	}
}

// RequireLinearizable fails the test unless a single Redis could have produced the history.
func (h History) RequireLinearizable(t testing.TB) {
	t.Helper()
	if keys, err := h.Violations(); err != nil || len(keys) > 0 {
		t.Errorf("not linearizable: %q, %v", keys, err)
	}
}

func (h History) save(path string) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	defer file.Close()
	buffered := bufio.NewWriter(file)
	lines := json.NewEncoder(buffered)
	if err := lines.Encode(History{Start: h.Start, Final: h.Final}); err != nil {
		return err
	}
	for _, op := range h.Ops {
		if err := lines.Encode(op); err != nil {
			return err
		}
	}
	return buffered.Flush()
}

func (l *Load) record(via *Proxy, batch []Op) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ops = append(l.ops, batch...)
	for _, op := range batch {
		if op.Outcome == Done && op.Kind.Writes() && op.Call > l.written[via].Call {
			l.written[via] = op
		}
	}
}
