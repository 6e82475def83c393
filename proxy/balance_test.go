package proxy_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// awaitEvenShares repeats the reads until no server's count of them is a fifth above another's. Once may not
// do, since on a loaded machine a replica can look slow for a moment, and is then avoided.
func (d *deployment) awaitEvenShares(command string, servers []*localredis.Server, read func()) {
	d.t.Helper()
	redistest.Eventually(d.t, func() error {
		d.onAll("CONFIG RESETSTAT")
		read()
		var shares []int
		for _, server := range servers {
			shares = append(shares, d.calls(command, server))
		}
		if least := slices.Min(shares); least == 0 || slices.Max(shares) > least+least/5 {
			return fmt.Errorf("the shares of %s are %v", command, shares)
		}
		return nil
	})
}

func TestPipelinedReadsAreSharedEvenly(t *testing.T) {
	t.Parallel()
	for name, withMaster := range map[string]bool{"replicas": false, "read_from_master": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := deploy(t, setup{replicas: 2, configure: func(_ *config.Config, m *config.Master) { m.ReadFromMaster = withMaster }})
			servers, c := d.replicas, d.connect()
			if withMaster {
				servers = d.nodes()
			}
			d.awaitEvenShares("get", servers, func() {
				for range 40 {
					c.doAll(times(100, "GET k"))
				}
			})
			// Light reads count for less, so each round's few shift the turns against the plain count of reads.
			for range 8 {
				c.doAll(times(5, "GET k"))
				d.awaitEvenShares("lrange", servers, func() { c.doAll(times(960, "LRANGE l 0 -1")) })
			}
		})
	}
}

func TestOnePipelineOfHeavyReadsReachesEveryReplica(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	c := d.connect()
	// Were they taken for light reads, a pipeline could still span two turns, but not several in a row.
	redistest.Eventually(t, func() error {
		for range 4 {
			d.onAll("CONFIG RESETSTAT")
			c.doAll(times(100, "LRANGE l 0 -1"))
			if first, second := d.calls("lrange", d.replicas[0]), d.calls("lrange", d.replicas[1]); min(first, second) < 33 {
				return fmt.Errorf("the replicas served %d and %d", first, second)
			}
		}
		return nil
	})
}
