package failover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/launch"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/load"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/stats"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/logging"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

// trial is one fault on one contender, and the place for its runs.
type trial struct {
	fault     fault
	contender contender
	result    *Result
}

// Run puts each contender through each fault, on a fresh deployment every time. If it is cut short
// it returns the runs so far with the error.
func (b Local) Run(ctx context.Context, progress io.Writer) (*Report, error) {
	report, trials, err := b.plan(ctx, progress)
	if err != nil {
		return nil, err
	}
	defer report.summarize()
	for i := range b.Runs * len(trials) {
		t, round := trials[i%len(trials)], i/len(trials)+1
		fmt.Fprintf(progress, "[%d/%d] %s, %s: ", i+1, b.Runs*len(trials), t.fault, logging.Printable(t.contender.name))
		run, err := b.runOnce(ctx, t, fmt.Sprintf("%s-%d-%d", t.fault, i%len(trials)+1, round))
		if err != nil {
			fmt.Fprintln(progress, "stopped")
			return report, cmp.Or(context.Cause(ctx), fmt.Errorf("%s, %s: %w", t.fault, t.contender, err))
		}
		fmt.Fprintln(progress, run.brief())
		t.result.Runs = append(t.result.Runs, run)
	}
	return report, nil
}

func (b Local) plan(ctx context.Context, progress io.Writer) (*Report, []trial, error) {
	contenders, contendersErr := b.contenders(progress)
	chosen, faultsErr := launch.Pick("fault", faults, b.Faults)
	if err := errors.Join(b.validate(), contendersErr, faultsErr, launch.Need("redis-server")); err != nil {
		return nil, nil, err
	}
	report := b.newReport(launch.Describe(ctx, b.Version, "redis-server", "haproxy"))
	report.DownAfter, report.Settings = stats.Millis(b.DownAfter), b.Own.ShownSettings()
	var trials []trial
	for _, f := range chosen {
		scenario := &Scenario{Fault: f.name, About: f.about}
		for _, c := range contenders {
			if c.stock || !f.needsStock {
				result := &Result{Contender: c.name, About: c.about, Own: c.own}
				scenario.Results, trials = append(scenario.Results, result), append(trials, trial{f, c, result})
			}
		}
		report.Scenarios = append(report.Scenarios, scenario)
	}
	if len(trials) == 0 {
		return nil, nil, errors.New("that fault needs a contender with stock Sentinels, such as proxy+stock")
	}
	return report, trials, nil
}

func (b Local) runOnce(ctx context.Context, t trial, label string) (run Run, err error) {
	group, err := localredis.NewGroup()
	if err != nil {
		return Run{}, err
	}
	defer func() {
		if b.LogDir != "" {
			run.Logs = filepath.Join(b.LogDir, label)
			err = errors.Join(err, saveLogs(group, run.Logs))
		}
		err = errors.Join(err, group.Close())
	}()
	d := &deployment{Local: b, group: group}
	setup, cancel := context.WithTimeout(ctx, setupTimeout)
	defer cancel()
	if err := d.start(setup, t); err != nil {
		return Run{}, err
	}
	traffic := load.New(b.Load, d.connect)
	defer traffic.Close()
	if err := localredis.Poll(setup, func() error { return traffic.Prepare(setup, b.longestRun()+keyLife) }); err != nil {
		return Run{}, fmt.Errorf("store the first keys: %w", err)
	}
	if err := localredis.WaitInSync(setup, d.master, d.replicas...); err != nil {
		return Run{}, err
	}
	events, err := openJournal(setup, remote.Dialer{}, d.sentinels(), masterName)
	if err != nil {
		return Run{}, err
	}
	defer events.close()
	run, err = d.observe(ctx, t.fault, &recording{traffic: traffic, events: events})
	if err != nil {
		return Run{}, err
	}
	return run, d.countReplays(ctx, run.Figures)
}

func (d *deployment) start(ctx context.Context, t trial) error {
	if err := d.startNodes(ctx, t.fault.relayed); err != nil {
		return err
	}
	if t.contender.stock {
		if err := d.startStock(ctx); err != nil {
			return err
		}
	}
	if err := t.contender.start(d, ctx); err != nil {
		return err
	}
	return d.awaitHealth(ctx)
}

func (d *deployment) observe(ctx context.Context, f fault, r *recording) (Run, error) {
	r.traffic.Start()
	if err := d.disturb(ctx, f, r); err != nil {
		return Run{}, err
	}
	if err := d.awaitRecovery(ctx, f, r); err != nil {
		r.trouble = err.Error()
	}
	r.during.To = r.traffic.Now()
	if f.heal != nil {
		r.events.note("", EventHealed, "")
		if err := f.heal(d, ctx); err != nil {
			return Run{}, err
		}
	}
	if err := wait.Sleep(ctx, d.After); err != nil {
		return Run{}, err
	}
	r.stop()
	if r.events.announced() == "" && !f.keepsMaster {
		return r.measure(), nil // no node can be audited
	}
	master, err := d.node(cmp.Or(r.events.announced(), d.masterAddr))
	if err != nil {
		return Run{}, err
	}
	r.verdict, err = r.traffic.Audit(ctx, master.Client)
	if err != nil {
		return Run{}, err
	}
	return r.measure(), nil
}

func (d *deployment) disturb(ctx context.Context, f fault, r *recording) error {
	// The fault must not always fall at the same point between two of a Sentinel's pings.
	if err := wait.Sleep(ctx, d.Before+rand.N(min(d.DownAfter, time.Second))); err != nil {
		return err
	}
	r.during.From = r.traffic.Now()
	if f.prepare != nil {
		r.events.note("", EventCut, "")
		if err := errors.Join(f.prepare(d, ctx), wait.Sleep(ctx, cutLength)); err != nil {
			return err
		}
	}
	r.faultAt = r.traffic.Now()
	return f.inject(d, ctx)
}

// awaitRecovery waits until all writes go to the announced master and no connection is behind.
// Acknowledgements alone prove nothing, since a deposed master gives them too.
func (d *deployment) awaitRecovery(ctx context.Context, f fault, r *recording) error {
	ctx, cancel := context.WithTimeout(ctx, d.DownAfter+patience)
	defer cancel()
	if f.keepsMaster {
		if err := wait.Sleep(ctx, d.DownAfter); err != nil {
			return err
		}
	}
	var (
		master  string
		reaches func(context.Context) error
		reason  error
	)
	check := func() error {
		announced := r.events.announced()
		if announced == "" && !f.keepsMaster {
			return errors.New("no new master was announced")
		}
		announced = cmp.Or(announced, d.masterAddr)
		if announced != master {
			node, err := d.node(announced)
			if err != nil {
				return err
			}
			master, reaches = announced, r.traffic.Reaches(node.Client)
		}
		if err := reaches(ctx); err != nil || r.traffic.OnSchedule() {
			return err
		}
		return errors.New("the clients did not catch up")
	}
	_ = localredis.Poll(ctx, func() error {
		reason = check()
		return reason
	})
	return reason
}

func saveLogs(group *localredis.Group, dir string) error {
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return err
	}
	for _, process := range group.Processes() {
		if err := os.WriteFile(filepath.Join(dir, process.Name+".log"), []byte(process.Log()), 0o600); err != nil {
			return err
		}
	}
	return nil
}
