// Package throughput compares this project's proxy with Redis alone and with other proxies, under
// the load of redis-benchmark.
// It owns the rows and their results, and starts its processes through packages launch and localredis.
package throughput

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/launch"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/table"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

// maxRequests keeps the heaviest row within the int in which redis-benchmark counts.
const maxRequests = 100_000_000

const maxReplicas = 8

// Benchmark says what to measure.
type Benchmark struct {
	Version string
	Own     launch.Own
	// Rows and Contenders are names. Without any, all that can run do.
	Rows, Contenders []string
	Outside          []launch.Outside
	Peers            []Peer
	// RedisPort fixes the loopback port of the Redis that is started, unless it is zero.
	RedisPort int
	// Replicas is how many that Redis has, in the rows that do not say.
	Replicas int
	// Requests is the length of one test in the row plain. Other rows scale it.
	Requests int
	Rounds   int
}

// Peer is a proxy that is already running.
type Peer struct{ Name, Addr string }

// ParsePeer reads "name=host:port".
func ParsePeer(text string) (Peer, error) {
	name, addr, _ := strings.Cut(text, "=")
	if _, _, err := net.SplitHostPort(addr); err != nil || name == "" {
		return Peer{}, errors.New("want name=host:port")
	}
	return Peer{name, addr}, nil
}

// session holds what lasts for a whole benchmark.
type session struct {
	Benchmark
	servers *localredis.Group
	// backends are by number of replicas, and are started on first use.
	backends map[int]*localredis.Replicated
	certs    localredis.Certificate
	// files is the limit on open files, for each process.
	files int
	// token is stored in the backends, to tell them from any other Redis.
	token    string
	progress io.Writer
}

func (b Benchmark) validate() error {
	switch {
	case b.Rounds < 1:
		return errors.New("--rounds must be at least 1")
	case b.Requests < 1 || b.Requests > maxRequests:
		return fmt.Errorf("--requests must be from 1 to %d", maxRequests)
	case b.Replicas < 0 || b.Replicas > maxReplicas:
		return fmt.Errorf("--replicas must be from 0 to %d", maxReplicas)
	case b.RedisPort < 0 || b.RedisPort > 65535:
		return errors.New("--redis-port must be a port")
	case len(b.Peers) > 0 && b.RedisPort == 0:
		return errors.New("--peer needs --redis-port: the loopback port to which the peer forwards, and on which Redis will be started")
	}
	return launch.Need("redis-server", "redis-benchmark")
}

// Run measures row by row, and prints each as it is done. If it is cut short it returns the rows so
// far with the error.
func (b Benchmark) Run(ctx context.Context, out, progress io.Writer) (report *Report, err error) {
	if len(b.Rows) == 0 {
		b.Rows = RowNames()
	}
	chosen, rowsErr := launch.Pick("row", rows, b.Rows)
	contenders, contendersErr := b.contenders(progress)
	if err := errors.Join(b.validate(), rowsErr, contendersErr); err != nil {
		return nil, err
	}
	chosen = slices.DeleteFunc(chosen, func(r row) bool {
		empty := len(r.entries(contenders)) == 0
		if empty {
			fmt.Fprintf(progress, "The row %s is for other contenders, and is left out.\n", r)
		}
		return empty
	})
	if len(chosen) == 0 {
		return nil, errors.New("there is nothing to measure")
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := &session{Benchmark: b, backends: map[int]*localredis.Replicated{}, files: raiseFileLimit(), token: rand.Text(), progress: progress}
	s.servers, err = localredis.NewGroup()
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, s.servers.Close()) }()
	authority, err := s.servers.NewAuthority()
	if err != nil {
		return nil, err
	}
	s.certs, err = authority.Issue()
	if err != nil {
		return nil, err
	}

	report = &Report{
		Machine:  launch.Describe(ctx, b.Version, "redis-server", "haproxy", "nutcracker"),
		Requests: b.Requests, Rounds: b.Rounds, Replicas: b.Replicas, Settings: b.Own.ShownSettings(),
	}
	report.printHeading(out)
	for _, r := range chosen {
		result, err := s.measureRow(ctx, r, r.entries(contenders))
		if err != nil {
			return report, cmp.Or(context.Cause(ctx), fmt.Errorf("%s: %w", r, err))
		}
		report.Rows = append(report.Rows, result)
		result.print(out)
	}
	report.printGoals(out)
	return report, report.failure()
}

