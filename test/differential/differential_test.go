// Package differential_test holds the same generated conversation with a plain Redis and with the
// proxy in front of a master and two replicas, and compares every reply. Bystanders use the proxy's
// shared links meanwhile, and must each get their own values and no error. One test leaves the
// servers' settings alone, and the other draws them from the seed.
//
//	go test ./test/differential -seeds 500 -setting-seeds 200      # a longer run
//	go test ./test/differential -run Plain -first-seed 7 -seeds 1  # one conversation again
//	go test ./test/differential -run Settings -settings lru,aof    # these settings for every seed
package differential_test

import (
	"flag"
	"fmt"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

const (
	turnsPerSeed        = 120
	defaultSettingSeeds = 8
)

var (
	seeds        = flag.Uint64("seeds", 8, "conversations for each deployment with default settings")
	settingSeeds = flag.Uint64("setting-seeds", defaultSettingSeeds, "conversations with settings drawn from the seed")
	firstSeed    = flag.Uint64("first-seed", 1, "seed of the first conversation")
	settingNames = flag.String("settings", "", "settings to use in place of drawn ones, with commas")
	patience     = flag.Duration("patience", redistest.Patience, "how long to wait for a reply")
)

func TestRepliesMatchPlainRedis(t *testing.T) {
	t.Parallel()
	for i, d := range []deployment{
		{name: "one loop", threads: 1, reads: "own-writes"},
		{name: "three loops, a password and a cache", threads: 3, reads: "own-writes", password: "secret", cache: true},
		{name: "two loops and all-writes", threads: 2, reads: "all-writes"},
	} {
		t.Run(d.name, func(t *testing.T) {
			t.Parallel()
			bed := d.start(t)
			for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
				t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { bed.converse(t, seed, uint64(i)) })
			}
			bed.checkSplitting(t)
		})
	}
}

func TestRepliesMatchUnderNodeSettings(t *testing.T) {
	t.Parallel()
	// stream makes these conversations differ from those with default settings.
	const stream = 100
	for seed := *firstSeed; seed < *firstSeed+*settingSeeds; seed++ {
		settings := chooseSettings(seed)
		if *settingNames != "" {
			settings = namedSettings(t, *settingNames)
		}
		d := deployment{threads: 1 + int(seed%2), reads: "own-writes", cache: seed%3 == 1, setting: combine(settings)}
		if seed%3 == 0 {
			d.reads = "all-writes"
		}
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			t.Logf("%d loops, %s, cache %t, settings %s", d.threads, d.reads, d.cache, d.setting.name)
			bed := d.start(t)
			bed.converse(t, seed, stream)
			bed.checkSplitting(t)
		})
	}
}
