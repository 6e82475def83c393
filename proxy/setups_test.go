package proxy_test

import (
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

func args(words ...string) localredis.Options { return localredis.Options{Args: words} }

var withPassword = localredis.Options{Password: "pw"}

func oneLoop(c *config.Config, _ *config.Master) { c.Proxy.Threads = 1 }

func reads(mode config.ReadMode) func(*config.Config, *config.Master) {
	return func(_ *config.Config, m *config.Master) { m.Reads = mode }
}

func limits(change func(*config.Proxy)) setup {
	return setup{configure: func(c *config.Config, _ *config.Master) { change(&c.Proxy) }}
}

func forModes(t *testing.T, test func(*testing.T, config.ReadMode), modes ...config.ReadMode) {
	t.Parallel()
	for _, mode := range modes {
		t.Run(string(mode), func(t *testing.T) {
			t.Parallel()
			test(t, mode)
		})
	}
}
