package faults

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

// step is a fault with all its random choices. Victims are chosen by role when its time comes.
type step struct {
	fault
	replica, proxy, stock int
	partition             rig.Damage
	blow                  blow
	// lasts is the time until the next fault of the episode, or until all are healed.
	lasts time.Duration
}

// An episode is one or two faults that overlap. The deployment must settle after each.
type episode []step

// plan deals count faults from shuffled copies of the catalogue, so that each kind comes up as
// often as any other.
func plan(random *rand.Rand, count int, mixed bool) (episodes []episode) {
	var deck []fault
	for range count {
		if len(deck) == 0 {
			deck = slices.DeleteFunc(slices.Clone(catalogue), func(f fault) bool {
				return f.needsStock && !mixed || !strings.Contains(f.name, *only)
			})
			random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		}
		next := draw(random, deck[0])
		deck = deck[1:]
		if last := len(episodes) - 1; last >= 0 && episodes[last].admits(next) && random.IntN(3) > 0 {
			episodes[last] = append(episodes[last], next)
		} else {
			episodes = append(episodes, episode{next})
		}
	}
	return episodes
}

func draw(random *rand.Rand, f fault) step {
	const anyIndex = 6
	reset := random.IntN(3) == 0
	return step{
		fault: f, replica: random.IntN(anyIndex), proxy: random.IntN(anyIndex), stock: random.IntN(anyIndex),
		partition: rig.Damage{Stall: !reset, Reset: reset},
		blow:      blows[random.IntN(len(blows))],
		lasts:     downAfter/5 + time.Duration(random.Int64N(int64(4*downAfter))),
	}
}

func (e episode) admits(next step) bool {
	return len(e) == 1 && next.class != operating && (next.class != restarting || e[0].class == benign)
}

// scene is what a fault acts on.
type scene struct {
	*rig.Deployment
	t *testing.T
	// master is the one that the episode began with.
	master, replica *rig.Node
	proxy           *rig.Proxy
	voter, stock    *rig.Member
	partition       rig.Damage
	blow            blow
}

func (s step) on(t *testing.T, d *rig.Deployment, master *rig.Node) scene {
	replicas := d.Replicas(master)
	made := scene{
		Deployment: d, t: t, master: master, replica: replicas[s.replica%len(replicas)],
		proxy: d.Proxies[s.proxy%len(d.Proxies)], voter: d.Proxies[s.proxy%d.Quorum.Voters].Member,
		partition: s.partition, blow: s.blow,
	}
	if len(d.Stock) > 0 {
		made.stock = d.Stock[s.stock%len(d.Stock)]
	}
	return made
}

func (s scene) otherSentinels() []*rig.Member {
	others := slices.Clone(s.Stock)
	for _, p := range s.Proxies {
		if p != s.proxy {
			others = append(others, p.Member)
		}
	}
	return others
}

func (s scene) must(err error) {
	s.t.Helper()
	redistest.Must(s.t, err)
}

// logf gives the time as the logs of the processes do.
func (s scene) logf(format string, args ...any) {
	s.t.Helper()
	s.t.Logf(time.Now().Format("15:04:05.000 ")+format, args...)
}

func (e episode) play(t *testing.T, d *rig.Deployment, master *rig.Node) {
	var heals, restarts []func()
	var s scene
	for _, step := range e {
		s = step.on(t, d, master)
		s.logf("%s (master %s, replica %s, proxy %s, reset %t)", step.name, master.Public, s.replica.Public, s.proxy.Public, s.partition.Reset)
		if heal := step.inject(s); step.class == restarting {
			restarts = append(restarts, heal)
		} else {
			heals = append(heals, heal)
		}
		time.Sleep(step.lasts)
	}
	s.logf("heal")
	// A wiped master waits for a failover, which the other fault may be preventing.
	for _, heal := range slices.Concat(heals, restarts) {
		heal()
	}
}
