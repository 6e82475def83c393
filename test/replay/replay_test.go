//go:build network

package replay

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

var (
	faultCount = flag.Int("faults", 100, "faults of each kind")
	clients    = flag.Int("clients", 10, "clients of each proxy")
	thinkTime  = flag.Duration("think", 10*time.Millisecond, "a client's longest pause between two pipelines")
)

// faultsPerSite keeps the history, and the data of each full resync, small.
const faultsPerSite = 10

func TestMain(m *testing.M) { redistest.MainEnclosed(m) }

// outcome sums up the faults of one kind.
type outcome struct {
	faults, unnoticed int
	// proven writes were in flight and got their real reply. failed ones got an error.
	proven, failed, acknowledged, lost int
}

func (o *outcome) String() string {
	return fmt.Sprintf("%d of %d faults reached no client; %d of %d writes in flight got their reply (%.1f%%); %d acknowledged, %d of them lost",
		o.unnoticed, o.faults, o.proven, o.proven+o.failed, 100*float64(o.proven)/float64(o.proven+o.failed), o.acknowledged, o.lost)
}

// TestWritesInFlight fails for a doubled write or a wrong reply. Its figures decide nothing here.
func TestWritesInFlight(t *testing.T) {
	for name, quorum := range map[string]rig.Quorum{"own": {Voters: 3}, "stock": {Observers: 3, Stock: 3}} {
		for _, fault := range rig.Faults {
			t.Run(name+"/"+string(fault), func(t *testing.T) {
				var total outcome
				for done := 0; done < *faultCount; done += faultsPerSite {
					t.Run(fmt.Sprint(done), func(t *testing.T) {
						total.measure(rig.StartSite(t, rig.SiteOptions{Quorum: quorum}), fault, min(faultsPerSite, *faultCount-done))
					})
				}
				if t.Log(&total); total.proven == 0 {
					t.Error("no write was replayed")
				}
			})
		}
	}
}

func (o *outcome) measure(site *rig.Site, fault rig.Fault, count int) {
	load := site.StartLoadAt(rig.Pace{ClientsPerProxy: *clients, MaxThinkTime: *thinkTime}, uint64(o.faults), rig.Push, rig.PushTransaction, rig.PushScript)
	var struck []time.Duration
	for range count {
		master := site.Settle()
		time.Sleep(500*time.Millisecond + rand.N(100*time.Millisecond))
		struck = append(struck, load.Now())
		mend := site.Strike(master, fault)
		successor := site.AwaitPromotion(master)
		site.AwaitSuccessor(master, site.Proxies...)
		load.AwaitWrites(site.Proxies...)
		mend(successor)
	}
	o.proven += int(site.Proven())
	history, tally := load.Finish()
	noticed := map[int]bool{}
	for _, op := range history.Ops {
		if op.Outcome != rig.Done {
			o.failed++
			after, _ := slices.BinarySearch(struck, op.Return)
			noticed[after] = true
		}
	}
	o.faults, o.unnoticed = o.faults+count, o.unnoticed+count-len(noticed)
	o.acknowledged, o.lost = o.acknowledged+len(tally.Acknowledged), o.lost+len(tally.Lost)
}
