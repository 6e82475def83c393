package failover

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/launch"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/load"
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

const (
	// replicaGrace lets writes reach the replicas, from which the target may serve any read.
	replicaGrace  = time.Second
	watchInterval = 100 * time.Millisecond
)

// Run loads the target until Duration is over or ctx ends, and then removes its keys. The user
// causes the fault, which is taken to be where the longest outage begins.
func (t Target) Run(ctx context.Context, progress io.Writer) (report *Report, err error) {
	if _, _, err := net.SplitHostPort(t.Addr); err != nil {
		return nil, errors.New("--target must be host:port")
	}
	if t.Duration <= 0 {
		return nil, errors.New("--duration must be positive")
	}
	if t.Username != "" && t.Password == "" {
		// go-redis would not log in at all, and the load would run as the default user.
		return nil, errors.New("--user needs a password in REDISCLI_AUTH")
	}
	if err := t.validate(t.Duration); err != nil {
		return nil, err
	}
	events, err := openJournal(ctx, remote.Dialer{TLS: t.TLS, Password: config.Secret(t.SentinelPassword)}, t.Sentinels, t.Name)
	if err != nil {
		return nil, withPasswordHint(err, "SENTINEL_AUTH")
	}
	defer events.close()
	client := t.connect(0)
	defer client.Close()
	if err := client.Ping(ctx).Err(); err != nil {
		return nil, withPasswordHint(fmt.Errorf("%s: %w", t.Addr, err), "REDISCLI_AUTH")
	}
	traffic := load.New(t.Load, t.connect)
	defer traffic.Close()
	if err := traffic.Prepare(ctx, t.Duration+keyLife); err != nil {
		_ = traffic.RemoveKeys(context.WithoutCancel(ctx), client) // there may be none, and they expire
		return nil, fmt.Errorf("store the first keys on %s: %w", t.Addr, err)
	}
	defer func() {
		if removeErr := persist(ctx, func(ctx context.Context) error { return traffic.RemoveKeys(ctx, client) }); removeErr != nil {
			err = errors.Join(err, fmt.Errorf("the keys %s* are left to expire: %w", traffic.Prefix, removeErr))
		}
	}()
	if err := wait.Sleep(ctx, replicaGrace); err != nil {
		return nil, err
	}
	run := t.observe(ctx, &recording{traffic: traffic, events: events}, client, progress)
	report = t.newReport(launch.Describe(context.WithoutCancel(ctx), t.Version))
	report.Scenarios = []*Scenario{{
		Fault: "observed", About: "The longest outage that was observed",
		Results: []*Result{{Contender: t.Addr, About: "the deployment given as the target", Runs: []Run{run}}},
	}}
	report.summarize()
	return report, nil
}

func withPasswordHint(err error, variable string) error {
	if text := err.Error(); strings.Contains(text, "NOAUTH") || strings.Contains(text, "WRONGPASS") {
		return fmt.Errorf("%w\nthe password is taken from %s", err, variable)
	}
	return err
}

func (t Target) connect(int) *redis.Client {
	options := t.clientOptions(t.Addr)
	options.Username, options.Password, options.TLSConfig = t.Username, t.Password, t.TLS.Config(t.Addr)
	return redis.NewClient(options)
}

func (t Target) observe(ctx context.Context, r *recording, client *redis.Client, progress io.Writer) Run {
	fmt.Fprintf(progress, "Loading %s for %v, on keys that begin with %s\nCause the fault when you like. Ctrl-C ends the run early.\n",
		t.Addr, t.Duration, r.traffic.Prefix)
	r.traffic.Start()
	served := true
	for r.traffic.Now() < t.Duration && wait.Sleep(ctx, watchInterval) == nil {
		if served != r.traffic.OnSchedule() {
			state := "commands wait or fail"
			served = !served
			if served {
				state = "all commands are served again"
			}
			fmt.Fprintf(progress, "%6.1fs  %s\n", r.traffic.Now().Seconds(), state)
		}
	}
	r.stop()
	if !served {
		r.trouble = "commands still waited or failed at the end"
	}
	fmt.Fprintln(progress, "Checking the writes and removing the keys.")
	time.Sleep(replicaGrace)
	if err := persist(ctx, func(ctx context.Context) (err error) {
		r.verdict, err = r.traffic.Audit(ctx, client)
		return err
	}); err != nil {
		r.trouble = "the writes could not be checked: " + err.Error()
	}
	for _, role := range []load.Role{load.Write, load.Read, load.ReadBack} {
		if outage := r.traffic.Outage(role, 0); outage.Length() > r.during.Length() {
			r.during, r.faultAt = outage, outage.From
		}
	}
	return r.measure()
}

// persist tries a last step again for a while, even after Ctrl-C.
func persist(ctx context.Context, step func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	return localredis.Poll(ctx, func() error { return step(ctx) })
}
