package bench_test

import (
	"encoding/json"
	"encoding/xml"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/failover"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/throughput"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// bench runs the real command, and returns what it printed and where its reports are.
func bench(t *testing.T, args ...string) (output, dir string, err error) {
	t.Helper()
	dir = t.TempDir()
	text, err := exec.CommandContext(t.Context(), redistest.Binary(t), append(append([]string{"bench"}, args...), "--out", dir)...).CombinedOutput()
	return string(text), dir, err
}

func measure[R any](t *testing.T, args ...string) (report R, output, dir string) {
	t.Helper()
	output, dir, err := bench(t, args...)
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	if err := json.Unmarshal([]byte(read(t, dir, args[0]+".json")), &report); err != nil {
		t.Fatal(err)
	}
	return report, output, dir
}

func read(t *testing.T, dir, name string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(dir, name))
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

// failOver keeps the rate low: a connection sends one command at a time, and must be able to work
// off its backlog even where the race detector and other tests make each take tens of milliseconds.
func failOver(t *testing.T, args ...string) (run failover.Run, dir string) {
	t.Helper()
	report, output, dir := measure[failover.Report](t, append([]string{"failover", "--runs=1", "--rate=75", "--clients=3", "--down-after=2s", "--before=200ms", "--after=200ms"}, args...)...)
	run = report.Scenarios[0].Results[0].Runs[0]
	if run.Trouble != "" || run.Figures[failover.Acknowledged] == 0 {
		t.Fatalf("the run did not end well:\n%s", output)
	}
	return run, dir
}

func TestEachContenderAndFault(t *testing.T) {
	t.Parallel()
	stages := []failover.Figure{failover.Detection, failover.Election, failover.Promotion, failover.Rerouting}
	tests := []struct {
		contender, fault string
		// some are the figures that must be above zero, none those that must be zero, and have those
		// that must only be there.
		some, none, have []failover.Figure
	}{
		{contender: "proxy", fault: "kill", none: []failover.Figure{failover.Doubled, failover.Phantom, failover.Stale}, have: stages},
		{contender: "proxy", fault: "switchover", none: []failover.Figure{failover.Lost, failover.Errors}, have: stages[2:]},
		{contender: "proxy", fault: "replica-loss", none: []failover.Figure{failover.Lost, failover.Errors}},
		{contender: "proxy", fault: "cut-then-kill", some: []failover.Figure{failover.Lost}},
		{contender: "proxy+stock", fault: "freeze", none: []failover.Figure{failover.Doubled}, have: stages},
		{contender: "haproxy", fault: "partition", some: []failover.Figure{failover.Errors}, have: stages},
		{contender: "go-redis", fault: "stock-failover", some: []failover.Figure{failover.Lost}},
	}
	for _, test := range tests {
		t.Run(test.contender+" "+test.fault, func(t *testing.T) {
			t.Parallel()
			run, _ := failOver(t, "--contenders", test.contender, "--faults", test.fault)
			expect := func(figures []failover.Figure, good func(float64) bool) {
				for _, figure := range figures {
					if value, ok := run.Figures[figure]; !ok || !good(value) {
						t.Errorf("%s is wrong or missing in %v; errors: %v", figure, run.Figures, run.ErrorExamples)
					}
				}
			}
			expect(test.some, func(v float64) bool { return v > 0 })
			expect(test.none, func(v float64) bool { return v == 0 })
			expect(test.have, func(v float64) bool { return v >= 0 })
		})
	}
}

func TestHAProxyDoesNotWaitOutItsCheckTimeout(t *testing.T) {
	t.Parallel()
	run, _ := failOver(t, "--contenders=haproxy", "--faults=switchover", "--down-after=1m")
	if took, ok := run.Figures[failover.Rerouting]; !ok || took > 30_000 {
		t.Errorf("re-routing took %v ms, in %v", took, run.Figures)
	}
}

func TestSettingsReachTheProxies(t *testing.T) {
	t.Parallel()
	run, _ := failOver(t, "--contenders=proxy", "--faults=cut-then-kill", "--set=master.write_acks=1")
	if lost := run.Figures[failover.Lost]; lost != 0 {
		t.Errorf("%v writes were lost despite write_acks", lost)
	}
}

// outsideProxy is a command line that runs this proxy as if it were somebody else's.
func outsideProxy(t *testing.T, master string) string {
	return fmt.Sprintf("%q --listen {listen} --role observer --sentinel-listen %s --admin-listen %s %s",
		redistest.Binary(t), redistest.FreeAddr(t), redistest.FreeAddr(t), master)
}

func TestAnOutsideContendersNameStaysText(t *testing.T) {
	t.Parallel()
	const name = "<script>&"
	_, dir := failOver(t, "--faults=replica-loss", "--contenders", name, "--start", name+"="+outsideProxy(t, "--sentinels {sentinels} --name {name}"))
	for _, file := range []string{"failover.html", "failover.svg"} {
		if text := read(t, dir, file); strings.Contains(text, "<script") || !strings.Contains(text, "&lt;script&gt;&amp;") {
			t.Errorf("%s does not show the name as text", file)
		}
	}
	if err := xml.Unmarshal([]byte(read(t, dir, "failover.svg")), new(struct{})); err != nil {
		t.Errorf("the chart is no XML: %v", err)
	}
	if page := read(t, dir, "failover.html"); !strings.Contains(page, "<polyline") || strings.Contains(page, "NaN") || strings.Contains(page, "ZgotmplZ") {
		t.Error("the page has no sound timeline")
	}
}

func TestThroughputOfEveryKindOfRow(t *testing.T) {
	t.Parallel()
	report, output, _ := measure[throughput.Report](t, "throughput", "--rounds=1", "--requests=2000",
		"--rows=plain,round-trip,tls,reads,argument-count")
	for i, want := range []int{4, 4, 3, 4, 6} {
		row := report.Rows[i]
		if len(row.Entries) != want {
			t.Errorf("%s has %d entries, want %d", row.Name, len(row.Entries), want)
		}
		for _, e := range row.Entries {
			if e.Summary[throughput.Rate].Median <= 0 {
				t.Errorf("%s has no rate for %s", row.Name, e.Name)
			}
		}
	}
	if len(report.Rows[0].Goals) == 0 {
		t.Errorf("no goal was judged:\n%s", output)
	}
}

func TestNeighboursAndLargeReplies(t *testing.T) {
	t.Parallel()
	report, output, _ := measure[throughput.Report](t, "throughput", "--rounds=1", "--requests=400", "--rows=neighbours,reply-size")
	for i, metric := range []throughput.Metric{throughput.LongestWait, throughput.UnitTime} {
		for _, e := range report.Rows[i].Entries {
			if e.Summary[metric].Median <= 0 {
				t.Errorf("%s has no %s:\n%s", e.Name, metric, output)
			}
		}
	}
	if entries := len(report.Rows[0].Entries); entries != 8 {
		t.Errorf("there are %d entries for four disturbances", entries)
	}
}

func TestARunningPeerIsMeasuredOnTheSameRedis(t *testing.T) {
	t.Parallel()
	redisAddr := redistest.FreeAddr(t)
	_, port := localredis.HostPort(redisAddr)
	relay := redistest.Relay(t, redisAddr)
	report, output, _ := measure[throughput.Report](t, "throughput", "--rounds=2", "--requests=1000", "--rows=plain",
		"--contenders=direct,relay", "--redis-port", port, "--peer", "relay="+relay.Addr)
	peer := report.Rows[0].Entries[1]
	// The relay is part of this process, which only its listening port leads to.
	if len(peer.Samples) != 2 || runtime.GOOS == "linux" && peer.Summary[throughput.CPU].Min <= 0 {
		t.Error(output)
	}
}

func TestAPeerOnAnotherRedisIsNotWrittenTo(t *testing.T) {
	t.Parallel()
	theirs := redistest.Server(t)
	_, port := localredis.HostPort(redistest.FreeAddr(t))
	output, _, err := bench(t, "throughput", "--rounds=1", "--requests=1000", "--rows=plain",
		"--contenders=astray", "--redis-port", port, "--peer", "astray="+theirs.Addr)
	if sets := redistest.Calls(t, theirs, "set"); err == nil || !strings.Contains(output, "another Redis") || sets > 0 {
		t.Errorf("%v, after %d SETs\n%s", err, sets, output)
	}
}

func TestAContenderThatRefusesIdleClientsIsMarked(t *testing.T) {
	t.Parallel()
	report, output, _ := measure[throughput.Report](t, "throughput", "--rounds=1", "--rows=idle", "--contenders=proxy", "--set=proxy.max_clients=100")
	// The connection that saw the proxy ready may still count.
	clients := report.Rows[0].Entries[0].Clients
	marked := clients >= 90 && clients <= 100 && strings.Contains(output, fmt.Sprintf("proxy, with %d clients", clients))
	if measured := runtime.GOOS == "linux"; marked != measured {
		t.Error(output)
	}
}

func TestARedisOnTheFixedPortIsLeftAlone(t *testing.T) {
	t.Parallel()
	server := redistest.Server(t)
	server.Client.Set(t.Context(), "theirs", "kept", 0)
	_, port := localredis.HostPort(server.Addr)
	output, _, err := bench(t, "throughput", "--rows=plain", "--redis-port", port)
	if err == nil || !strings.Contains(output, "--redis-port must be free") || server.Client.Get(t.Context(), "theirs").Val() != "kept" {
		t.Errorf("%v\n%s", err, output)
	}
}

func TestBadFlagsAreNamed(t *testing.T) {
	t.Parallel()
	nobody := redistest.FreeAddr(t)
	for args, want := range map[string]string{
		"failover --faults=flood":                                `no fault is called "flood"; choose from kill`,
		"failover --read-share=1":                                "--read-share must be",
		"failover --rate=100000 --value-size=65536":              "would store more than 1 GiB",
		"failover --duration=1s":                                 "--duration needs --target",
		"failover --faults=kill --target=" + nobody:              "--faults does not apply with --target",
		"failover --target=" + nobody:                            "connection refused",
		"failover --contenders=proxy --faults=stock-failover":    "needs a contender with stock Sentinels",
		"failover --contenders=proxy --set=master.no_such_key=1": "no_such_key",
		"throughput --peer=mine=" + nobody:                       "--peer needs --redis-port",
		"throughput --contenders=direct --rows=reads":            "nothing to measure",
		"throughput --start=mine=true":                           "{listen}",
		"throughput --peer=proxy=" + nobody:                      `already a contender called "proxy"`,
	} {
		if output, _, err := bench(t, strings.Fields(args)...); err == nil || !strings.Contains(output, want) {
			t.Errorf("%s: want an error with %q, got %v:\n%s", args, want, err, output)
		}
	}
}