func (s *session) measureRow(ctx context.Context, r row, entries []entry) (*Row, error) {
	result := &Row{Name: r.name, About: r.about, metrics: r.metrics}
	for i := range entries {
		e := &entries[i]
		if most := e.work.mostClients(s.files); e.work.clients > most {
			e.work.clients = most
			result.Note = fmt.Sprintf("The limit on open files allows only %s clients.", table.Whole(float64(most)))
		}
		result.Entries = append(result.Entries, &Entry{Name: e.name, Clients: e.work.clients, kind: e.contender.kind, against: e.against})
	}
	filled := map[*localredis.Replicated]int{} // the size of the values that each holds
	for round := range s.Rounds {
		fmt.Fprintf(s.progress, "%s: round %d of %d\n", r, round+1, s.Rounds)
		for turn := range entries {
			// Each round starts one further on, so that nobody always goes first.
			i := (turn + round) % len(entries)
			e, into := entries[i], result.Entries[i]
			if into.Failure != "" || e.work.mix == idle && round > 0 && s.isPeer(e.name) {
				continue // a process that stays would reuse the memory of the first round
			}
			backend, err := s.backend(ctx, cmp.Or(e.replicas, r.replicas, s.Replicas))
			if err != nil {
				return nil, err
			}
			if e.work.size != filled[backend] {
				if err := errors.Join(e.work.fill(ctx, backend.Master.Client, s.token), localredis.WaitInSync(ctx, backend.Master, backend.Replicas...)); err != nil {
					return nil, err
				}
				filled[backend] = e.work.size
			}
			sample, err := s.measure(ctx, e, backend)
			if ctx.Err() != nil {
				return nil, ctx.Err()
			}
			into.record(sample, err)
		}
	}
	result.summarize(r.goals)
	return result, nil
}

func (s *session) isPeer(name string) bool {
	return slices.ContainsFunc(s.Peers, func(p Peer) bool { return p.Name == name })
}

func (s *session) backend(ctx context.Context, replicas int) (*localredis.Replicated, error) {
	if backend, ok := s.backends[replicas]; ok {
		return backend, nil
	}
	options := localredis.Options{Args: []string{"--maxclients", strconv.Itoa(2 * idleClients), "--tcp-backlog", "4096"}}
	master, err := s.servers.StartServer(ctx, options)
	if err != nil {
		return nil, err
	}
	if replicas == s.Replicas && s.RedisPort != 0 {
		if err := s.moveToFixedPort(ctx, master); err != nil {
			return nil, err
		}
	}
	backend := &localredis.Replicated{Master: master}
	for range replicas {
		replica, err := s.servers.StartReplica(ctx, master.Addr, options)
		if err != nil {
			return nil, err
		}
		backend.Replicas = append(backend.Replicas, replica)
	}
	s.backends[replicas] = backend
	return backend, localredis.WaitInSync(ctx, master, backend.Replicas...)
}

// moveToFixedPort fails if the port is taken. Starting Redis there instead could mistake a server
// of the user's for the new one, and empty it.
func (s *session) moveToFixedPort(ctx context.Context, server *localredis.Server) error {
	host, _ := localredis.HostPort(server.Addr)
	port := strconv.Itoa(s.RedisPort)
	if err := server.Client.ConfigSet(ctx, "port", port).Err(); err != nil {
		return fmt.Errorf("--redis-port must be free, since the benchmark starts its own Redis: %w", err)
	}
	server.Addr = net.JoinHostPort(host, port)
	server.Client = redis.NewClient(&redis.Options{Addr: server.Addr, ReadTimeout: readyTimeout})
	context.AfterFunc(ctx, func() { _ = server.Client.Close() })
	return nil
}
