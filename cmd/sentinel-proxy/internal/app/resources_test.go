package app

import (
	"log/slog"
	"math"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
)

func fitted(r resources) config.Config {
	cfg := config.Default()
	cfg.Masters = []config.Master{config.DefaultMaster("m", "127.0.0.1:6379")}
	return r.fit(cfg, slog.New(slog.DiscardHandler))
}

func TestAmpleResourcesLowerNothing(t *testing.T) {
	want := config.Default().Proxy
	want.Threads = 4
	if got := fitted(resources{processors: 8, descriptors: 151000, memory: math.MaxInt64}).Proxy; got != want {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
}

func TestClientsFitUnderTheLimits(t *testing.T) {
	for _, descriptors := range []int{256, 1024, 65535} {
		cfg := fitted(resources{processors: 1, descriptors: descriptors, memory: 256 * config.MiB})
		if left := descriptors - cfg.Proxy.MaxClients - cfg.Proxy.MaxLinks - cfg.Sentinel.MaxClients; left < baseDescriptors+descriptorsPerMaster {
			t.Errorf("of %d descriptors, clients leave %d", descriptors, left)
		}
		if p := cfg.Proxy; p.MaxLinks < p.MaxClients/2 || p.Threads != 1 || p.MaxMemory != 64*config.MiB || p.MaxHeld != 32*config.MiB {
			t.Errorf("got %+v", p)
		}
	}
}
