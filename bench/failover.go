package bench

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/failover"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/report"
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
)

// timeoutMargin makes clients wait a little longer than the proxy holds a command by default.
const timeoutMargin = 11 * time.Second

var (
	localOnly  = []string{"contenders", "start", "set", "faults", "runs", "down-after", "before", "after", "logs"}
	targetOnly = []string{"duration", "user", "tls", "cacert", "cert", "key", "sentinels", "name"}
)

type failoverFlags struct {
	sharedFlags
	options  failover.Options
	local    failover.Local
	keepLogs bool
	target   failover.Target
	useTLS   bool
	tls      config.ClientTLS
}

func failoverCommand(version string) *cobra.Command {
	f := &failoverFlags{options: failover.Options{Version: version}}
	cmd := &cobra.Command{
		Use:   "failover",
		Short: "Measure what a failover costs an application",
		Long: `Failover starts real deployments on loopback, sends the same load through each contender, causes
faults, and reports outages, errors, and lost, doubled and stale data. It needs redis-server.

With --target it loads a deployment of yours instead, while you cause the fault. It writes only keys
of its own, and removes them. REDISCLI_AUTH gives the password, and SENTINEL_AUTH that of --sentinels.`,
		Example: `  sentinel-proxy bench failover --faults kill --runs 1
  sentinel-proxy bench failover --contenders proxy --faults cut-then-kill --set master.write_acks=1
  sentinel-proxy bench failover --target 127.0.0.1:6400 --duration 2m`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			result, err := f.run(cmd)
			if result == nil || len(result.Scenarios) == 0 {
				return err
			}
			report.Text(cmd.OutOrStdout(), result)
			return errors.Join(err,
				save(cmd, f.out, "failover.json", writeJSON, result),
				save(cmd, f.out, "failover.svg", report.SVG, result),
				save(cmd, f.out, "failover.html", report.HTML, result))
		},
	}
	f.register(cmd)
	return cmd
}

func (f *failoverFlags) register(cmd *cobra.Command) {
	f.sharedFlags.register(cmd, failover.ContenderNames(), "{listen}, {sentinels}, {name} and {down_after_ms}")
	flags := cmd.Flags()
	all, usual := failover.FaultNames()
	listFlag(cmd, &f.local.Faults, "faults", usual, all, "what goes wrong")
	flags.IntVar(&f.local.Runs, "runs", 3, "runs of each fault on each contender")
	flags.DurationVar(&f.local.DownAfter, "down-after", time.Second, "silence after which a node is down, for all contenders")
	flags.DurationVar(&f.local.Before, "before", time.Second, "least length of the load before the fault")
	flags.DurationVar(&f.local.After, "after", time.Second, "length of the load after the recovery")
	flags.BoolVar(&f.keepLogs, "logs", false, "keep the logs of all processes beside the reports")

	flags.IntVar(&f.options.Load.Rate, "rate", 3000, "commands a second, over all clients")
	flags.IntVar(&f.options.Load.Clients, "clients", 6, "clients, each with one connection for writes and two for reads")
	flags.Float64Var(&f.options.Load.ReadShare, "read-share", 0.5, "share of the commands that are reads")
	flags.IntVar(&f.options.Load.ValueSize, "value-size", 64, "`bytes` in each value")
	flags.DurationVar(&f.options.Timeout, "timeout", 0, "how long clients wait for a reply (default --down-after + 11s; 30s with --target)")
	flags.IntVar(&f.options.Retries, "retries", 0, "how often clients send a failed command again, at the risk of doubling it")

	flags.StringVar(&f.target.Addr, "target", "", "measure your own deployment at this `address`, and inject nothing")
	flags.DurationVar(&f.target.Duration, "duration", time.Minute, "how long to load the target")
	flags.StringVar(&f.target.Username, "user", "", "user `name` on the target")
	flags.BoolVar(&f.useTLS, "tls", false, "speak TLS to the target and its Sentinels")
	flags.StringVar(&f.tls.CAFile, "cacert", "", "`file` of authorities to trust; implies --tls")
	flags.StringVar(&f.tls.CertFile, "cert", "", "`file` of a client certificate; implies --tls")
	flags.StringVar(&f.tls.KeyFile, "key", "", "`file` of its key")
	cmd.MarkFlagsRequiredTogether("cert", "key")
	flags.StringSliceVar(&f.target.Sentinels, "sentinels", nil, "`addresses` of the target's Sentinels, whose events are then recorded")
	flags.StringVar(&f.target.Name, "name", "mymaster", "the master's `name` among those Sentinels")
}

func (f *failoverFlags) run(cmd *cobra.Command) (*failover.Report, error) {
	flags := cmd.Flags()
	aimed := flags.Changed("target")
	misplaced, complaint, timeout := targetOnly, "--%s needs --target", f.local.DownAfter+timeoutMargin
	if aimed {
		misplaced, complaint, timeout = localOnly, "--%s does not apply with --target", 30*time.Second
	}
	for _, name := range misplaced {
		if flags.Changed(name) {
			return nil, fmt.Errorf(complaint, name)
		}
	}
	if !flags.Changed("timeout") {
		f.options.Timeout = timeout
	}
	own, outside, err := f.programs()
	if err != nil {
		return nil, err
	}
	if aimed {
		return f.runTarget(cmd)
	}
	f.local.Options, f.local.Own, f.local.Outside, f.local.Contenders = f.options, own, outside, f.contenders
	if f.keepLogs {
		f.local.LogDir = filepath.Join(f.out, "logs")
	}
	return f.local.Run(cmd.Context(), cmd.ErrOrStderr())
}

func (f *failoverFlags) runTarget(cmd *cobra.Command) (_ *failover.Report, err error) {
	t := f.target
	t.Options, t.Password, t.SentinelPassword = f.options, os.Getenv("REDISCLI_AUTH"), os.Getenv("SENTINEL_AUTH")
	if f.useTLS || f.tls != (config.ClientTLS{}) {
		t.TLS, err = tlsconf.NewClient(&f.tls)
		if err != nil {
			return nil, err
		}
	}
	return t.Run(cmd.Context(), cmd.ErrOrStderr())
}
