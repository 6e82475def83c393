package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/check"
	"github.com/sentinel-proxy/sentinel-proxy/internal/logging"
)

func checkCommand(flags *sourceFlags) *cobra.Command {
	var offline bool
	cmd := &cobra.Command{
		Use:   "check [file]",
		Short: "Check a configuration and the deployment that it names",
		Long: `Check validates the configuration, then examines the running nodes and voters without joining
them or changing anything. It exits with status 1 if it finds a problem; warnings do not count.`,
		Example: `  sentinel-proxy check --config proxy.toml
  sentinel-proxy check --offline sentinel.conf
  sentinel-proxy check --master 127.0.0.1:6379`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			source, err := flags.source(cmd, args)
			if err != nil {
				return err
			}
			cfg, err := source.Load()
			if err != nil {
				return err
			}
			return printFindings(cmd.OutOrStdout(), check.Run(cmd.Context(), cfg, !offline))
		},
	}
	cmd.Flags().BoolVar(&offline, "offline", false, "check only the configuration and its files")
	flags.register(cmd)
	return cmd
}

func printFindings(out io.Writer, findings []check.Finding) error {
	fmt.Fprintf(out, "%-8s the configuration is valid\n", check.OK)
	master, problems := "", 0
	for _, f := range findings {
		if f.Master != master {
			master = f.Master
			fmt.Fprintf(out, "\n%s\n", logging.Printable(master))
		}
		fmt.Fprintf(out, "%-8s %s\n", f.Severity, logging.Printable(f.What))
		if f.Fix != "" {
			fmt.Fprintf(out, "%-8s fix: %s\n", "", f.Fix)
		}
		if f.Severity == check.Problem {
			problems++
		}
	}
	if problems > 0 {
		return fmt.Errorf("problems found: %d", problems)
	}
	return nil
}
