package eventloop

import (
	"testing"
	"time"
)

func TestOnlyALoneFastClientMakesALoopSpin(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		sockets int32
		gaps    [2]time.Duration
		want    bool
	}{
		"a client and a link":   {2, [2]time.Duration{rallyGap / 2, rallyGap / 2}, true},
		"a distant node":        {2, [2]time.Duration{rallyGap / 2, 2 * rallyGap}, false},
		"a client that pauses":  {2, [2]time.Duration{time.Second, time.Second}, false},
		"many clients, in turn": {10, [2]time.Duration{rallyGap / 2, rallyGap / 2}, false},
	} {
		var r rally
		spun := false
		for turn := range int32(100) {
			r.beginTurn(c.gaps[turn%2])
			r.noteReady(1 + turn%c.sockets)
			spun = spun || r.isOn()
		}
		if spun != c.want {
			t.Errorf("%s: spinning is %v", name, spun)
		}
	}
}
