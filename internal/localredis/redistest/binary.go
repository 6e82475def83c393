package redistest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

var (
	buildOnce = sync.OnceValues(build)
	rootOnce  = sync.OnceValues(findRoot)
)

// Binary returns the path of sentinel-proxy, built from this checkout. It has the race detector
// if the test has it.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := buildOnce()
	Must(t, err)
	return path
}

// Variant builds another release of the binary, in which one text of one source file is replaced.
func Variant(t testing.TB, file, text, replacement string) string {
	t.Helper()
	dir, original := t.TempDir(), filepath.Join(Root(t), file)
	source, err := os.ReadFile(original)
	Must(t, err)
	if strings.Count(string(source), text) != 1 {
		t.Fatalf("%s does not have %q exactly once", file, text)
	}
	changed, overlay, path := filepath.Join(dir, "changed.go"), filepath.Join(dir, "overlay.json"), filepath.Join(dir, "sentinel-proxy")
	Must(t, os.WriteFile(changed, []byte(strings.Replace(string(source), text, replacement, 1)), 0o600))
	Must(t, os.WriteFile(overlay, fmt.Appendf(nil, `{"Replace": {%q: %q}}`, original, changed), 0o600))
	Must(t, compile(Root(t), path, "-overlay", overlay))
	return path
}

// MainEnclosed runs a package's tests within localredis.Enclose, and exits. Call it from TestMain.
func MainEnclosed(m *testing.M) {
	// The build may have modules to download, and there is no network inside.
	status := 1
	_, err := buildOnce()
	if err == nil {
		status, err = localredis.Enclose(m.Run)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(status)
}

// Root returns the top directory of the checkout.
func Root(t testing.TB) string {
	t.Helper()
	root, err := rootOnce()
	Must(t, err)
	return root
}

func findRoot() (string, error) {
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env: %w", err)
	}
	return filepath.Dir(strings.TrimSpace(string(goMod))), nil
}

// build uses one place for all test packages: the first links the binary, and the others find it
// up to date.
func build() (string, error) {
	root, err := rootOnce()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(root, "bin", "test")
	if hasRaceDetector() {
		dir += "-race"
	}
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return "", err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", fmt.Errorf("lock %s: %w", dir, err)
	}
	path := filepath.Join(dir, "sentinel-proxy")
	return path, compile(root, path)
}

func compile(root, path string, flags ...string) error {
	usual := []string{"build", fmt.Sprintf("-race=%t", hasRaceDetector()), "-buildvcs=false", "-o", path}
	cmd := exec.Command("go", slices.Concat(usual, flags, []string{"./cmd/sentinel-proxy"})...)
	cmd.Dir = root
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, output)
	}
	return nil
}

func hasRaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
