package sim

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

const (
	nodePort     = 6379
	sentinelPort = 26379
	tickPeriod   = 50 * time.Millisecond
)

var epochOfTime = time.Unix(1_000_000_000, 0)

// layout is what a world is made of.
type layout struct {
	voters, observers int
	// stockVoters of the voters answer polls only through stock's commands.
	stockVoters       int
	masters, replicas int
	settings          core.Settings
	expectedVoters    int
	// latency bounds the usual delay of a message, and hiccups is the chance of a far longer one.
	latency time.Duration
	hiccups float64
	// proxied gives every Sentinel a data path that writes.
	proxied bool
	// fixedConfig keeps the nodes from saving their role, so each restarts in its first one.
	fixedConfig bool
	// acquainted starts the Sentinels from state files that already list everyone.
	acquainted bool
	// misdirected starts them from files that name a replica as the master, and no other node.
	misdirected bool
	// named makes the nodes known by host names, and aliased has them announce a second IP.
	named, aliased bool
}

// world is one simulated deployment.
type world struct {
	layout
	rand    *rand.Rand
	now     time.Duration
	agenda  agenda
	logf    func(format string, args ...any)
	history history

	sentinels []*sentinel
	groups    []*group
	hosts     map[string]*host
	dns       map[string]string
	// strayRecords holds a further IP for a name, which the Sentinels' lookups put first.
	strayRecords map[string]string
	conns        []*conn
	serial       int
	// broken is the first invariant that failed.
	broken error
}

// host is a machine, which runs one node or one Sentinel.
type host struct {
	ip         string
	up, frozen bool
	// lost is true while the machine is off the network, and backlogged while its accept queue is full.
	lost, backlogged bool
	// side is the part of a partitioned network that the host is in.
	side int
	// blindTo is one more host that this one cannot exchange packets with.
	blindTo  *host
	node     *node
	sentinel *sentinel
}

func (h *host) reaches(other *host) bool {
	return !h.lost && !other.lost && h.side == other.side && h.blindTo != other && other.blindTo != h
}

func (h *host) running() bool { return h.up && !h.frozen }

func newWorld(seed uint64, l layout, logf func(string, ...any)) *world {
	w := &world{layout: l, rand: rand.New(rand.NewPCG(seed, 1)), hosts: map[string]*host{}, dns: map[string]string{}, logf: logf, history: newHistory()}
	for i := range l.masters {
		w.groups = append(w.groups, w.newGroup(i))
	}
	for i := range l.voters + l.observers {
		w.sentinels = append(w.sentinels, w.newSentinel(i))
	}
	for _, s := range w.sentinels {
		s.disk = s.firstState()
		s.start()
	}
	w.after(tickPeriod, w.tick)
	return w
}

func (w *world) newHost(ip string) *host {
	w.hosts[ip] = &host{ip: ip}
	return w.hosts[ip]
}

// nodeOn returns the node to which an IP or a name leads.
func (w *world) nodeOn(host string) *node { return w.hosts[cmp.Or(w.dns[host], host)].node }

// newID returns a run ID, a replication ID or a Sentinel's.
func (w *world) newID() string {
	w.serial++
	return fmt.Sprintf("%08x%032x", w.rand.Uint32(), w.serial)
}

func (w *world) trace(format string, args ...any) {
	if w.logf != nil {
		w.logf("%9.4f "+format, append([]any{w.now.Seconds()}, args...)...)
	}
}

func (w *world) fail(format string, args ...any) {
	if w.broken == nil {
		w.broken = fmt.Errorf("at %v: %w", w.now, fmt.Errorf(format, args...))
	}
}

func (w *world) chance(p float64) bool { return w.rand.Float64() < p }

func (w *world) upTo(d time.Duration) time.Duration { return time.Duration(w.rand.Int64N(int64(d))) }

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func (w *world) tick() {
	for _, g := range w.groups {
		for _, n := range g.nodes {
			n.replicate()
		}
		if w.proxied {
			pick(w.rand, w.sentinels...).write(g)
		}
	}
	w.after(tickPeriod, w.tick)
}

func (w *world) after(d time.Duration, action func()) { w.agenda.push(w.now+d, errand(action)) }

// run advances the clock, and stops early at a broken invariant.
func (w *world) run(d time.Duration) {
	end := w.now + d
	for w.broken == nil && w.agenda.entries[0].at <= end {
		next := w.agenda.pop()
		w.now = next.at
		next.what.happen()
	}
	w.now = end
}

// await runs until check returns nil, and returns its last error if limit passes first.
func (w *world) await(limit time.Duration, check func() error) error {
	end := w.now + limit
	for {
		err := check()
		if w.broken != nil {
			return w.broken
		}
		if err == nil || w.now >= end {
			return err
		}
		w.run(2 * tickPeriod)
	}
}

type happening interface{ happen() }

type errand func()

func (e errand) happen() { e() }

type entry struct {
	at   time.Duration
	what happening
}

// agenda is a binary heap by time. It does without container/heap, whose boxing would be a large
// part of a run.
type agenda struct{ entries []entry }

func (a *agenda) push(at time.Duration, what happening) {
	a.entries = append(a.entries, entry{})
	i := len(a.entries) - 1
	for ; i > 0 && a.entries[(i-1)/2].at > at; i = (i - 1) / 2 {
		a.entries[i] = a.entries[(i-1)/2]
	}
	a.entries[i] = entry{at, what}
}

func (a *agenda) pop() entry {
	entries := a.entries
	first, last := entries[0], entries[len(entries)-1]
	entries = entries[:len(entries)-1]
	a.entries = entries
	if len(entries) == 0 {
		return first
	}
	i := 0
	for child := 1; child < len(entries); child = 2*i + 1 {
		if child+1 < len(entries) && entries[child+1].at < entries[child].at {
			child++
		}
		if entries[child].at >= last.at {
			break
		}
		entries[i], i = entries[child], child
	}
	entries[i] = last
	return first
}
