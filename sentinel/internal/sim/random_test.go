package sim

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed")
	seedCount = flag.Uint64("seeds", 1000, "how many seeds to run")
	stopAt    = flag.String("until", "", "go on after a failing seed, until a failure holds this text")
)

const (
	faultyTime = 4 * time.Second
	// recoveryBound is how long the world may take to converge once every fault has ended.
	recoveryBound = 45 * time.Second
)

func randomLayout(r *rand.Rand) layout {
	l := layout{
		voters: pick(r, 1, 2, 3, 3, 3, 3, 3, 4, 5, 5, 6, 7), observers: pick(r, 0, 0, 0, 1),
		masters: pick(r, 1, 1, 1, 1, 1, 2, 2, 3), replicas: pick(r, 1, 2, 2, 3),
		latency: time.Duration(pick(r, 1, 1, 5, 20, 60)) * time.Millisecond, hiccups: pick(r, 0, 0, 0.002, 0.02),
		proxied: r.IntN(3) == 0, acquainted: r.IntN(8) > 0, fixedConfig: r.IntN(5) == 0,
		settings: core.Settings{
			Options: sentinelconf.Options{
				DownAfter: time.Duration(pick(r, 500, 1000)) * time.Millisecond, FailoverTimeout: 3 * time.Second, ParallelSyncs: pick(r, 1, 1, 5),
			},
			DownAfterRefused: pick(r, 0, 100*time.Millisecond),
		},
	}
	l.settings.Quorum = pick(r, 0, 0, 1, 1+r.IntN(l.voters))
	if l.proxied {
		l.settings.WriteAcks, l.settings.RequireMajority = min(pick(r, 0, 1, 1, 2), l.replicas), r.IntN(3) > 0
	}
	if r.IntN(6) == 0 {
		l.stockVoters = r.IntN(l.voters + 1)
	}
	l.named, l.aliased, l.misdirected = r.IntN(5) == 0, r.IntN(5) == 0, r.IntN(12) == 0
	if r.IntN(3) == 0 {
		l.settings.QuickDetection, l.settings.DownAfter, l.settings.DownAfterRefused = true, 2*time.Second, 0
	}
	return l
}

// runSeed plays one world through faults and recovery.
func runSeed(seed uint64, logf func(string, ...any)) (w *world, recoveredIn time.Duration, err error) {
	l := randomLayout(rand.New(rand.NewPCG(seed, 0)))
	w = newWorld(seed, l, logf)
	w.trace("%+v", l)
	for _, g := range w.groups {
		for i, n := range g.nodes {
			n.syncDelay = time.Duration(pick(w.rand, 0, 0, 300, 2000)) * time.Millisecond
			n.priority = pick(w.rand, 100, 100, 10)
			if i > 1 && w.chance(0.2) {
				n.priority = 0
			}
		}
	}
	if err := w.await(recoveryBound, w.introduced); err != nil {
		return w, 0, fmt.Errorf("at the start: %w", err)
	}
	if w.misdirected && w.history.counts.promotions > 0 && w.hiccups == 0 {
		return w, 0, errors.New("a replica that was named as the master was promoted")
	}
	for range 2 + w.rand.IntN(8) {
		w.after(w.upTo(faultyTime*3/4), w.injectFault)
	}
	w.run(faultyTime)
	w.heal()
	healedAt := w.now
	if err := w.await(recoveryBound, w.converged); err != nil {
		if w.broken == nil && slices.ContainsFunc(w.groups, (*group).needsOperator) {
			w.history.counts.leftToOperator++
			return w, 0, nil
		}
		return w, 0, err
	}
	for _, g := range w.groups {
		if err := w.lostWrite(g); err != nil && w.keepsAcknowledged() {
			return w, 0, err
		}
	}
	recoveredIn = w.now - healedAt
	if w.observers > 0 && w.chance(0.5) {
		// An order that is still on its way would undo the operator's work.
		w.run(2 * time.Second)
		if w.converged() != nil {
			return w, recoveredIn, w.await(recoveryBound, w.converged)
		}
		w.resetVoters(w.rand)
		w.run(10 * time.Second)
		if err := w.await(recoveryBound, w.converged); err != nil {
			return w, 0, fmt.Errorf("after the voters were reset: %w", err)
		}
	}
	return w, recoveredIn, nil
}

