package throughput

import (
	"bytes"
	"cmp"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"math"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

// mix says which commands a workload sends.
type mix uint8

const (
	setThenGet mix = iota
	setOnly
	getOnly
	// mostlyReads is nine GETs to one SET, at the same time.
	mostlyReads
	multiGet
	// heavyReads are much work for Redis, and little to forward. The nodes are rationed meanwhile.
	heavyReads
	// The rest do not use redis-benchmark.
	roundTrips
	idle
	neighbours
	largeReads
)

const (
	maxKeys     = 100_000
	datasetSize = 16 * mib
	// minRequests keeps a test well above the millisecond in which redis-benchmark times it.
	minRequests = 16
)

var errTooShort = errors.New("the test was too short to time; raise --requests")

type workload struct {
	mix                     mix
	clients, pipeline, size int
	// keys is the number of arguments of multiGet.
	keys int
	// keyCount is zero for as many keys as make the usual amount of data.
	keyCount int
	tls      bool
	// weight scales the number of requests, so that all rows take about as long.
	weight float64
	// disturbance is set for neighbours, and replySize for largeReads.
	disturbance *disturbance
	replySize   int
}

// outcome is what the load generator saw.
type outcome struct {
	commands int
	elapsed  time.Duration
	// p50 and p99 are in microseconds. Over several tests they are the mean by commands, and the worst.
	p50, p99 float64
}

// key is spelled as redis-benchmark's random keys are.
func key(i int) string { return fmt.Sprintf("key:%012d", i) }

func (w workload) keyspace() int { return cmp.Or(w.keyCount, min(max(datasetSize/w.size, 2), maxKeys)) }

// units is how many of a growth row's units one command has.
func (w workload) units() float64 { return float64(max(w.keys, w.size/kib, 1)) }

// count is a whole number of pipelines for each client.
func (w workload) count(requests int) int {
	batch := w.clients * w.pipeline
	return (max(int(w.weight*float64(requests)), minRequests) + batch - 1) / batch * batch
}

// warmUp is a shorter form, which lets a fresh process open its links and size its buffers.
func (w workload) warmUp() workload {
	w.clients, w.weight = min(w.clients, usualClients), w.weight/10
	return w
}

// fill replaces the data with every key that the workload may ask for, so that no GET misses.
func (w workload) fill(ctx context.Context, master *redis.Client, token string) error {
	value := strings.Repeat("x", w.size)
	pipe := master.Pipeline()
	pipe.FlushAll(ctx)
	pipe.Set(ctx, tokenKey, token, 0)
	for i := range w.keyspace() {
		pipe.Set(ctx, key(i), value, 0)
	}
	_, err := pipe.Exec(ctx)
	return err
}

func (w workload) run(ctx context.Context, addr, caFile string, requests int) (outcome, error) {
	host, port := localredis.HostPort(addr)
	n := w.count(requests)
	test := func(clients, count int, what ...string) (outcome, error) {
		args := []string{
			"-h", host, "-p", port, "--csv", "-c", strconv.Itoa(clients), "-n", strconv.Itoa(count),
			"-P", strconv.Itoa(w.pipeline), "-d", strconv.Itoa(w.size), "-r", strconv.Itoa(w.keyspace()),
		}
		if w.tls {
			args = append(args, "--tls", "--cacert", caFile)
		}
		return redisBenchmark(ctx, count, append(args, what...))
	}
	switch w.mix {
	case roundTrips:
		return w.timeRoundTrips(ctx, addr, n)
	case setOnly:
		return test(w.clients, n, "-t", "set")
	case getOnly:
		return test(w.clients, n, "-t", "get")
	case multiGet:
		command := []string{"MGET"}
		for i := range w.keys {
			command = append(command, key(i))
		}
		return test(w.clients, n, command...)
	case heavyReads:
		return test(w.clients, n, "LCS", "key:__rand_int__", "key:__rand_int__", "LEN")
	case mostlyReads:
		var (
			group      errgroup.Group
			gets, sets outcome
		)
		group.Go(func() (err error) { gets, err = test(w.clients*9/10, n*9/10, "-t", "get"); return err })
		group.Go(func() (err error) { sets, err = test(w.clients/10, n/10, "-t", "set"); return err })
		err := group.Wait()
		both := gets.plus(sets)
		both.elapsed = max(gets.elapsed, sets.elapsed)
		return both, err
	default:
		return test(w.clients, n, "-t", "set,get")
	}
}

func (o outcome) plus(next outcome) outcome {
	commands := o.commands + next.commands
	return outcome{
		commands: commands, elapsed: o.elapsed + next.elapsed, p99: max(o.p99, next.p99),
		p50: (o.p50*float64(o.commands) + next.p50*float64(next.commands)) / float64(commands),
	}
}

// redisBenchmark runs tests of count commands each. The program exits at the first error reply.
func redisBenchmark(ctx context.Context, count int, args []string) (outcome, error) {
	cmd := exec.CommandContext(ctx, localredis.Program("redis-benchmark"), args...)
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	output, err := cmd.Output()
	if ctx.Err() != nil {
		return outcome{}, fmt.Errorf("redis-benchmark did not finish: %w", ctx.Err())
	}
	if err != nil {
		lines := strings.Split(strings.TrimSpace(complaints.String()), "\n")
		return outcome{}, fmt.Errorf("redis-benchmark: %w: %.200s", err, lines[len(lines)-1])
	}
	return parseCSV(output, count)
}

func parseCSV(output []byte, count int) (outcome, error) {
	const rateField, p50Field, p99Field, fields = 1, 4, 6, 8
	records, err := csv.NewReader(bytes.NewReader(output)).ReadAll()
	if err != nil || len(records) < 2 || len(records[0]) != fields || records[0][p99Field] != "p99_latency_ms" {
		return outcome{}, fmt.Errorf("redis-benchmark 6.2 or later is needed; this one printed %.100q", output)
	}
	var total outcome
	for _, record := range records[1:] {
		rate, rateErr := strconv.ParseFloat(record[rateField], 64)
		p50, p50Err := strconv.ParseFloat(record[p50Field], 64)
		p99, p99Err := strconv.ParseFloat(record[p99Field], 64)
		if err := errors.Join(rateErr, p50Err, p99Err); err != nil {
			return outcome{}, fmt.Errorf("redis-benchmark's output: %w", err)
		}
		if !(rate > 0) || math.IsInf(rate, 0) {
			return outcome{}, errTooShort
		}
		elapsed := time.Duration(float64(count) / rate * float64(time.Second))
		total = total.plus(outcome{commands: count, elapsed: elapsed, p50: p50 * 1000, p99: p99 * 1000})
	}
	return total, nil
}
