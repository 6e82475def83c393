//go:build network

package network

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

var (
	runs      = flag.Int("runs", 10, "how often each fault is repeated")
	lossTime  = flag.Duration("loss", time.Minute, "how long each rate of packet loss lasts")
	worstLoss = flag.Int("worst", 20, "the highest percentage of packets to lose")
)

// TestOutage reports how long writes stop. The figures are for the docs, and decide nothing here.
func TestOutage(t *testing.T) {
	for _, fault := range []struct {
		name   string
		inject func(*deployment)
		// hostsLost is whether the voters must have found the host lost.
		hostsLost bool
	}{
		{"kill", func(d *deployment) { d.master.Kill() }, false},
		{"lost host", func(d *deployment) { d.blackOut(time.Hour) }, true},
		{"hang", func(d *deployment) { d.master.Freeze() }, false},
	} {
		t.Run(fault.name, func(t *testing.T) {
			var outages []time.Duration
			for run := range *runs {
				t.Run(fmt.Sprint(run), func(t *testing.T) {
					d := deploy(t, 3)
					outages = append(outages, d.longestPause(fault.inject))
					if found := d.logged("+host-lost") > 0; found != fault.hostsLost {
						t.Errorf("the host was found lost: %t", found)
					}
				})
			}
			if slices.Sort(outages); len(outages) > 0 {
				t.Logf("median %v, worst %v, of %v", outages[len(outages)/2], outages[len(outages)-1], outages)
			}
		})
	}
}

// longestPause returns the longest time between two acknowledged writes, from just before a fault until
// another master has acknowledged one.
func (d *deployment) longestPause(inject func(*deployment)) (longest time.Duration) {
	ctx, writer := d.t.Context(), client(d.t, d.proxies[0].Addr)
	done := make(chan struct{})
	replaced := make(chan struct{})
	go func() {
		defer close(done)
		for last, finishing := time.Now(), false; ctx.Err() == nil; time.Sleep(time.Millisecond) {
			select {
			case <-replaced:
				finishing = true
			default:
			}
			if writer.Incr(ctx, "n").Err() != nil {
				continue
			}
			longest, last = max(longest, time.Since(last)), time.Now()
			if finishing {
				return
			}
		}
	}()
	// The fault comes at any moment between two probes.
	time.Sleep(time.Second + rand.N(100*time.Millisecond))
	inject(d)
	redistest.WaitFor(d.t, "a failover", func() bool { return d.logged("+switch-master") > 0 })
	close(replaced)
	<-done
	return longest.Round(time.Millisecond)
}

// A lone voter is the hardest case for the tests below, because it needs nobody to agree.

func (d *deployment) requireNoFailover() {
	d.t.Helper()
	if dropped := d.droppedPackets(); dropped > 0 {
		d.t.Logf("%d packets were dropped", dropped)
	} else {
		d.t.Error("no packet was dropped")
	}
	d.t.Logf("a voter found the master down %d times, and its host lost %d times", d.logged("+sdown master"), d.logged("+host-lost"))
	if d.logged("+switch-master") > 0 {
		d.t.Error("the master was replaced")
	}
}

func TestBlackoutsCauseNoFailover(t *testing.T) {
	for _, millis := range []int{100, 300, 500, 800} {
		length := time.Duration(millis) * time.Millisecond
		t.Run(length.String(), func(t *testing.T) {
			d := deploy(t, 1)
			for range *runs {
				d.blackOut(length)
				// TCP may take as long again to resend.
				time.Sleep(2*length + 300*time.Millisecond + rand.N(100*time.Millisecond))
			}
			d.requireNoFailover()
		})
	}
}

func TestRandomLossCausesNoFailover(t *testing.T) {
	for _, percent := range []int{1, 5, 10, *worstLoss} {
		t.Run(fmt.Sprint(percent, " percent"), func(t *testing.T) {
			d := deploy(t, 1)
			d.lose(percent)
			time.Sleep(*lossTime)
			d.requireNoFailover()
		})
	}
}

func TestMasterThatIsBusyForThreeSecondsIsKept(t *testing.T) {
	const spin = `local function now() local t = redis.call('TIME') return t[1] + t[2] / 1e6 end
		local deadline = now() + 3
		while now() < deadline do end
		return 1`
	d := deploy(t, 1)
	direct := client(t, masterAddr)
	for range *runs {
		must(t, direct.Eval(t.Context(), spin, nil).Err())
		time.Sleep(200*time.Millisecond + rand.N(100*time.Millisecond))
	}
	if down := d.logged("+sdown master"); down > 0 {
		t.Errorf("the master was found down %d times", down)
	}
}
