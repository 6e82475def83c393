package upstream

import (
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/nodeconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
)

// One machine has only one clock and one server version, so these differences are made up.
func TestVersionsModulesAndClocksMustAgree(t *testing.T) {
	describe := func(server, modules string, ahead time.Duration) *profile {
		return &profile{
			release: releaseOf(redisconn.Info("# Server\r\n" + server + "\r\n")), modules: modulesOf(redisconn.Info(modules)),
			clock: nodeconf.Clock{Ahead: ahead, Doubt: 10 * time.Millisecond},
		}
	}
	const search = "module:name=search,ver=21020,api=1\r\n"
	master := describe("redis_version:7.2.4", search, time.Hour)
	for want, replica := range map[string]*profile{
		"":           describe("redis_version:7.2.11", search+"module:name=other,ver=1,api=1\r\n", time.Hour+nodeconf.MaxClockSkew),
		"Redis 7.4":  describe("redis_version:7.4.0", search, time.Hour),
		"Valkey 9.1": describe("redis_version:7.2.4\r\nvalkey_version:9.1.0", search, time.Hour),
		"\"search\"": describe("redis_version:7.2.4", "module:name=search,ver=20800,api=1\r\n", time.Hour),
		"its clock":  describe("redis_version:7.2.4", search, time.Hour-time.Second),
	} {
		if got := replica.differenceFrom(master); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