// needsOperator reports whether the only data left is on nodes that must never be promoted.
// Any master would wipe them, so the Sentinels choose none.
func (g *group) needsOperator() bool {
	holds := func(promotable bool) bool {
		return slices.ContainsFunc(g.nodes, func(n *node) bool { return len(n.writes) > 0 && (n.priority != 0) == promotable })
	}
	return holds(false) && !holds(true)
}

func (w *world) injectFault() {
	s, g := pick(w.rand, w.sentinels...), pick(w.rand, w.groups...)
	n := pick(w.rand, g.nodes...)
	if route := s.routes[g.name]; route != nil && w.chance(0.7) {
		n = w.nodeAt(route.Master.Addr)
	}
	lasting := w.upTo(faultyTime)
	switch w.rand.IntN(20) {
	case 0, 1, 2:
		w.killNode(n, lasting)
	case 3:
		w.killNode(n, lasting/20)
	case 4:
		w.freeze(pick(w.rand, n.host, n.host, s.host), lasting)
	case 5, 6:
		w.splitNetwork(n.host, lasting)
	case 7:
		s.crash()
		w.after(lasting, s.revive)
	case 8:
		for _, s := range w.sentinels {
			s.crashInSave, s.crashAfterVote = w.chance(0.2), w.chance(0.7)
		}
		w.killNode(n, lasting)
	case 9:
		s.diskFull, s.noDescriptors = w.chance(0.8), w.chance(0.5)
		w.after(lasting, func() { s.diskFull, s.noDescriptors = false, false })
	case 10:
		for _, c := range w.conns {
			if w.chance(0.3) {
				c.closeByServer()
			}
		}
	case 11:
		w.hideFromSome(pick(w.rand, n.host, n.host, s.host), lasting)
	case 12:
		w.refuse(g, n, lasting)
	case 13:
		if w.named {
			w.shuffleAddresses(g, pick(w.rand, fromSnapshot, fromLog), pick(w.rand, 0, lasting+tickPeriod))
		} else if w.chance(0.5) {
			w.blackout(g, pick(w.rand, g.nodes...), lasting)
		}
	case 14:
		s.terminate()
		w.after(lasting, s.revive)
	case 15:
		w.loseHost(n, lasting, w.chance(0.5))
	case 16:
		w.crashTwice(n, lasting)
	case 17:
		w.fallBehind(pick(w.rand, g.nodes...), n, lasting)
	default:
		w.switchOver(s, g, n)
	}
}

// refuse has one node, or all of its group, answer with errors. Some lose their connections too.
func (w *world) refuse(g *group, one *node, lasting time.Duration) {
	refusal := pick(w.rand, cannotSave, busy, full, newPassword)
	for _, n := range pick(w.rand, g.nodes, []*node{one}) {
		w.trace("%s answers %.9s for %v", n.ip, refusal, lasting)
		n.refusal = refusal
		if w.chance(0.5) {
			n.closeClients()
		}
		w.after(lasting, func() { n.refusal = "" })
	}
}

func (n *node) closeClients() {
	for _, c := range n.w.conns {
		if c.server == n.host {
			c.closeByServer()
		}
	}
}

func (w *world) killNode(n *node, lasting time.Duration) {
	if !n.up {
		return
	}
	n.kill()
	w.after(lasting, func() {
		if !n.up {
			n.restart(w.anyRecovery())
		}
	})
}

// crashTwice has a node take two new histories, perhaps before any replica has copied either.
func (w *world) crashTwice(n *node, lasting time.Duration) {
	if n.up {
		n.restart(fromLog)
		w.after(w.upTo(faultyTime/4), func() { w.killNode(n, lasting) })
	}
}

// fallBehind cuts one replica off while most keys of the master expire, and then restarts the master.
func (w *world) fallBehind(replica, master *node, lasting time.Duration) {
	w.trace("%s falls behind for %v", replica.ip, lasting)
	replica.unlink()
	replica.connectAt = w.now + lasting
	master.deleted = max(0, len(master.writes)-2)
	w.after(lasting/4, func() { w.killNode(master, lasting/20) })
}

// loseHost takes a node's machine off the network, with no word to anyone.
func (w *world) loseHost(n *node, lasting time.Duration, reboots bool) {
	w.trace("%s is lost for %v", n.ip, lasting)
	n.lost = true
	w.after(lasting, func() {
		if n.lost && reboots {
			w.killNode(n, w.upTo(lasting/4+1))
		}
		n.lost = false
		w.resume()
	})
}

func (w *world) freeze(h *host, lasting time.Duration) {
	if h.running() {
		w.trace("%s freezes for %v", h.ip, lasting)
		h.frozen, h.backlogged = true, w.chance(0.5)
		w.after(lasting, func() { w.thaw(h) })
	}
}

