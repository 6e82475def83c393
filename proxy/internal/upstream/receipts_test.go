package upstream

import (
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/proof"
)

func TestWhichReceiptsAcknowledgeAWrite(t *testing.T) {
	t.Parallel()
	const behind = 5
	type heard map[string][]uint64
	for name, c := range map[string]struct {
		acks           int
		heard          heard
		sinceReading   time.Duration
		enclosed, want bool
	}{
		"the beacons on both sides":     {acks: 1, heard: heard{"a": {5, 6}}, want: true},
		"only the one before it":        {acks: 1, heard: heard{"a": {4, 5}}},
		"the one in its transaction":    {acks: 1, heard: heard{"a": {5}}, enclosed: true, want: true},
		"later ones, after a gap":       {acks: 1, heard: heard{"a": {4, 6, 7}}},
		"a gap just behind it":          {acks: 1, heard: heard{"a": {5, 7, 8}}},
		"one replica of two":            {acks: 2, heard: heard{"a": {5, 6}, "b": {5}}},
		"both replicas":                 {acks: 2, heard: heard{"a": {5, 6}, "b": {5, 6}}, want: true},
		"one replica twice":             {acks: 2, heard: heard{"a": {5, 5, 6, 6}}},
		"a replica of priority 0":       {acks: 1, heard: heard{"unfit": {5, 6}}},
		"one that has ceased to follow": {acks: 1, heard: heard{"gone": {5, 6}}},
		"an unknown process":            {acks: 1, heard: heard{"other": {5, 6}}},
		"a master long unheard":         {acks: 1, heard: heard{"a": {5, 6}}, sinceReading: time.Second},
	} {
		term, now := &Term{}, time.Now()
		term.lastReading.Store(&Reading{began: now.Add(-c.sinceReading)})
		rs, trail, gone := &term.Receipts, &Trail{term: term}, &Node{RunID: "gone"}
		rs.term, rs.acknowledged = term, lastSeries{}
		for _, node := range []*Node{{RunID: "a"}, gone, {RunID: "b"}, {RunID: "unfit"}} {
			rs.report(node, true, node.RunID != "unfit")
		}
		rs.report(gone, false, true)
		for runID, numbers := range c.heard {
			for _, number := range numbers {
				rs.hear(runID, proof.Beacon{Trail: trail.ID, Number: number}, &config.Master{WriteAcks: c.acks}, now)
			}
		}
		if got := rs.Acknowledges(&Sending{Trail: trail, Beacon: behind, Enclosed: c.enclosed}); got != c.want {
			t.Errorf("%s: acknowledged is %v", name, got)
		}
	}
}
