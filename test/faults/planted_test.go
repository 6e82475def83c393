//go:build planted

package faults

import (
	"encoding/json"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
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
			d := start(t, rig.Options{Binary: buildWithout(t, planted.file, planted.condition)})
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

// buildWithout returns a binary in which a condition of a file under proxy/internal is always true.
func buildWithout(t *testing.T, file, condition string) (binary string) {
	must := scene{t: t}.must
	dir, original := t.TempDir(), filepath.Join(redistest.Root(t), "proxy", "internal", file)
	source, err := os.ReadFile(original)
	must(err)
	if strings.Count(string(source), condition) != 1 {
		t.Fatalf("%s does not have %s exactly once", file, condition)
	}
	changed, overlay, binary := filepath.Join(dir, "changed.go"), filepath.Join(dir, "overlay.json"), filepath.Join(dir, "sentinel-proxy")
	must(os.WriteFile(changed, []byte(strings.Replace(string(source), condition, "(true || "+condition+")", 1)), 0o600))
	replacements, err := json.Marshal(struct{ Replace map[string]string }{map[string]string{original: changed}})
	must(err)
	must(os.WriteFile(overlay, replacements, 0o600))
	build := exec.CommandContext(t.Context(), "go", "build", "-buildvcs=false", "-overlay", overlay, "-o", binary, "./cmd/sentinel-proxy")
	build.Dir = redistest.Root(t)
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, output)
	}
	return binary
}
