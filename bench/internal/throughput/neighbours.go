package throughput

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/stats"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

const (
	// UsualRequests is the length of a benchmark at which the disturbances have their stated sizes.
	UsualRequests = 40_000
	largeKey      = "large"
)

// disturbance is what one client does while another sends small reads.
type disturbance struct {
	name string
	// prepare has the master to itself.
	prepare, act func(scene, context.Context) error
}

// scene is what a disturbance works with.
type scene struct {
	master *redis.Client
	nodes  *localredis.Replicated
	addr   string
	// scale is at most one, and shrinks the disturbance for a short benchmark.
	scale float64
}

func (s scene) scaled(n int) int { return max(int(s.scale*float64(n)), 1) }

var disturbances = []disturbance{
	{name: "reads 300 MiB", prepare: storing(300 * mib), act: func(s scene, ctx context.Context) error { return s.readLarge(ctx, 1) }},
	{name: "writes in a 1.5 s pause", prepare: storing(1), act: scene.writeInPause},
	{name: "flushes 1.5 million keys", prepare: scene.populate, act: func(s scene, ctx context.Context) error { return s.send(ctx, "FLUSHDB") }},
	{name: "100 never read", prepare: storing(mib), act: scene.askAndIgnore},
}

func storing(size int) func(scene, context.Context) error {
	return func(s scene, ctx context.Context) error {
		return errors.Join(s.master.Del(ctx, largeKey).Err(), s.master.SetRange(ctx, largeKey, int64(s.scaled(size)-1), "x").Err())
	}
}

func (s scene) populate(ctx context.Context) error {
	const batch, script = 50_000, "for i = 1, ARGV[2] do redis.call('SET', ARGV[1] .. ':' .. i, 'x') end return 1"
	for left := s.scaled(1_500_000); left > 0; left -= batch {
		if err := s.master.Eval(ctx, script, nil, left, min(left, batch)).Err(); err != nil {
			return err
		}
	}
	return nil
}

func (s scene) send(ctx context.Context, args ...string) error {
	conn, err := dial(ctx, s.addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = exchange(conn, resp.AppendCommand(nil, args...))
	return err
}

// readLarge keeps nothing of the value, so that this process is not what is slow.
func (s scene) readLarge(ctx context.Context, times int) error {
	conn, err := redisconn.Connect(ctx, s.addr, nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	replies := bufio.NewReaderSize(conn, mib)
	for range times {
		if _, err := conn.Write(resp.AppendCommand(nil, "GET", largeKey)); err != nil {
			return err
		}
		header, err := replies.ReadString('\n')
		size, sizeErr := strconv.Atoi(strings.TrimSpace(strings.TrimPrefix(header, "$")))
		if err != nil || sizeErr != nil || size < 0 {
			return errors.Join(err, fmt.Errorf("it answered %.200q", header))
		}
		if _, err := replies.Discard(size + len("\r\n")); err != nil {
			return err
		}
	}
	return nil
}

func (s scene) writeInPause(ctx context.Context) error {
	if err := s.master.Do(ctx, "CLIENT", "PAUSE", s.scaled(1500), "WRITE").Err(); err != nil {
		return err
	}
	return s.send(ctx, "SET", largeKey, "x")
}

func (s scene) askAndIgnore(ctx context.Context) error {
	const clients, reads = 100, 16
	var conns []net.Conn
	defer func() {
		for _, conn := range conns {
			_ = conn.Close()
		}
	}()
	for range clients {
		conn, err := redisconn.Connect(ctx, s.addr, nil)
		if err != nil {
			return err
		}
		conns = append(conns, conn)
		if _, err := io.WriteString(conn, strings.Repeat(string(resp.AppendCommand(nil, "GET", largeKey)), reads)); err != nil {
			return err
		}
	}
	return wait.Sleep(ctx, time.Duration(s.scaled(int(2*time.Second))))
}

// beside arranges each disturbance on Redis alone and through this project's proxy.
func beside(contenders []contender) (entries []entry) {
	for _, d := range disturbances {
		for _, c := range contenders {
			if c.kind != peer {
				work := workload{mix: neighbours, clients: 1, size: usualSize, disturbance: &d}
				entries = append(entries, entry{name: d.name + ": " + c.name, contender: c, work: work, against: d.name + ": direct"})
			}
		}
	}
	return entries
}

func (s scene) sync(ctx context.Context) error {
	return localredis.WaitInSync(ctx, s.nodes.Master, s.nodes.Replicas...)
}

func (s *session) scene(nodes *localredis.Replicated, at endpoint) scene {
	return scene{master: nodes.Master.Client, nodes: nodes, addr: at.addr, scale: min(float64(s.Requests)/UsualRequests, 1)}
}

// measureNeighbour returns the longest wait of a client that reads a small value every millisecond.
func (d *disturbance) measureNeighbour(ctx context.Context, s scene, at endpoint) (Sample, error) {
	if err := errors.Join(d.prepare(s, ctx), s.sync(ctx)); err != nil {
		return nil, err
	}
	reader, err := dial(ctx, at.addr)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	get := resp.AppendCommand(nil, "GET", key(0))
	if _, err := exchange(reader, get); err != nil {
		return nil, err
	}
	before, watched := at.pids.memory()
	peak, longest := before, time.Duration(0)
	during, end := context.WithCancel(ctx)
	var group errgroup.Group
	group.Go(func() error {
		defer end()
		return errors.Join(wait.Sleep(ctx, settleTime), d.act(s, ctx))
	})
	for err == nil && wait.Sleep(during, time.Millisecond) == nil {
		sent := time.Now()
		_, err = exchange(reader, get)
		longest = max(longest, time.Since(sent))
		now, _ := at.pids.memory()
		peak = max(peak, now)
	}
	sample := Sample{LongestWait: stats.Millis(longest)}
	if watched {
		sample[MemoryGrowth] = float64(peak-before) / mib
	}
	return sample, errors.Join(err, group.Wait())
}

// measureLargeReads has one client read about a GiB in all, in values of one size.
func measureLargeReads(ctx context.Context, s scene, at endpoint, size int) (Sample, error) {
	if err := errors.Join(storing(size)(s, ctx), s.sync(ctx), s.readLarge(ctx, 1)); err != nil {
		return nil, err
	}
	times := 1 << 30 / size
	cpuBefore, _ := at.pids.cpu()
	began := time.Now()
	if err := s.readLarge(ctx, times); err != nil {
		return nil, err
	}
	units := float64(times*s.scaled(size)) / kib
	sample := Sample{UnitTime: float64(time.Since(began)) / units}
	if used, ok := at.pids.cpu(); ok {
		sample[UnitCPU] = float64(used-cpuBefore) / units
	}
	return sample, nil
}
