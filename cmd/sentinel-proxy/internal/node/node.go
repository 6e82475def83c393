// Package node runs one Redis server as a member of a group that voters watch. It chooses the role to
// start in, says when the server is in sync, keeps its passwords and certificate current, and hands the
// master's role over before a stop. It owns that server's process and configuration, and is only a
// client of the voters.
package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os/exec"
	"slices"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
)

// Options says what to run, and in which group.
type Options struct {
	// Source is an observer's configuration: the master's name, the voters, the logins and TLS.
	Source config.Source
	// Address is the lasting host:port at which others reach this server. It is one of Nodes.
	Address string
	Nodes   []string
	// Bind is the IP address to listen on, or empty for all.
	Bind       string
	StatusPort int
	Dir        string
	// RedisConfig is a file with further settings, or empty.
	RedisConfig string
	// ClientPasswordFiles hold the passwords of the default user. Only the first must exist.
	ClientPasswordFiles []string
	// Patience is how long a node with data waits for absent ones when no master is left.
	Patience time.Duration
	// HandoverTimeout bounds the attempts at a switchover before a stop.
	HandoverTimeout time.Duration
	// Command starts the server. The name of its configuration file is appended.
	Command []string
}

func (o *Options) validate() error {
	for _, addr := range append([]string{o.Address}, o.Nodes...) {
		if host, port, err := net.SplitHostPort(addr); err != nil || host == "" || port == "" {
			return fmt.Errorf("--address and --nodes take host:port, not %q", addr)
		}
	}
	if !slices.Contains(o.Nodes, o.Address) {
		return fmt.Errorf("--nodes must list every node, and lacks this one's --address %s", o.Address)
	}
	if len(o.Command) == 0 {
		return errors.New("give the server's command after --, such as redis-server")
	}
	_, err := exec.LookPath(o.Command[0])
	return err
}

// localAddr is where this process reaches its own server.
func (o *Options) localAddr() string {
	_, port, _ := net.SplitHostPort(o.Address)
	if ip := net.ParseIP(o.Bind); ip != nil && !ip.IsUnspecified() {
		return net.JoinHostPort(o.Bind, port)
	}
	return net.JoinHostPort("127.0.0.1", port)
}

type node struct {
	Options
	log    *slog.Logger
	access *access
	disk   *disk
	board  *board
}

// Run returns when the server has exited. The end of ctx makes it stop.
func Run(ctx context.Context, options Options, log *slog.Logger) error {
	if err := options.validate(); err != nil {
		return err
	}
	n := &node{Options: options, log: log}
	var err error
	if n.access, err = newAccess(options.Source, options.ClientPasswordFiles); err != nil {
		return err
	}
	if _, err = n.redisConfig(); err != nil {
		return err
	}
	if n.disk, err = openDisk(ctx, options.Dir, log); err != nil {
		return unlessStopped(ctx, err)
	}
	defer n.disk.close()
	if n.board, err = openBoard(&options, n.disk.found); err != nil {
		return err
	}
	defer n.board.close()

	start, err := n.awaitRole(ctx)
	if err != nil {
		return unlessStopped(ctx, err)
	}
	server, err := n.startServer(start)
	if err != nil {
		return err
	}
	defer server.cleanUp()
	return n.supervise(ctx, server)
}

func (n *node) supervise(ctx context.Context, server *server) error {
	// The position is recorded until the very end.
	running, ended := context.WithCancel(context.WithoutCancel(ctx))
	serving, stopping := context.WithCancel(ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer ended()
	defer stopping()
	workers.Go(func() { n.recordPositions(running) })
	workers.Go(func() { n.watch(running) })
	workers.Go(func() { n.forgetRemoved(serving) })
	workers.Go(func() { n.followSecrets(serving, server.secrets) })
	workers.Go(func() {
		<-server.exited
		ended()
	})
	select {
	case <-server.exited:
	case <-ctx.Done():
		n.board.update(func(s *Status) { s.Phase = stoppingPhase })
		n.handOver(running)
		server.stop()
	}
	return server.err
}

func unlessStopped(ctx context.Context, err error) error {
	if errors.Is(err, ctx.Err()) {
		return nil
	}
	return err
}

// reporter logs a state that is met again and again only when it changes.
type reporter struct {
	log  *slog.Logger
	last string
}

func (r *reporter) report(level slog.Level, message, reason string) {
	if reason != r.last && reason != "" {
		r.log.Log(context.Background(), level, message, "reason", reason)
	}
	r.last = reason
}
