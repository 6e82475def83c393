package localredis

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
)

// Options adjusts a Redis server or a stock Sentinel.
type Options struct {
	// Args are further command-line arguments, such as "--maxmemory", "10mb".
	Args []string
	// Password is required of clients. A server also gives it to its master.
	Password string
	// TLS makes the port and replication speak only TLS. The certificate serves both directions.
	TLS *config.ClientTLS
	// ConfigFile starts a server on an empty configuration file, which it can rewrite.
	ConfigFile bool
	// Host runs it on a host of a LAN, and not on loopback.
	Host *Host
}

// Server is a redis-server process, or a stock Sentinel.
type Server struct {
	*Process
	// Client is logged in, never retries, and is closed with the group.
	Client *redis.Client
}

// StartServer starts a master that saves nothing unless it is told to.
func (g *Group) StartServer(ctx context.Context, opts Options) (*Server, error) {
	args := []string{"--save", "", "--repl-diskless-sync", "yes", "--repl-diskless-sync-delay", "0"}
	if opts.Password != "" {
		args = append(args, "--masterauth", opts.Password)
	}
	const configFile = "redis.conf"
	if opts.ConfigFile {
		args = append([]string{configFile}, args...)
	}
	s, err := g.newServer(args, opts)
	if err == nil && opts.ConfigFile {
		err = os.WriteFile(filepath.Join(s.Dir, configFile), nil, 0o600)
	}
	if err != nil {
		return nil, err
	}
	return s, s.Start(ctx)
}

// StartReplica starts a replica of the node at masterAddr, without waiting for it to sync.
func (g *Group) StartReplica(ctx context.Context, masterAddr string, opts Options) (*Server, error) {
	host, port := HostPort(masterAddr)
	opts.Args = slices.Concat([]string{"--replicaof", host, port}, opts.Args)
	return g.StartServer(ctx, opts)
}

func (g *Group) newServer(args []string, opts Options) (*Server, error) {
	addr, err := g.FreeAddr()
	if err != nil {
		return nil, err
	}
	if opts.Host != nil {
		_, port := HostPort(addr)
		addr = net.JoinHostPort(opts.Host.IP, port)
	}
	clientTLS, err := clientTLSConfig(opts.TLS, addr)
	if err != nil {
		return nil, err
	}
	process, err := g.NewProcess(Program("redis-server"), addr, slices.Concat(args, opts.listenArgs(addr), opts.Args)...)
	if err == nil && opts.Host != nil {
		err = opts.Host.adopt(process)
	}
	if err != nil {
		return nil, err
	}
	client := redis.NewClient(&redis.Options{
		Addr: addr, Password: opts.Password, TLSConfig: clientTLS,
		Protocol: 2, DisableIdentity: true, MaxRetries: -1, DialerRetries: 1,
		ReadTimeout: startTimeout, ContextTimeoutEnabled: true,
		// The pool stops dialling for a while after as many failed dials as it has places.
		PoolSize: 1000,
	})
	g.onClose(func() { _ = client.Close() })
	return &Server{Process: process, Client: client}, nil
}

func clientTLSConfig(files *config.ClientTLS, addr string) (*tls.Config, error) {
	client, err := tlsconf.NewClient(files)
	if err != nil {
		return nil, err
	}
	return client.Config(addr), nil
}

func (o Options) listenArgs(addr string) []string {
	host, port := HostPort(addr)
	args := []string{"--bind", host}
	if o.Host != nil {
		args = append(args, "--protected-mode", "no")
	}
	if o.Password != "" {
		args = append(args, "--requirepass", o.Password)
	}
	if o.TLS == nil {
		return append(args, "--port", port)
	}
	return append(args, "--port", "0", "--tls-port", port, "--tls-replication", "yes", "--tls-auth-clients", "optional",
		"--tls-cert-file", o.TLS.CertFile, "--tls-key-file", o.TLS.KeyFile, "--tls-ca-cert-file", o.TLS.CAFile)
}

// Wipe kills the server and removes its snapshot, so that it starts again with no data.
func (s *Server) Wipe() error {
	s.Kill()
	return os.RemoveAll(filepath.Join(s.Dir, "dump.rdb"))
}

// Info returns the fields of the given INFO sections.
func (s *Server) Info(ctx context.Context, sections ...string) (map[string]string, error) {
	text, err := s.Client.Info(ctx, sections...).Result()
	if err != nil {
		return nil, fmt.Errorf("INFO on %s: %w", s.Addr, err)
	}
	fields := map[string]string{}
	for line := range strings.Lines(text) {
		if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			fields[name] = value
		}
	}
	return fields, nil
}

// Replicated is a master and its replicas, in the roles that they started with.
type Replicated struct {
	Master   *Server
	Replicas []*Server
}

// StartReplicated starts a master with replicas and waits until writes flow to them all.
func (g *Group) StartReplicated(ctx context.Context, replicas int, opts Options) (*Replicated, error) {
	master, err := g.StartServer(ctx, opts)
	if err != nil {
		return nil, err
	}
	set := &Replicated{Master: master}
	for range replicas {
		replica, err := g.StartReplica(ctx, master.Addr, opts)
		if err != nil {
			return nil, err
		}
		set.Replicas = append(set.Replicas, replica)
	}
	return set, WaitInSync(ctx, master, set.Replicas...)
}

// WaitInSync waits until the replicas follow master and have all that it held at the call.
func WaitInSync(ctx context.Context, master *Server, replicas ...*Server) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for _, replica := range replicas {
		if err := Poll(ctx, func() error { return replica.hasReached(ctx, master, 0) }); err != nil {
			return err
		}
	}
	// After a diskless sync the stream can start a second later than the link is up. A published message
	// proves that it flows, and leaves the keys alone.
	if err := master.Client.Publish(ctx, "localredis:sync", "").Err(); err != nil {
		return fmt.Errorf("PUBLISH on %s: %w", master.Addr, err)
	}
	info, err := master.Info(ctx, "replication")
	if err != nil {
		return err
	}
	offset, _ := strconv.ParseInt(info["master_repl_offset"], 10, 64)
	for _, replica := range replicas {
		if err := Poll(ctx, func() error { return replica.hasReached(ctx, master, offset) }); err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) hasReached(ctx context.Context, master *Server, offset int64) error {
	theirs, masterErr := master.Info(ctx, "replication")
	ours, err := s.Info(ctx, "replication")
	if err := errors.Join(masterErr, err); err != nil {
		return err
	}
	if ours["master_link_status"] != "up" || ours["master_replid"] != theirs["master_replid"] {
		return fmt.Errorf("%s does not follow %s", s.Addr, master.Addr)
	}
	if applied, _ := strconv.ParseInt(ours["slave_repl_offset"], 10, 64); applied < offset {
		return fmt.Errorf("%s is at offset %d of %d", s.Addr, applied, offset)
	}
	return nil
}
