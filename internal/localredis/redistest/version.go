package redistest

import (
	"fmt"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

// Release is a release of Redis or of Valkey.
type Release struct {
	Valkey       bool
	Major, Minor int
}

var releaseOnce = sync.OnceValues(findRelease)

// Version returns the release of the servers and stock Sentinels that this package starts.
func Version(t testing.TB) Release {
	t.Helper()
	release, err := releaseOnce()
	Must(t, err)
	return release
}

// AtLeast reports whether the server has what Redis had in the given release. Valkey has what
// Redis 7.2 had, since that is where the two parted.
func (r Release) AtLeast(major, minor int) bool {
	if r.Valkey {
		return Release{Major: 7, Minor: 2}.reaches(major, minor)
	}
	return r.reaches(major, minor)
}

// ValkeyAtLeast reports whether the server is Valkey of the given release or a later one.
func (r Release) ValkeyAtLeast(major, minor int) bool { return r.Valkey && r.reaches(major, minor) }

func (r Release) reaches(major, minor int) bool {
	return r.Major > major || r.Major == major && r.Minor >= minor
}

func (r Release) String() string {
	name := "Redis"
	if r.Valkey {
		name = "Valkey"
	}
	return fmt.Sprintf("%s %d.%d", name, r.Major, r.Minor)
}

func findRelease() (Release, error) {
	program := localredis.Program("redis-server")
	output, err := exec.Command(program, "--version").Output()
	if err != nil {
		return Release{}, fmt.Errorf("%s --version: %w", program, err)
	}
	// Valkey 7.2 calls itself just "Server".
	name, number, _ := strings.Cut(string(output), " v=")
	release := Release{Valkey: !strings.HasPrefix(name, "Redis")}
	if _, err := fmt.Sscanf(number, "%d.%d", &release.Major, &release.Minor); err != nil {
		return Release{}, fmt.Errorf("%s --version printed %q: %w", program, output, err)
	}
	return release, nil
}
