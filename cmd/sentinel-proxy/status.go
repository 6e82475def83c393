package main

import (
	"encoding/json"
	"errors"

	"github.com/spf13/cobra"

	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
)

func statusCommand() *cobra.Command {
	var (
		addr, file string
		asJSON     bool
	)
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show what a running process sees",
		Long: `Status shows the nodes, the voters and recent events, as the live page does.
It exits with status 1 only if the process does not answer.`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if addr == "" {
				cfg, err := loadOrDefault(file)
				if err != nil {
					return err
				}
				if cfg.Admin.Listen == "" {
					return errors.New("the configuration has no admin endpoint; give --admin")
				}
				addr = remote.Local(cfg.Admin.Listen)
			}
			report, err := status.Fetch(cmd.Context(), addr)
			if err != nil {
				return err
			}
			if !asJSON {
				return report.WriteText(cmd.OutOrStdout())
			}
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetIndent("", "  ")
			return encoder.Encode(report)
		},
	}
	cmd.Flags().StringVar(&addr, "admin", "", "`address` of the admin endpoint (default 127.0.0.1:9640)")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	registerConfigFlag(cmd, &file, "the process's configuration `file`")
	return cmd
}