func (w *world) allHosts() []*host {
	var hosts []*host
	for _, s := range w.sentinels {
		hosts = append(hosts, s.host)
	}
	for _, g := range w.groups {
		for _, n := range g.nodes {
			hosts = append(hosts, n.host)
		}
	}
	return hosts
}

func (w *world) splitNetwork(first *host, lasting time.Duration) {
	cutOff, names := []*host{first}, []string{first.ip}
	for _, h := range w.allHosts() {
		if w.chance(0.35) {
			cutOff, names = append(cutOff, h), append(names, h.ip)
		}
	}
	w.trace("%v are cut off for %v", names, lasting)
	w.partition(cutOff...)
	w.after(lasting, func() { w.partition() })
}

// hideFromSome is a partition with no two sides: some Sentinels lose one host and nothing else.
func (w *world) hideFromSome(hidden *host, lasting time.Duration) {
	for _, s := range w.sentinels {
		if s.host != hidden && w.chance(0.6) {
			w.trace("%s is cut off from %s for %v", s.ip, hidden.ip, lasting)
			s.blindTo = hidden
		}
	}
	w.after(lasting, func() { w.partition() })
}

// switchOver is an operator's failover, which a fault often meets half-way.
func (w *world) switchOver(s *sentinel, g *group, victim *node) {
	if !s.running() || s.failover(g, core.Addr{}) != nil || w.chance(0.4) {
		return
	}
	w.after(w.upTo(20*w.latency+tickPeriod), func() {
		switch lasting := w.upTo(faultyTime / 2); w.rand.IntN(5) {
		case 0:
			w.killNode(victim, lasting)
		case 1:
			w.splitNetwork(s.host, lasting)
		case 2:
			w.freeze(s.host, lasting)
		case 3:
			s.terminate()
			w.after(lasting, s.revive)
		default:
			s.crash()
			w.after(lasting, s.revive)
		}
	})
}

// heal ends every fault.
func (w *world) heal() {
	w.trace("all faults end")
	w.hiccups = 0
	for _, h := range w.allHosts() {
		h.lost = false
		switch s := h.sentinel; {
		case s != nil:
			s.diskFull, s.noDescriptors, s.crashInSave, s.crashAfterVote = false, false, false, false
			s.revive()
			// One that was told to stop may still be finishing its work.
			w.after(3*time.Second+tickPeriod, s.revive)
		case !h.up:
			h.node.restart(w.anyRecovery())
		}
		if h.frozen {
			w.thaw(h)
		}
	}
	w.partition()
}

func TestRandomFaults(t *testing.T) {
	t.Parallel()
	var (
		logf    func(string, ...any)
		total   counts
		slowest time.Duration
	)
	if *seedCount == 1 {
		logf = t.Logf
	}
	for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
		w, recoveredIn, err := runSeed(seed, logf)
		if err != nil {
			t.Errorf("seed %d: %v", seed, err)
			if strings.Contains(err.Error(), *stopAt) {
				return
			}
		}
		total.add(w.history.counts)
		slowest = max(slowest, recoveredIn)
	}
	t.Logf("%d seeds: %+v, slowest recovery %v", *seedCount, total, slowest)
	if *seedCount >= 1000 && min(total.lostElections, total.promotions, total.handovers, total.acknowledged, total.aliases, total.refusals, total.resets, total.lostHosts) == 0 {
		t.Error("the runs no longer reach all that they are meant to test")
	}
}

func TestSeedsThatOnceFailed(t *testing.T) {
	t.Parallel()
	for seed, fault := range map[uint64]string{
		621:  "a master that came back whole gave way to a replica that lacked an acknowledged write",
		2859: "the voters knew the master by two addresses for good",
		9618: "a voter woke from a stall and took a busy node for a lost host",
	} {
		if _, _, err := runSeed(seed, nil); err != nil {
			t.Errorf("seed %d, in which %s: %v", seed, fault, err)
		}
	}
}

func TestSeedDecidesTheRun(t *testing.T) {
	t.Parallel()
	transcript := func(seed uint64) (text []byte) {
		_, _, _ = runSeed(seed, func(format string, args ...any) { text = fmt.Appendf(text, format, args...) })
		return text
	}
	for seed := range uint64(20) {
		if first, second := transcript(seed), transcript(seed); string(first) != string(second) {
			t.Errorf("seed %d gave two different runs", seed)
		}
	}
}
