//go:build planted

package faults

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

// plantedFaults each take one condition out of the proof. The named fault must then double a write.
var plantedFaults = []struct{ name, file, condition, fault string }{
	{"a full resync counts as heard", "proof/ledger.go", "(inBacklog || onlyStream)", "full resync"},
	{"a late listener counts", "proof/judge.go", "v.From <= w.Offset", "subscriptions"},
	{"a refused beacon counts", "upstream/inquiry.go", "permitted[trail.Permit]&trail.Kind != 0", "refuse beacons"},
}

func TestPlantedFaultsAreCaught(t *testing.T) {
	for _, planted := range plantedFaults {
		t.Run(planted.name, func(t *testing.T) {
			binary := redistest.Variant(t, "proxy/internal/"+planted.file, planted.condition, "(true || "+planted.condition+")")
			d := start(t, rig.Options{Binary: binary})
			attack := catalogue[slices.IndexFunc(catalogue, func(f fault) bool { return strings.Contains(f.name, planted.fault) })]
			random := rand.New(rand.NewPCG(*seed, 0))
			load := d.StartLoad(*seed)
			for range 5 {
				load.AwaitOps(calmOps)
				episode{draw(random, attack)}.play(t, d, d.Settle())
				d.Settle()
			}
			tally := load.Stop().Tally()
			if t.Log(tally); len(tally.Doubled) == 0 {
				t.Error("no write was doubled")
			}
		})
	}
}
