// Package bench measures what a failover costs an application, and how fast the proxy forwards.
// It owns the flags and the output files, and leaves the measuring to its internal packages. Those
// run the proxy as a process, and never call packages proxy or sentinel.
package bench

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/launch"
)

// Command returns the bench command with its subcommands. They start the running executable as
// the proxy, so it must take the flags of sentinel-proxy. version is named in the reports.
func Command(version string) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure what a failover costs, or how fast the proxy is",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
		// go-redis would log every dial that a fault makes fail.
		PersistentPreRun: func(*cobra.Command, []string) { logging.Disable() },
	}
	cmd.AddCommand(failoverCommand(version), throughputCommand(version))
	return cmd
}

// sharedFlags are those of both benchmarks.
type sharedFlags struct {
	contenders, start, set []string
	out                    string
}

func (f *sharedFlags) register(cmd *cobra.Command, contenders []string, placeholders string) {
	flags := cmd.Flags()
	flags.SortFlags = false
	listFlag(cmd, &f.contenders, "contenders", nil, contenders, "which of the built-in contenders take part (default all that are installed)")
	flags.StringArrayVar(&f.start, "start", nil, "start another contender as `name=command`, with "+placeholders+"; may be repeated")
	flags.StringArrayVar(&f.set, "set", nil, "a setting of this proxy as `key=value`, such as master.write_acks=1; may be repeated")
	flags.StringVar(&f.out, "out", "bench-results", "`directory` for the reports")
	_ = cmd.MarkFlagDirname("out")
}

func listFlag(cmd *cobra.Command, into *[]string, name string, defaults, choices []string, usage string) {
	cmd.Flags().StringSliceVar(into, name, defaults, fmt.Sprintf("%s: `names` among %s", usage, strings.Join(choices, ", ")))
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}

// programs returns what the flags say to start. It also sees, before minutes are spent, that the
// reports have a place.
func (f *sharedFlags) programs() (own launch.Own, outside []launch.Outside, err error) {
	for _, text := range f.start {
		program, err := launch.ParseOutside(text)
		if err != nil {
			return own, nil, fmt.Errorf("--start: %w", err)
		}
		outside = append(outside, program)
	}
	own.Settings = f.set
	own.Binary, err = os.Executable()
	if err != nil {
		return own, nil, err
	}
	if err := os.MkdirAll(f.out, 0o750); err != nil {
		return own, nil, fmt.Errorf("--out: %w", err)
	}
	return own, outside, nil
}

// save writes one report, and says where.
func save[R any](cmd *cobra.Command, dir, name string, write func(io.Writer, R) error, report R) error {
	var content bytes.Buffer
	if err := write(&content, report); err != nil {
		return err
	}
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, content.Bytes(), 0o644); err != nil {
		return err
	}
	fmt.Fprintln(cmd.ErrOrStderr(), "Wrote", path)
	return nil
}

func writeJSON[R any](out io.Writer, report R) error { return json.NewEncoder(out).Encode(report) }
