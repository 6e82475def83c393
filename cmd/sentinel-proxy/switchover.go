package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	redislog "github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/logging"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
)

func switchoverCommand() *cobra.Command {
	var (
		request remote.Switchover
		file    string
	)
	cmd := &cobra.Command{
		Use:   "switchover [name]",
		Short: "Hand the master's role to a replica without losing a write",
		Long: `Switchover asks a running voter to pause writes, let a replica catch up and promote it.
The name may be left out if there is one master. The Sentinel port's password and TLS settings come
from --config. REDISCLI_AUTH gives the password if the file has none, or with --sentinel.`,
		Example: `  sentinel-proxy switchover
  sentinel-proxy switchover orders --to 127.0.0.1:6380 --config proxy.toml`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				request.Name = args[0]
			}
			if err := aimAtSentinel(&request, file); err != nil {
				return err
			}
			// The library would print its own copy of each error.
			redislog.Disable()
			outcome, err := request.Run(cmd.Context())
			if remote.Refused(err, "NOAUTH", "WRONGPASS") {
				return fmt.Errorf("%w\ngive the voter's file with --config, or its password in REDISCLI_AUTH", err)
			}
			if err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), logging.Printable(
				fmt.Sprintf("%s: the master is now %s (was %s)", outcome.Name, outcome.To, outcome.From)))
			return nil
		},
	}
	cmd.Flags().StringVar(&request.To, "to", "", "`address` of the replica to promote (default the best one)")
	cmd.Flags().StringVar(&request.Sentinel, "sentinel", "", "`address` of a voter's Sentinel port (default 127.0.0.1:26400)")
	cmd.Flags().DurationVar(&request.Timeout, "timeout", time.Minute, "how long to wait for the new master")
	registerConfigFlag(cmd, &file, "the voter's configuration `file`")
	return cmd
}

// aimAtSentinel fills in how to reach the process that runs on file.
func aimAtSentinel(request *remote.Switchover, file string) error {
	cfg, err := loadOrDefault(file)
	if err != nil {
		return err
	}
	own := cfg.Sentinel
	// The state file may be out of this user's sight. If it holds the password, the port will say so.
	if saved, err := sentinelconf.Load(own.StateFile); err == nil && file != "" {
		own.Password = cmp.Or(own.Password, config.Secret(saved.Server.RequirePass))
	}
	fromShell := config.Secret(os.Getenv("REDISCLI_AUTH"))
	request.Dialer.Password = cmp.Or(fromShell, own.Password)
	addrs := slices.Concat(own.Listen, own.TLSListen)
	plain := own.TLS == nil || len(own.Listen) > 0 && len(own.TLSListen) > 0
	if request.Sentinel == "" {
		if len(addrs) == 0 {
			return errors.New("the configuration has no Sentinel port; give --sentinel")
		}
		request.Sentinel = remote.Local(addrs[0])
		// The file knows its own voter best; the variable is often set for Redis.
		request.Dialer.Password = cmp.Or(own.Password, fromShell)
		if plain {
			return nil
		}
	}
	request.Dialer.TLS, err = tlsconf.NewClient(cfg.RedisTLS)
	return err
}
