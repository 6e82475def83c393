package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/demo"
)

func demoCommand() *cobra.Command {
	var once bool
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Watch a failover on a throw-away local deployment",
		Long: `Demo starts a Redis master, two replicas and three proxies on free loopback ports, runs traffic
and kills the master. It then stays up until Ctrl-C. It needs redis-server on the PATH.`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			binary, err := os.Executable()
			if err != nil {
				return err
			}
			return demo.Run(cmd.Context(), cmd.OutOrStdout(), binary, once)
		},
	}
	cmd.Flags().BoolVar(&once, "once", false, "exit after the failover")
	return cmd
}
