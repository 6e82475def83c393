package throughput

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/stats"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

const (
	// replyTimeout leaves room for a Redis that a neighbour holds up for seconds.
	replyTimeout = 30 * time.Second
	// filesPerClient covers a client, its link to Redis, and what a proxy keeps for other uses.
	filesPerClient = 2.4
	// spareFiles is for those other uses where clients are idle, and need no link.
	spareFiles = 2500
	// ampleFiles is more than any row needs.
	ampleFiles = 1 << 16
	tokenKey   = "sentinel-proxy-bench:token"
	// settleTime lets a proxy put away the buffers of clients that have gone quiet.
	settleTime = 200 * time.Millisecond
)

var errOtherRedis = errors.New("it forwards to another Redis than the benchmark's")

// raiseFileLimit lifts the limit on open files as far as is allowed, for children too, and returns it.
func raiseFileLimit() int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return ampleFiles
	}
	// Go has raised its own limit, but gives children the old one unless it is set explicitly.
	_ = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)
	return int(min(limit.Cur, ampleFiles))
}

// mostClients returns how many clients fit under a limit on open files.
func (w workload) mostClients(files int) int {
	most := max(int(float64(files)/filesPerClient), usualClients)
	if w.mix == idle {
		return max(most, files-spareFiles)
	}
	return most
}

func dial(ctx context.Context, addr string) (*redisconn.Conn, error) {
	conn, err := redisconn.Connect(ctx, addr, nil)
	if err != nil {
		return nil, err
	}
	return redisconn.New(conn), nil
}

func exchange(conn *redisconn.Conn, command []byte) (resp.Value, error) {
	if err := conn.Send(time.Now().Add(replyTimeout), command); err != nil {
		return nil, err
	}
	reply, err := conn.Receive()
	if err == nil && reply.IsError() {
		return nil, fmt.Errorf("it answered %.200s", reply.Text())
	}
	return reply, err
}

// forwards returns nil if addr leads to the Redis that holds token. Until that is certain nothing
// may be written, since a peer could lead to a Redis that is in use.
func forwards(ctx context.Context, addr, token string) error {
	conn, err := dial(ctx, addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	reply, err := exchange(conn, resp.AppendCommand(nil, "GET", tokenKey))
	if err == nil && string(reply.Text()) != token {
		return errOtherRedis
	}
	return err
}

// timeRoundTrips sends count SETs and then as many GETs, one at a time.
func (w workload) timeRoundTrips(ctx context.Context, addr string, count int) (outcome, error) {
	conn, err := dial(ctx, addr)
	if err != nil {
		return outcome{}, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, conn.Close)()
	var (
		result  = outcome{commands: 2 * count}
		times   = make([]time.Duration, result.commands)
		value   = strings.Repeat("x", w.size)
		command []byte
	)
	for i := range times {
		if name := key(i % w.keyspace()); i < count {
			command = resp.AppendCommand(command[:0], "SET", name, value)
		} else {
			command = resp.AppendCommand(command[:0], "GET", name)
		}
		start := time.Now()
		if _, err := exchange(conn, command); err != nil {
			return outcome{}, err
		}
		times[i] = time.Since(start)
		result.elapsed += times[i]
	}
	slices.Sort(times)
	result.p50, result.p99 = micros(stats.Percentile(times, 50)), micros(stats.Percentile(times, 99))
	return result, nil
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// refusalError comes with a sample that is good, but of fewer clients than were asked for.
type refusalError struct {
	accepted int
	cause    error
}

func (r *refusalError) Error() string { return fmt.Sprintf("client %d: %v", r.accepted+1, r.cause) }

// idleMemory measures the growth of the proxy's resident memory for each client that stays connected.
func idleMemory(ctx context.Context, e endpoint, clients int) (Sample, error) {
	before, ok := e.pids.memory()
	if !ok {
		return Sample{}, nil
	}
	var refusal error
	get := resp.AppendCommand(nil, "GET", key(0))
	for i := range clients {
		conn, err := dial(ctx, e.addr)
		if err == nil {
			defer conn.Close()
			_, err = exchange(conn, get)
		}
		if err != nil && i == 0 {
			return nil, err
		}
		if err != nil {
			clients, refusal = i, &refusalError{i, err}
			break
		}
	}
	if err := wait.Sleep(ctx, settleTime); err != nil {
		return nil, err
	}
	after, ok := e.pids.memory()
	if !ok {
		return nil, errors.New("it has exited")
	}
	return Sample{Memory: float64(max(after-before, 0)) / float64(clients)}, refusal
}
