package throughput

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

const (
	readyTimeout = 15 * time.Second
	// slowestRequest bounds a measurement, so that a proxy that hangs does not hang the benchmark.
	slowestRequest = 2 * time.Millisecond
)

// measure starts the contender afresh, so that none runs beside another or inherits a state.
func (s *session) measure(ctx context.Context, e entry, backend *localredis.Replicated) (sample Sample, err error) {
	group, err := localredis.NewGroup()
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, group.Close()) }()
	starting, cancel := context.WithTimeout(ctx, readyTimeout)
	defer cancel()
	at, err := e.contender.start(&stage{s, e, backend, group}, starting)
	if err == nil && !e.work.tls {
		err = s.awaitForwarding(starting, at.addr)
	}
	if err != nil {
		return nil, err
	}
	ctx, cancel = context.WithTimeout(ctx, time.Minute+slowestRequest*time.Duration(s.Requests))
	defer cancel()
	switch e.work.mix {
	case idle:
		return idleMemory(ctx, at, e.work.clients)
	case neighbours:
		sample, err = e.work.disturbance.measureNeighbour(ctx, s.scene(backend, at), at)
		return sample, errors.Join(err, e.work.fill(ctx, backend.Master.Client, s.token), s.scene(backend, at).sync(ctx))
	case largeReads:
		return measureLargeReads(ctx, s.scene(backend, at), at, e.work.replySize)
	case heavyReads:
		defer ration(ctx, backend)()
	default:
	}
	if _, err := e.work.warmUp().run(ctx, at.addr, s.certs.CAFile, s.Requests); err != nil && !errors.Is(err, errTooShort) {
		return nil, err
	}
	return s.measureSpeed(ctx, e.work, at, pids{backend.Master.PID()})
}

func (s *session) awaitForwarding(ctx context.Context, addr string) (err error) {
	_ = localredis.Poll(ctx, func() error {
		err = forwards(ctx, addr, s.token)
		if errors.Is(err, errOtherRedis) {
			return nil // waiting will not help
		}
		return err
	})
	return err
}

func (s *session) measureSpeed(ctx context.Context, work workload, at endpoint, master pids) (Sample, error) {
	// Two scrapes in a row show what a scrape itself allocates. The very first costs more.
	allocations(ctx, at.admin)
	first, _ := allocations(ctx, at.admin)
	second, counted := allocations(ctx, at.admin)
	proxyBefore, _ := at.pids.cpu()
	masterBefore, _ := master.cpu()
	result, err := work.run(ctx, at.addr, s.certs.CAFile, s.Requests)
	if err != nil {
		return nil, err
	}
	commands := float64(result.commands)
	units := commands * work.units()
	sample := Sample{
		Rate: commands / result.elapsed.Seconds(), P50: result.p50, P99: result.p99,
		UnitTime: float64(result.elapsed) / units,
	}
	if used, ok := at.pids.cpu(); ok {
		sample[CPU], sample[UnitCPU] = micros(used-proxyBefore)/commands, float64(used-proxyBefore)/units
	}
	if used, ok := master.cpu(); ok {
		sample[MasterCPU] = micros(used-masterBefore) / commands
	}
	if third, ok := allocations(ctx, at.admin); ok && counted {
		sample[Allocations] = max(third-second-(second-first), 0) / commands
	}
	return sample, nil
}

// allocations returns how many objects this project's proxy has allocated since it started.
func allocations(ctx context.Context, admin string) (count float64, ok bool) {
	if admin == "" {
		return 0, false
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("http://%s/metrics", admin), nil)
	if err != nil {
		return 0, false
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, false
	}
	defer response.Body.Close()
	for lines := bufio.NewScanner(response.Body); lines.Scan(); {
		if value, found := strings.CutPrefix(lines.Text(), "go_memstats_mallocs_total "); found {
			count, err = strconv.ParseFloat(value, 64)
			ok = err == nil
		}
	}
	return count, ok
}
