package admin

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

const hostile = `"><img/src=x/onerror=document.title='run'><script>document.title='run'</script>{{.}}\`

// troubled has something of everything, with text in every place that users or the network fill.
func troubled(text string) Observation {
	proxied := traffic.Master{Name: text, Listen: []string{text}, Clients: 3, Replicas: []traffic.Replica{
		{Addr: text + ":2", InPool: true, LagKnown: true, Lag: 12 * time.Millisecond, Reads: 75},
	}}
	proxied.MasterReads[traffic.RecentWrite] = 25
	proxied.Latency[traffic.ToMaster].Observe(time.Millisecond)
	proxied.Latency[traffic.ToMaster].Observe(time.Hour)
	return Observation{
		Version: "v1", Config: config.Config{Masters: []config.Master{config.DefaultMaster(text, "")}},
		Traffic: traffic.Stats{Masters: []traffic.Master{proxied}},
		Sentinel: topology.Status{
			ID: text, Voter: true, Events: []topology.Event{{Time: time.Now(), Name: "+sdown", Payload: text}},
			Masters: []topology.MasterStatus{{
				Name: text, Master: topology.Node{Addr: text + ":1"}, State: topology.MasterUp,
				Voters: 3, UsableVoters: 2, Quorum: 1, Majority: 2,
				Peers: []topology.PeerStatus{{ID: text, Addr: text, Down: true}},
				Replicas: []topology.ReplicaStatus{
					{Node: topology.Node{Addr: text + ":2"}},
					{Node: topology.Node{Addr: text + ":3", Down: true}, NotPromotable: text},
				},
				Alarms: []topology.Alarm{{Kind: topology.AlarmDataLost, Detail: text}, {Kind: topology.AlarmDataLost}},
			}, {Name: "joining"}},
		},
	}
}

func get(o Observation, profiles bool, path string) *httptest.ResponseRecorder {
	recorder := httptest.NewRecorder()
	routes(Process{Observe: func() Observation { return o }, Top: func() ([]traffic.Top, bool) { return topOf(hostile), o.Config.Admin.Top }}, &history{}, profiles).
		ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, path, nil))
	return recorder
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	cmd := exec.Command("promtool", args...)
	cmd.Stdin = strings.NewReader(input)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %v: %v\n%s", args, err, output)
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestMetrics(t *testing.T) {
	text := get(troubled("m"), false, "/metrics").Body.String()
	for _, want := range []string{
		`sentinel_proxy_command_duration_seconds_bucket{master="m",route="master",le="0.000524288"} 0`,
		`sentinel_proxy_command_duration_seconds_bucket{master="m",route="master",le="0.001048576"} 1`,
		`sentinel_proxy_command_duration_seconds_count{master="m",route="master"} 2`,
		`sentinel_proxy_master_reads_total{master="m",reason="recent_write"} 25`,
		`sentinel_proxy_replica_lag_seconds{master="m",replica="m:2"} 0.012`,
		`sentinel_proxy_replica_in_pool{master="m",replica="m:3"} 0`,
		`sentinel_proxy_promotable_replicas{master="m"} 1`,
		`sentinel_proxy_voters_needed{master="m"} 2`,
		`sentinel_proxy_master_up{master="joining"} 0`,
	} {
		if !strings.Contains(text, want+"\n") {
			t.Errorf("missing: %s", want)
		}
	}
	for _, name := range []string{hostile + "\n", "caf\xe9"} {
		response := get(troubled(name), false, "/metrics")
		if response.Code != http.StatusOK {
			t.Errorf("%q: %s", name, response.Body)
		}
		promtool(t, response.Body.String(), "check", "metrics")
	}
}

func TestAlertRules(t *testing.T) {
	promtool(t, "", "check", "config", "../../../../deploy/prometheus/prometheus.yml")
	promtool(t, "", "test", "rules", "../../../../deploy/prometheus/alerts_test.yml")
}

func TestDashboardQueriesParseAndUseRealLabels(t *testing.T) {
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	if err := json.Unmarshal([]byte(read(t, "../../../../deploy/grafana/dashboard.json")), &dashboard); err != nil || len(dashboard.Panels) == 0 {
		t.Fatal("no panels:", err)
	}
	served := get(troubled("m"), false, "/metrics").Body.String()
	grouped := regexp.MustCompile(`by \(([^)]*)\) [^_]*(sentinel_proxy_\w+)`)
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			rules += fmt.Sprintf("  - {record: panel_%d_%d, expr: %q}\n", i, j, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
			for _, match := range grouped.FindAllStringSubmatch(target.Expr, -1) {
				for label := range strings.SplitSeq(match[1], ", ") {
					if label != "instance" && !regexp.MustCompile(match[2]+`\{[^}]*\b`+label+`=`).MatchString(served) {
						t.Errorf("%s has no label %s", match[2], label)
					}
				}
			}
		}
	}
	path := filepath.Join(t.TempDir(), "rules.yml")
	if err := os.WriteFile(path, []byte(rules), 0o600); err != nil {
		t.Fatal(err)
	}
	promtool(t, "", "check", "rules", path)
}

func TestMetricNamesAgreeEverywhere(t *testing.T) {
	served := get(troubled("m"), false, "/metrics").Body.String()
	for _, path := range []string{"../../../../deploy/grafana/dashboard.json", "../../../../deploy/prometheus/alerts.yml"} {
		for _, name := range regexp.MustCompile(`sentinel_proxy_\w+`).FindAllString(read(t, path), -1) {
			if !regexp.MustCompile(`(?m)^` + name + `[{ ]`).MatchString(served) {
				t.Errorf("%s uses %s, which is not served", path, name)
			}
		}
	}
	manual := read(t, "../../../../docs/operations.md")
	for _, match := range regexp.MustCompile(`# TYPE sentinel_proxy_(\w+)`).FindAllStringSubmatch(served, -1) {
		if !strings.Contains(manual, "`"+match[1]+"`") {
			t.Errorf("%s is not documented", match[1])
		}
	}
}

func TestProfilesAreOptIn(t *testing.T) {
	for profiles, want := range map[bool]int{false: http.StatusNotFound, true: http.StatusOK} {
		if got := get(Observation{}, profiles, "/debug/pprof/goroutine").Code; got != want {
			t.Errorf("with pprof = %v: status %d", profiles, got)
		}
	}
}

func TestTerminalGetsNoControlCharacters(t *testing.T) {
	var text strings.Builder
	if err := troubled("a\x1b[2J\r\u202e").report().WriteText(&text); err != nil {
		t.Fatal(err)
	}
	if got := text.String(); strings.ContainsAny(got, "\x1b\r\u202e") || !strings.Contains(got, "75%") {
		t.Errorf("got %q", got)
	}
}
