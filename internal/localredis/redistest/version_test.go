package redistest

import (
	"fmt"
	"strings"
	"testing"
)

func TestVersionIsWhatTheServerSays(t *testing.T) {
	release, server := Version(t), Server(t)
	field := "redis_version"
	if release.Valkey {
		field = "valkey_version"
	}
	if got := Info(t, server, field); !strings.HasPrefix(got, fmt.Sprintf("%d.%d.", release.Major, release.Minor)) {
		t.Errorf("%s is %q on %s", field, got, release)
	}
	if isValkey := Info(t, server, "server_name") == "valkey"; isValkey != release.Valkey {
		t.Errorf("INFO disagrees that this is %s", release)
	}
}

func TestValkeyCountsAsRedis72(t *testing.T) {
	valkey, redis := Release{Valkey: true, Major: 9, Minor: 1}, Release{Major: 8, Minor: 0}
	if !valkey.AtLeast(7, 2) || valkey.AtLeast(7, 4) || !valkey.ValkeyAtLeast(8, 2) || valkey.ValkeyAtLeast(9, 2) {
		t.Errorf("%s is compared wrongly", valkey)
	}
	if !redis.AtLeast(7, 4) || redis.AtLeast(8, 2) || redis.ValkeyAtLeast(7, 2) {
		t.Errorf("%s is compared wrongly", redis)
	}
}
