package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
)

func statusCommand() *cobra.Command {
	return showing(status.Fetch, &cobra.Command{
		Use:   "status",
		Short: "Show what a running process sees",
		Long: `Status shows the nodes, the voters and recent events, as the live page does.
It exits with status 1 only if the process does not answer.`,
	})
}

func topCommand() *cobra.Command {
	return showing(status.FetchTop, &cobra.Command{
		Use:   "top",
		Short: "Show who makes the load on a running process",
		Long: `Top shows the hottest keys, the busiest clients, the largest replies and the slowest commands of
the last 15 to 30 seconds. The process needs top = true under [admin].`,
	})
}

// document is what the admin endpoint serves.
type document interface{ WriteText(io.Writer) error }

// showing gives a command the flags and the action to fetch a document and print it.
func showing[T document](fetch func(ctx context.Context, addr string) (T, error), cmd *cobra.Command) *cobra.Command {
	var (
		addr, file string
		asJSON     bool
	)
	cmd.Args, cmd.ValidArgsFunction = cobra.NoArgs, cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if addr == "" {
			if addr, err = adminAddrIn(file); err != nil {
				return err
			}
		}
		report, err := fetch(cmd.Context(), addr)
		if err != nil {
			return err
		}
		if !asJSON {
			return report.WriteText(cmd.OutOrStdout())
		}
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		return encoder.Encode(report)
	}
	cmd.Flags().StringVar(&addr, "admin", "", "`address` of the admin endpoint (default 127.0.0.1:9640)")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	registerConfigFlag(cmd, &file, "the process's configuration `file`")
	return cmd
}

func adminAddrIn(file string) (string, error) {
	cfg, err := loadOrDefault(file)
	if err != nil {
		return "", err
	}
	if cfg.Admin.Listen == "" {
		return "", errors.New("the configuration has no admin endpoint; give --admin")
	}
	return remote.Local(cfg.Admin.Listen), nil
}
