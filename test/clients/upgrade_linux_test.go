//go:build clients

package clients_test

import (
	"os"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

const (
	upgradesInARow = 20

	upgrade rig.Fault = "upgrade"
	// between is the time between two upgrades. Its waits are those of the machine and the load alone.
	between rig.Fault = "between"
)

func TestUpgradesUnderLibraries(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"go-redis", "redis-py", "ioredis"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := named(name)
			// A fifth of the writes go to the consumers, who are therefore blocked most of the time.
			s.clients, s.consumers, s.subscribes = 8, 4, true
			tr := newUpgradeTrial(t, s)
			tr.run(func() {
				tr.rushing.Store(true)
				before := tr.ledger.dialsTo(tr.route.addr)
				tr.upgradeRepeatedly()
				// The libraries would hide a closed connection.
				if after := tr.ledger.dialsTo(tr.route.addr); before == 0 || after != before {
					t.Errorf("the library had connected %d times before the upgrades, and %d times after them", before, after)
				}
			})
			tr.ledger.expectNoHarm(t)
		})
	}
}

// The load stays light: producers that wrote back to back would leave no worker blocked.
func TestUpgradesUnderWorkers(t *testing.T) {
	t.Parallel()
	for _, s := range frameworks {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			tr := newUpgradeTrial(t, s)
			tr.run(tr.upgradeRepeatedly)
			tr.ledger.expectNoHarm(t)
		})
	}
}

func newUpgradeTrial(t *testing.T, s subject) *trial {
	options := s.behindProxies()
	options.Installed = true
	return newTrial(t, s, options)
}

func (tr *trial) upgradeRepeatedly() {
	for range upgradesInARow {
		tr.ledger.enter(between)
		tr.letTimePass()
		tr.ledger.enter(upgrade)
		tr.site.Proxies[0].Installation.Upgrade()
		tr.awaitWork()
	}
	averages, _ := os.ReadFile("/proc/loadavg")
	lastMinute, _, _ := strings.Cut(string(averages), " ")
	tr.t.Logf("the load average is %s", lastMinute)
}
