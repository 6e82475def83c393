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
	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/upgrade"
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
			predecessor, err := upgrade.FindPredecessor()
			if err != nil {
				return err
			}
			s := &service{launcher: upgrade.NewLauncher(), predecessor: predecessor, stock: new(sentinelconf.File)}
			return predecessor.ReportFailure(s.start(cmd, flags, args))
		},
	}
	flags.register(cmd)
	return cmd
}

// service is the process from its command line to its exit.
type service struct {
	source   config.Source
	launcher upgrade.Launcher
	// predecessor is nil unless the process takes over from another.
	predecessor *upgrade.Predecessor
	// stock is empty unless the process runs on a sentinel.conf.
	stock *sentinelconf.File
}

func (s *service) start(cmd *cobra.Command, flags *sourceFlags, args []string) (err error) {
	s.source, err = flags.source(cmd, args)
	if err != nil {
		return err
	}
	cfg, err := s.source.Load()
	if errors.Is(err, fs.ErrNotExist) && len(args) == 1 {
		if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
			return fmt.Errorf("%q is neither a file nor a command; did you mean %q?", args[0], similar[0])
		}
	}
	if err != nil {
		return err
	}
	if cfg.Stock != nil {
		return daemon.ReportFailure(s.serveAsStock(cmd.Context(), cfg))
	}
	return s.serve(cmd.Context(), cfg)
}

// serveAsStock first does what a sentinel.conf asks of the process itself.
func (s *service) serveAsStock(ctx context.Context, cfg config.Config) (err error) {
	s.stock, err = sentinelconf.Load(cfg.Sentinel.StateFile, cfg.Stock.Directives...)
	if err != nil {
		return err
	}
	supervised := s.stock.Server.Supervised != "no" && daemon.Supervised()
	if s.stock.Server.Daemonize && !supervised && !daemon.Detached() && s.predecessor == nil {
		return daemon.Detach()
	}
	if err := os.Chdir(s.stock.Server.Dir); err != nil {
		return err
	}
	s.source.File, s.source.Directives = s.stock.Path, cfg.Stock.Directives
	return s.serve(ctx, cfg)
}

// signals are those that a running process acts on, other than the ones that end its context.
type signals struct{ reload, upgrade chan os.Signal }

func catchSignals() signals {
	caught := signals{make(chan os.Signal, 1), make(chan os.Signal, 1)}
	signal.Notify(caught.reload, syscall.SIGHUP)
	signal.Notify(caught.upgrade, syscall.SIGUSR2)
	// Whoever reads the log may go away. That must not end the process.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	return caught
}

// serve runs until ctx ends, or another process has taken over.
func (s *service) serve(ctx context.Context, cfg config.Config) error {
	caught := catchSignals()
	log, err := logging.Open(cfg.Log)
	if err != nil {
		return err
	}
	defer log.Close()
	for _, warning := range s.stock.Warnings {
		log.Warn(warning)
	}
	process, err := app.New(s.source, cfg, s.predecessor, log, buildVersion())
	if err != nil {
		if cfg.Log.File != "" {
			log.Error("cannot start", "error", err)
		}
		// As with redis-sentinel, the file that the configuration names is the only one to get it.
		if cfg.Stock != nil && cfg.Log.File != "" && isRegularFile(os.Stderr) && s.predecessor == nil {
			return errLogged
		}
		return err
	}
	defer daemon.RemovePIDFile(s.stock.Server.PidFile)
	if s.predecessor == nil {
		// Otherwise the predecessor does both, once it is sure of this process.
		daemon.WritePIDFile(s.stock.Server.PidFile, os.Getpid(), log.Logger)
		daemon.Ready()
	}
	if err := process.Start(ctx); err != nil {
		return errors.Join(err, process.Stop())
	}
	if successor := s.attend(ctx, process, caught); successor != 0 {
		daemon.WritePIDFile(s.stock.Server.PidFile, successor, log.Logger)
		daemon.NameSuccessor(successor)
		if ctx.Err() != nil {
			// This process was told to stop during the upgrade, too late to undo it. The sender meant the
			// service, and could not know of the successor yet.
			_ = syscall.Kill(successor, syscall.SIGTERM)
		}
	}
	return process.Stop()
}

// attend acts on signals until the process is to stop. It returns the ID of one that has taken over, or zero.
func (s *service) attend(ctx context.Context, process *app.Process, caught signals) (successor int) {
	rotations := time.NewTicker(app.RotationInterval)
	defer rotations.Stop()
	for successor == 0 {
		upgrades := caught.upgrade
		if process.PredecessorGone() != nil {
			// The next upgrade waits for the last to end.
			upgrades = nil
		}
		select {
		case <-ctx.Done():
			process.Linger()
			return 0
		case <-process.Ended():
			return 0
		case <-caught.reload:
			process.Reload(s.source)
		case <-rotations.C:
			process.TakeUpRotatedFiles(s.source)
		case <-process.PredecessorGone():
			process.ForgetPredecessor()
		case <-upgrades:
			successor = process.Upgrade(ctx, s.launcher)
		}
	}
	return successor
}

// errLogged ends the process with a failure that the log has already explained.
var errLogged = errors.New("cannot start: see the log")

func isRegularFile(file *os.File) bool {
	info, err := file.Stat()
	return err == nil && info.Mode().IsRegular()
}
