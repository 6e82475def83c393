package admin

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

func topOf(text string) []traffic.Top {
	key, caller := traffic.Key{Database: 2, Name: text + "\xff\x1b[2J"}, traffic.Caller{Host: text, Name: text, User: text}
	call := traffic.Call{Command: text, Key: key, HasKey: true}
	return []traffic.Top{{
		Master: text, Window: time.Minute,
		Keys:     []traffic.Rate[traffic.Key]{{Of: key, PerSecond: 9}},
		Callers:  []traffic.Rate[traffic.Caller]{{Of: caller, PerSecond: 9}},
		Replies:  []traffic.Peak[traffic.Bytes]{{Call: call, Caller: caller, Value: 3 << 20}},
		Commands: []traffic.Peak[time.Duration]{{Call: traffic.Call{Command: "keys"}, Caller: caller, Value: time.Second}},
	}}
}

func TestTopIsServedOnlyWhenOnAndKeysStayText(t *testing.T) {
	var o Observation
	if off := get(o, false, "/top"); off.Code != http.StatusForbidden || strings.Contains(off.Body.String(), "onerror") {
		t.Errorf("while it is off: %d %s", off.Code, off.Body)
	}
	o.Config.Admin.Top = true
	var top status.Top
	if err := json.Unmarshal(get(o, false, "/top").Body.Bytes(), &top); err != nil {
		t.Fatal(err)
	}
	var text strings.Builder
	if err := top.WriteText(&text); err != nil {
		t.Fatal(err)
	}
	if got := text.String(); strings.Count(got, `\xff\x1b[2J`) != 2 || strings.Contains(got, "\x1b") || top.Masters[0].Commands[0].Key != nil {
		t.Errorf("got:\n%s", got)
	}
}

// withAFailover has 400 s of 100 commands each. In the last but one the master changed, and two commands were slow.
func withAFailover(name string) *history {
	const seconds = 400
	past, o := &history{}, troubled(name)
	for second := range seconds {
		for i := range 100 {
			took := 200 * time.Microsecond
			if second == seconds-2 && i < 2 {
				took, o.Sentinel.Masters[0].Failovers = time.Second, 1
			}
			o.Traffic.Masters[0].Latency[traffic.ToReplica].Observe(took)
		}
		past.add(o, time.Unix(int64(second), 0))
	}
	return past
}

func TestHistoryKeepsTheLastMinutes(t *testing.T) {
	report := withAFailover("m").report()
	points := report["m"]
	if len(report) != 1 || len(points) != maxPoints {
		t.Fatalf("%d masters, and %d points", len(report), len(points))
	}
	near := func(got, want float64) bool { return got > want/2 && got < want*2 }
	if p := points[maxPoints-2]; !p.Failover || p.PerSecond != 100 || !near(p.Median, 200e-6) || !near(p.Tail, 1) {
		t.Errorf("the failover's point is %+v", p)
	}
	if p := points[maxPoints-1]; p.Failover || !near(p.Tail, 200e-6) {
		t.Errorf("the next is %+v", p)
	}
}
