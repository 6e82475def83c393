// Command sentinel-proxy is a Redis proxy with a built-in Sentinel.
// It owns the flags, subcommands and signals, and may call every other package.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/sentinel-proxy/sentinel-proxy/internal/logging"
)

// version is stamped in by the Makefile.
var version string

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	// After the first signal, a second one ends the process at once.
	context.AfterFunc(ctx, stop)
	if err := execute(ctx, os.Args[1:]); errors.Is(err, errLogged) {
		os.Exit(1)
	} else if err != nil {
		for line := range strings.SplitSeq(err.Error(), "\n") {
			fmt.Fprintln(os.Stderr, "sentinel-proxy:", logging.Printable(line))
		}
		os.Exit(1)
	}
}

func execute(ctx context.Context, args []string) error {
	var source, checked sourceFlags
	root := serveCommand(&source)
	root.Version = buildVersion()
	root.SetVersionTemplate("sentinel-proxy {{.Version}}\n")
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
	})
	root.AddCommand(demoCommand(), statusCommand(), topCommand(), checkCommand(&checked), switchoverCommand(), nodeCommand(),
		benchCommand(), versionCommand())
	if len(args) > 0 && args[0] == "check" {
		// It takes the same command line as a start, so that a service's can be checked as it is.
		check, rest, _ := root.Find(args)
		rest, checked.directives = splitDirectives(check, rest)
		args = append(args[:1:1], rest...)
	} else {
		args, source.directives = splitDirectives(root, args)
	}
	root.SetArgs(args)
	return root.ExecuteContext(ctx)
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			fmt.Fprintln(cmd.OutOrStdout(), "sentinel-proxy", buildVersion())
		},
	}
}

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
