package sim

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// TestSimulationCatchesBrokenCore builds the simulation around a core with one planted bug, which
// it must find within its usual seeds.
func TestSimulationCatchesBrokenCore(t *testing.T) {
	t.Parallel()
	for name, mutant := range map[string]struct{ file, sound, broken, finding string }{
		"the vote is not saved": {
			"group.go", "VotedEpoch: g.vote.epoch,", "", "two votes in one epoch",
		},
		"half the voters are a majority": {
			"group.go", "max(g.voters(), g.c.cfg.ExpectedVoters)/2 + 1", "max(g.voters()/2, 1)", "two leaders in one epoch",
		},
		"votes do not wait for leases": {
			"lease.go", "!g.vote.gentle && !g.c.due(g.leases.grantedUntil)", "false", "a lease outlasted a promotion",
		},
	} {
		t.Run(name, func(t *testing.T) {
			overlay := plant(t, mutant.file, mutant.sound, mutant.broken)
			output, err := exec.CommandContext(t.Context(), "go", "test", "-overlay", overlay, "-vet=off", "-count=1",
				"-run", "TestRandomFaults", ".", "-until", mutant.finding).CombinedOutput()
			if err == nil || !strings.Contains(string(output), mutant.finding) {
				t.Errorf("the simulation did not report %q:\n%s", mutant.finding, output)
			}
		})
	}
}

// plant returns a build overlay that replaces some text in one file of the core.
func plant(t *testing.T, file, sound, broken string) string {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	path, err := filepath.Abs(filepath.Join("..", "core", file))
	must(err)
	source, err := os.ReadFile(path)
	must(err)
	if strings.Count(string(source), sound) != 1 {
		t.Fatalf("%s no longer holds %q exactly once", file, sound)
	}
	dir := t.TempDir()
	mutated, overlay := filepath.Join(dir, file), filepath.Join(dir, "overlay.json")
	must(os.WriteFile(mutated, []byte(strings.Replace(string(source), sound, broken, 1)), 0o600))
	mapping, err := json.Marshal(map[string]map[string]string{"Replace": {path: mutated}})
	must(err)
	must(os.WriteFile(overlay, mapping, 0o600))
	return overlay
}
