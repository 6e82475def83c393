package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/google/renameio/v2"
	"github.com/spf13/cobra"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/node"
	"github.com/sentinel-proxy/sentinel-proxy/internal/logging"
)

func nodeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "node",
		Short: "Run a Redis server that starts in the right role, and hands over before it stops",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(nodeRunCommand(), nodeReadyCommand(), nodeInstallCommand())
	return cmd
}

func nodeRunCommand() *cobra.Command {
	var options node.Options
	cmd := &cobra.Command{
		Use:   "run [flags] -- redis-server",
		Short: "Start the server in the right role, and switch over at SIGTERM if it is the master",
		Long: `Run asks the voters and the other nodes which role is safe, writes the server's configuration,
and starts the command with that file as its last argument. The configuration is an observer's: it
gives the master's name, every voter, the logins and TLS.`,
		Example: `  sentinel-proxy node run --config node.toml --dir /var/lib/redis \
    --address redis-1:6379 --nodes redis-1:6379,redis-2:6379,redis-3:6379 -- redis-server`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if options.Source.File == "" && len(options.Source.Overrides) == 0 {
				return errors.New("give --config, with the master's name and its voters; see sentinel-proxy node run --help")
			}
			cfg, err := options.Source.Load()
			if err != nil {
				return err
			}
			log, err := logging.Open(cfg.Log)
			if err != nil {
				return err
			}
			defer log.Close()
			options.Command = args
			return node.Run(cmd.Context(), options, log.Logger)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	registerConfigFlag(cmd, &options.Source.File, "an observer's TOML `file`")
	flags.StringArrayVar(&options.Source.Overrides, "set", nil, "a setting of that file as `key=value`; may be repeated")
	flags.StringVar(&options.Address, "address", "", "lasting `host:port` at which the others reach this server")
	flags.StringSliceVar(&options.Nodes, "nodes", nil, "`addresses` of all servers, this one included, with commas")
	flags.StringVar(&options.Dir, "dir", ".", "`directory` of the data")
	flags.StringVar(&options.RedisConfig, "redis-config", "", "`file` with further settings for the server")
	flags.StringArrayVar(&options.ClientPasswordFiles, "client-password-file", nil,
		"`file` with a password of the default user; may be repeated, and only the first must exist")
	flags.StringVar(&options.Bind, "bind", "", "IP `address` to listen on (default all)")
	flags.IntVar(&options.StatusPort, "status-port", node.DefaultStatusPort, "`port` for probes and the other nodes, the same on all")
	flags.DurationVar(&options.Patience, "patience", 5*time.Minute, "how long a node with data waits for absent ones when no master is left")
	flags.DurationVar(&options.HandoverTimeout, "handover-timeout", 20*time.Second, "how long to try for a switchover before a stop")
	return cmd
}

func nodeReadyCommand() *cobra.Command {
	var addr string
	cmd := &cobra.Command{
		Use:   "ready",
		Short: "Succeed if the server is the master or in sync with it, and the voters know that",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := node.Fetch(cmd.Context(), addr)
			if err != nil {
				return err
			}
			if status.Unready != "" {
				return errors.New("not ready: " + status.Unready)
			}
			fmt.Fprintln(cmd.OutOrStdout(), logging.Printable(status.Address), "is ready")
			return nil
		},
	}
	cmd.Flags().StringVar(&addr, "status", net.JoinHostPort("127.0.0.1", strconv.Itoa(node.DefaultStatusPort)), "`address` of the node's status port")
	return cmd
}

func nodeInstallCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "install directory",
		Short: "Copy this program to a volume, from which a container of Redis's own image can run it",
		Args:  cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			self, selfErr := os.Executable()
			program, err := os.ReadFile(self)
			if err := cmp.Or(selfErr, err); err != nil {
				return err
			}
			// The file is replaced by a rename, so a process that is running the old copy is not disturbed.
			return renameio.WriteFile(filepath.Join(args[0], "sentinel-proxy"), program, 0o755, renameio.WithTempDir(args[0]))
		},
	}
}
