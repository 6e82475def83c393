package throughput

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/load"
	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/stats"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const (
	replyTimeout = 5 * time.Second
	// filesPerClient covers a client, its link to Redis, and what a proxy keeps for other uses.
	filesPerClient = 2.4
	// settleTime lets a proxy put away the buffers of clients that have gone quiet.
	settleTime = 200 * time.Millisecond
)

// raiseFileLimit lifts the limit on open files as far as is allowed, for children too, and returns
// how many clients fit under it.
func raiseFileLimit() int {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) != nil {
		return idleClients
	}
	// Go has raised its own limit, but gives children the old one unless it is set explicitly.
	_ = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)
	return max(int(min(float64(limit.Cur)/filesPerClient, idleClients)), usualClients)
}

func dial(ctx context.Context, addr string) (*redisconn.Conn, error) {
	conn, err := redisconn.Connect(ctx, addr, nil)
	if err != nil {
		return nil, err
	}
	return redisconn.New(conn), nil
}

func exchange(conn *redisconn.Conn, command []byte) error {
	if err := conn.Send(time.Now().Add(replyTimeout), command); err != nil {
		return err
	}
	reply, err := conn.Receive()
	if err == nil && reply.IsError() {
		return fmt.Errorf("it answered %.200s", reply.Text())
	}
	return err
}

// answers returns nil if a GET works. Not every proxy forwards PING.
func answers(ctx context.Context, addr string) error {
	conn, err := dial(ctx, addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	return exchange(conn, resp.AppendCommand(nil, "GET", key(0)))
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
		if err := exchange(conn, command); err != nil {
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

// idleMemory returns the growth of the proxy's resident memory for each client that stays connected.
func idleMemory(ctx context.Context, e endpoint, clients int) (float64, error) {
	before, ok := e.pids.memory()
	if !ok {
		return 0, errors.New("its memory cannot be read on this system")
	}
	get := resp.AppendCommand(nil, "GET", key(0))
	for i := range clients {
		conn, err := dial(ctx, e.addr)
		if err == nil {
			defer conn.Close()
			err = exchange(conn, get)
		}
		if err != nil {
			return 0, fmt.Errorf("client %d: %w", i+1, err)
		}
	}
	if err := load.Sleep(ctx, settleTime); err != nil {
		return 0, err
	}
	after, ok := e.pids.memory()
	if !ok {
		return 0, errors.New("it has exited")
	}
	return float64(max(after-before, 0)) / float64(clients), nil
}
