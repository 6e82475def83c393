package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

const (
	downAfter = time.Second
	// scriptSeeds is how many times each script runs, with other delays and identities.
	scriptSeeds = 20
)

// play is a world that a test directs. Its first group's nodes are master, first and second.
type play struct {
	*world
	t                     *testing.T
	group                 *group
	master, first, second *node
}

func usualLayout() layout {
	return layout{
		voters: 3, masters: 1, replicas: 2, latency: time.Millisecond, proxied: true, acquainted: true,
		settings: core.Settings{Options: sentinelconf.Options{DownAfter: downAfter, FailoverTimeout: time.Minute, ParallelSyncs: 1}},
	}
}

// script runs a scene on worlds that have settled. adjust may be nil.
func script(t *testing.T, adjust func(*layout), scene func(p *play)) {
	t.Helper()
	t.Parallel()
	l := usualLayout()
	if adjust != nil {
		adjust(&l)
	}
	for seed := range uint64(scriptSeeds) {
		var transcript []string
		w := newWorld(seed, l, func(format string, args ...any) { transcript = append(transcript, fmt.Sprintf(format, args...)) })
		w.history.keepEvents = true
		g := w.groups[0]
		p := &play{world: w, t: t, group: g, master: g.nodes[0], first: g.nodes[1], second: g.nodes[len(g.nodes)-1]}
		func() {
			defer func() {
				if t.Failed() {
					t.Logf("seed %d:\n%s", seed, strings.Join(transcript[max(0, len(transcript)-150):], "\n"))
				}
			}()
			p.within(recoveryBound, w.introduced)
			p.run(downAfter + w.upTo(downAfter))
			scene(p)
			p.require(w.broken == nil, "%v", w.broken)
		}()
	}
}

func (p *play) require(holds bool, format string, args ...any) {
	p.t.Helper()
	if !holds {
		p.t.Fatalf("at %v: "+format, append([]any{p.now}, args...)...)
	}
}

// within requires that check comes to pass before limit has.
func (p *play) within(limit time.Duration, check func() error) {
	p.t.Helper()
	const step = 5 * time.Millisecond
	for end := p.now + limit; check() != nil && p.now < end && p.broken == nil; {
		p.run(step)
	}
	err := errors.Join(p.broken, check())
	p.require(err == nil, "after %v: %v", limit, err)
}

// throughout requires that check holds all the time.
func (p *play) throughout(d time.Duration, check func() error) {
	p.t.Helper()
	for end := p.now + d; p.now < end; p.run(10 * time.Millisecond) {
		p.within(0, check)
	}
}

// serves returns a check that the running Sentinels all write to one of the nodes.
func (p *play) serves(nodes ...*node) func() error {
	return func() error {
		running := slices.DeleteFunc(slices.Clone(p.sentinels), func(s *sentinel) bool { return !s.running() })
		if len(running) == 0 {
			return errors.New("no Sentinel is running")
		}
		if err := p.agreed(p.group, running); err != nil {
			return err
		}
		if n := running[0].target(p.group); !slices.Contains(nodes, n) {
			return fmt.Errorf("the master is %s", n.ip)
		}
		return nil
	}
}

func (p *play) noPromotion() error {
	if p.history.counts.promotions > 0 {
		return errors.New("a replica was promoted")
	}
	return nil
}

// saw returns a check that an event holding text has been emitted, by anyone.
func (p *play) saw(text string) func() error {
	return func() error {
		for _, s := range p.sentinels {
			if s.saw(text) {
				return nil
			}
		}
		return fmt.Errorf("no event holds %q", text)
	}
}

func (s *sentinel) saw(text string) bool {
	return slices.ContainsFunc(s.events, func(e core.Event) bool { return strings.Contains(e.Name+" "+e.Payload, text) })
}

func (s *sentinel) status() topology.MasterStatus { return s.core.Status().Masters[0] }

// when runs in small steps until a condition holds, for a fault that must come at an exact point.
func (p *play) when(condition func() bool) {
	p.t.Helper()
	for end := p.now + recoveryBound; !condition(); p.run(20 * time.Microsecond) {
		p.require(p.broken == nil, "%v", p.broken)
		p.require(p.now < end, "the moment never came")
	}
}

func (p *play) leader() *sentinel {
	for _, s := range p.sentinels {
		if s.saw("+elected-leader") {
			return s
		}
	}
	return nil
}
