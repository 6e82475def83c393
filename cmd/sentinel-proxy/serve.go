package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/app"
	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/daemon"
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/logging"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

func serveCommand(flags *sourceFlags) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sentinel-proxy [file]",
		Short: "A Redis proxy with a built-in Sentinel",
		Long: `sentinel-proxy gives applications one address for a replicated Redis. It sends writes to the
master, spreads reads over the replicas, and fails over as a Sentinel, alone or in a quorum.`,
		Example: `  sentinel-proxy --master 127.0.0.1:6379
  sentinel-proxy --sentinels 127.0.0.1:26379 --name orders
  sentinel-proxy --config proxy.toml
  sentinel-proxy sentinel.conf --listen orders=:6400`,
		Args:                       cobra.MaximumNArgs(1),
		SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			source, err := flags.source(cmd, args)
			if err != nil {
				return err
			}
			cfg, err := source.Load()
			if errors.Is(err, fs.ErrNotExist) && len(args) == 1 {
				if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
					return fmt.Errorf("%q is neither a file nor a command; did you mean %q?", args[0], similar[0])
				}
			}
			if err != nil {
				return err
			}
			if cfg.Stock != nil {
				return daemon.ReportFailure(serveAsStock(cmd.Context(), source, cfg))
			}
			return serve(cmd.Context(), source, cfg, new(sentinelconf.File))
		},
	}
	flags.register(cmd)
	return cmd
}

// serveAsStock first does what a sentinel.conf asks of the process itself.
func serveAsStock(ctx context.Context, source config.Source, cfg config.Config) error {
	stock, err := sentinelconf.Load(cfg.Sentinel.StateFile, cfg.Stock.Directives...)
	if err != nil {
		return err
	}
	supervised := stock.Server.Supervised != "no" && daemon.Supervised()
	if stock.Server.Daemonize && !supervised && !daemon.Detached() {
		return daemon.Detach()
	}
	if err := os.Chdir(stock.Server.Dir); err != nil {
		return err
	}
	source.File, source.Directives = stock.Path, cfg.Stock.Directives
	return serve(ctx, source, cfg, stock)
}

// serve runs until ctx ends. stock is empty unless the process runs on a sentinel.conf.
func serve(ctx context.Context, source config.Source, cfg config.Config, stock *sentinelconf.File) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	// Whoever reads the log may go away. That must not end the process.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)

	log, err := logging.Open(cfg.Log)
	if err != nil {
		return err
	}
	defer log.Close()
	for _, warning := range stock.Warnings {
		log.Warn(warning)
	}
	process, err := app.New(source, cfg, log, buildVersion())
	if err != nil {
		if cfg.Log.File != "" {
			log.Error("cannot start", "error", err)
		}
		// As with redis-sentinel, the file that the configuration names is the only one to get it.
		if cfg.Stock != nil && cfg.Log.File != "" && isRegularFile(os.Stderr) {
			return errLogged
		}
		return err
	}
	if stock.Server.PidFile != "" {
		defer daemon.WritePIDFile(stock.Server.PidFile, log.Logger)()
	}
	daemon.Ready()

	rotations := time.NewTicker(app.RotationInterval)
	defer rotations.Stop()
	done := make(chan error)
	go func() { done <- process.Run(ctx) }()
	for {
		select {
		case err := <-done:
			return err
		case <-hangups:
			process.Reload(source)
		case <-rotations.C:
			if ctx.Err() == nil {
				process.TakeUpRotatedFiles(source)
			}
		}
	}
}

// errLogged ends the process with a failure that the log has already explained.
var errLogged = errors.New("cannot start: see the log")

func isRegularFile(file *os.File) bool {
	info, err := file.Stat()
	return err == nil && info.Mode().IsRegular()
}
