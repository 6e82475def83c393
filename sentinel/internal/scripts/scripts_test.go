package scripts

import (
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// start returns a running Runner and its warnings.
func start(t *testing.T, timing Timing) (*Runner, <-chan string) {
	t.Helper()
	warnings := make(chan string, 1000)
	runner := New(func(level slog.Level, event, payload string) {
		if level == slog.LevelWarn {
			warnings <- event + " " + payload
		}
	})
	runner.SetTiming(timing)
	done := make(chan struct{})
	go func() {
		defer close(done)
		runner.Run(t.Context())
	}()
	t.Cleanup(func() { <-done })
	return runner, warnings
}

func TestExitCodesDecideTheRetries(t *testing.T) {
	for exit, wantRuns := range map[int]int{0: 1, 1: maxRuns, 2: 1} {
		runner, warnings := start(t, Timing{MaxRuntime: time.Minute, RetryDelay: time.Microsecond})
		out := filepath.Join(t.TempDir(), "out")
		const text = "$(id) `id`; 'a b'"
		runner.Schedule("/bin/sh", "-c", `echo "$1" >> "$0"; exit `+strconv.Itoa(exit), out, text)
		redistest.WaitFor(t, "the job's end", func() bool { return len(runner.Pending()) == 0 })
		if got, _ := os.ReadFile(out); string(got) != strings.Repeat(text+"\n", wantRuns) {
			t.Errorf("exit %d: the script wrote %q", exit, got)
		}
		if exit == 0 {
			continue
		}
		if got, want := <-warnings, "-script-error /bin/sh 0 "+strconv.Itoa(exit); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestAMissingScriptIsReported(t *testing.T) {
	runner, warnings := start(t, Timing{MaxRuntime: time.Minute})
	runner.Schedule("true")
	if got := <-warnings; got != "-script-error true 0 2" {
		t.Errorf("got %q", got)
	}
}

func TestASlowScriptIsKilledAndRescheduled(t *testing.T) {
	runner, warnings := start(t, Timing{MaxRuntime: 10 * time.Millisecond, RetryDelay: time.Hour})
	runner.Schedule("/bin/sleep", "600")
	if got := <-warnings; !strings.HasPrefix(got, "-script-timeout /bin/sleep ") {
		t.Errorf("got %q", got)
	}
	redistest.WaitFor(t, "the retry to be scheduled", func() bool {
		job := runner.Pending()[0]
		return !job.Running && job.Runs == 1 && time.Until(job.Start) > time.Minute
	})
}

func TestTheQueueIsBounded(t *testing.T) {
	runner := New(nil)
	for i := range maxQueued + 20 {
		runner.Schedule("script", strconv.Itoa(i))
		runner.claim()
	}
	jobs := runner.Pending()
	last, waiting := jobs[maxRunning-1], jobs[maxRunning]
	if len(jobs) != maxQueued || !last.Running || waiting.Running || waiting.Argv[1] != strconv.Itoa(maxRunning+20) {
		t.Errorf("%d jobs; the last running is %+v, the first waiting %+v", len(jobs), last, waiting)
	}
}
