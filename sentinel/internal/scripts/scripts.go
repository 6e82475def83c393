// Package scripts runs notification and client reconfiguration scripts as a stock Sentinel does.
// It owns their queue and their processes, and knows nothing of the Sentinel.
package scripts

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

// The timings of a stock Sentinel.
const (
	DefaultMaxRuntime = time.Minute
	DefaultRetryDelay = 30 * time.Second
)

const (
	maxRunning = 16
	maxQueued  = 256
	maxRuns    = 10
	// stopGrace is how long a running script may go on once the Runner is told to stop.
	stopGrace = 3 * time.Second

	exitRetry       = 1
	exitCannotStart = 2
)

// Emit reports an event. It is called from the Runner's goroutines, with no lock held.
type Emit func(level slog.Level, event, payload string)

// Timing is what SENTINEL DEBUG can change.
type Timing struct {
	// MaxRuntime is when a script is killed.
	MaxRuntime time.Duration
	// RetryDelay is the wait before the second run. It doubles for each further one.
	RetryDelay time.Duration
}

// Job is one call of a script.
type Job struct {
	Argv []string
	// Running is true from Start until the script has ended.
	Running bool
	PID     int
	// Start is when the current run began, or else the earliest time of the next.
	Start time.Time
	Runs  int
}

// Runner is a bounded queue of jobs. Its methods are safe for concurrent use.
type Runner struct {
	emit Emit
	wake chan struct{}

	mu      sync.Mutex
	timing  Timing
	jobs    []*Job
	dropped int
}

// New returns a Runner that starts nothing until Run.
func New(emit Emit) *Runner {
	return &Runner{
		emit:   emit,
		wake:   make(chan struct{}, 1),
		timing: Timing{MaxRuntime: DefaultMaxRuntime, RetryDelay: DefaultRetryDelay},
	}
}

// Timing returns the timings in force.
func (r *Runner) Timing() Timing {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.timing
}

// SetTiming applies to the runs that start from now on.
func (r *Runner) SetTiming(timing Timing) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.timing = timing
}

// Schedule queues a call and never blocks. No shell sees the arguments.
// When the queue is full, the oldest job that is not running is dropped.
func (r *Runner) Schedule(path string, args ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.jobs = append(r.jobs, &Job{Argv: append([]string{path}, args...)})
	if len(r.jobs) > maxQueued {
		oldest := slices.IndexFunc(r.jobs, func(job *Job) bool { return !job.Running })
		r.jobs = slices.Delete(r.jobs, oldest, oldest+1)
		r.dropped++
	}
	wait.Wake(r.wake)
}

// Pending returns the jobs that run or wait, oldest first.
func (r *Runner) Pending() []Job {
	r.mu.Lock()
	defer r.mu.Unlock()
	jobs := make([]Job, len(r.jobs))
	for i, job := range r.jobs {
		jobs[i] = *job
	}
	return jobs
}

// Run starts jobs in order until ctx ends, and returns when no script is left running.
func (r *Runner) Run(ctx context.Context) {
	var watchers sync.WaitGroup
	defer watchers.Wait()
	for ctx.Err() == nil {
		job, retry := r.claim()
		if job != nil {
			if cmd := r.start(job); cmd != nil {
				watchers.Go(func() { r.watch(ctx, job, cmd) })
			}
			continue
		}
		r.reportDropped()
		select {
		case <-ctx.Done():
		case <-r.wake:
		case <-retry:
		}
	}
}

// claim marks the first job that is due as running. With none, it says when one will be due.
func (r *Runner) claim() (job *Job, retry <-chan time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	running := 0
	var soonest *Job
	now := time.Now()
	for _, job := range r.jobs {
		if job.Running {
			running++
		} else if soonest == nil || soonest.Start.After(now) && job.Start.Before(soonest.Start) {
			soonest = job
		}
	}
	switch {
	case soonest == nil || running >= maxRunning:
		return nil, nil
	case soonest.Start.After(now):
		return nil, time.After(soonest.Start.Sub(now))
	}
	soonest.Running, soonest.Start = true, now
	soonest.Runs++
	return soonest, nil
}

func (r *Runner) reportDropped() {
	r.mu.Lock()
	dropped := r.dropped
	r.dropped = 0
	r.mu.Unlock()
	if dropped > 0 {
		r.emit(slog.LevelWarn, "-script-dropped", strconv.Itoa(dropped))
	}
}

func (r *Runner) start(job *Job) *exec.Cmd {
	// Not exec.Command, which would look for a bare file name in PATH.
	cmd := &exec.Cmd{Path: job.Argv[0], Stdout: os.Stdout, Stderr: os.Stderr}
	for _, arg := range job.Argv {
		cmd.Args = append(cmd.Args, strings.ReplaceAll(arg, "\x00", " "))
	}
	if err := cmd.Start(); err != nil {
		r.finish(job, 0, exitCannotStart)
		return nil
	}
	r.mu.Lock()
	job.PID = cmd.Process.Pid
	r.mu.Unlock()
	r.emit(slog.LevelDebug, "+script-child", strconv.Itoa(cmd.Process.Pid))
	return cmd
}

func (r *Runner) watch(ctx context.Context, job *Job, cmd *exec.Cmd) {
	// Killing fails only if the script has ended meanwhile.
	kill := func() { _ = cmd.Process.Kill() }
	overdue := time.AfterFunc(r.Timing().MaxRuntime, func() {
		r.emit(slog.LevelWarn, "-script-timeout", fmt.Sprintf("%s %d", cmd.Path, cmd.Process.Pid))
		kill()
	})
	defer overdue.Stop()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(stopGrace, kill) })()

	if err := cmd.Wait(); cmd.ProcessState == nil && err != nil {
		r.finish(job, 0, exitCannotStart)
		return
	}
	signal, exit := 0, cmd.ProcessState.ExitCode()
	if status, ok := cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		signal, exit = int(status.Signal()), 0
	}
	r.emit(slog.LevelDebug, "-script-child", fmt.Sprintf("%d %d %d", cmd.Process.Pid, exit, signal))
	r.finish(job, signal, exit)
}

func (r *Runner) finish(job *Job, signal, exit int) {
	r.mu.Lock()
	again := (signal != 0 || exit == exitRetry) && job.Runs < maxRuns
	if again {
		job.Running, job.PID = false, 0
		job.Start = time.Now().Add(r.timing.RetryDelay << (job.Runs - 1))
	} else {
		r.jobs = slices.DeleteFunc(r.jobs, func(other *Job) bool { return other == job })
	}
	r.mu.Unlock()
	wait.Wake(r.wake)
	if !again && (signal != 0 || exit != 0) {
		r.emit(slog.LevelWarn, "-script-error", fmt.Sprintf("%s %d %d", job.Argv[0], signal, exit))
	}
}
