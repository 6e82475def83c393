// Package demo shows a failover on a throw-away deployment of real processes. It owns those
// processes, through package localredis, and speaks to them only as any client would.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"time"

	redislog "github.com/redis/go-redis/v9/logging"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

const (
	masterName = "mymaster"
	replicas   = 2
	proxies    = 3

	// phase is how long traffic runs for each reading, and stepTimeout bounds each wait.
	phase       = 1500 * time.Millisecond
	stepTimeout = time.Minute
)

type demo struct {
	out     io.Writer
	outMu   sync.Mutex
	nodes   *localredis.Replicated
	proxies []*localredis.Proxy
}

// Run plays the demo with binary as the proxy. Unless once is set, it then stays until ctx ends.
func Run(ctx context.Context, out io.Writer, binary string, once bool) error {
	if _, err := exec.LookPath(localredis.Program("redis-server")); err != nil {
		return errors.New("the demo needs redis-server on the PATH; install Redis, or run `make demo` in the source tree")
	}
	// go-redis would report the dials that fail while a server starts.
	redislog.Disable()
	group, err := localredis.NewGroup()
	if err != nil {
		return err
	}
	d := &demo{out: out}
	err = d.start(ctx, group, binary)
	if err == nil {
		err = d.play(ctx, once)
	}
	if ctx.Err() != nil {
		err = nil // Ctrl-C is the normal way out
	}
	return errors.Join(err, group.Close())
}

func (d *demo) say(format string, args ...any) {
	d.outMu.Lock()
	defer d.outMu.Unlock()
	fmt.Fprintf(d.out, format+"\n", args...)
}

func (d *demo) start(ctx context.Context, group *localredis.Group, binary string) (err error) {
	d.say("Starting a Redis master, %d replicas and %d proxies. There is no other Sentinel.\n", replicas, proxies)
	d.nodes, err = group.StartReplicated(ctx, replicas, localredis.Options{})
	if err != nil {
		return err
	}
	toml := localredis.ProxyTOML(masterName, d.nodes.Master.Addr)
	for range proxies {
		proxy, err := group.StartProxy(ctx, binary, toml)
		if err != nil {
			return err
		}
		d.proxies = append(d.proxies, proxy)
	}
	d.say("  master    %s", d.nodes.Master.Addr)
	for _, replica := range d.nodes.Replicas {
		d.say("  replica   %s", replica.Addr)
	}
	for _, proxy := range d.proxies {
		d.say("  proxy     %s  (Sentinel port %s)", proxy.Addr, proxy.SentinelAddr)
	}
	d.say("")
	d.sayHowToConnect()
	return d.awaitHealth(ctx)
}

func (d *demo) sayHowToConnect() {
	_, port := localredis.HostPort(d.proxies[0].Addr)
	d.say("  Connect:    redis-cli -p %s\n  Live page:  http://%s/", port, d.proxies[0].AdminAddr)
}

func await(ctx context.Context, check func() error) error {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	return localredis.Poll(ctx, check)
}

// awaitHealth waits until every proxy sees all voters, and reads from all replicas.
func (d *demo) awaitHealth(ctx context.Context) error {
	return await(ctx, func() error {
		for _, proxy := range d.proxies {
			report, err := status.Fetch(ctx, proxy.AdminAddr)
			if err != nil {
				return err
			}
			if m := report.Masters[0]; m.State != "up" || m.Quorum.Usable != proxies || m.Serving() != replicas {
				return fmt.Errorf("proxy %s has %d voters and %d replicas in use", proxy.Addr, m.Quorum.Usable, m.Serving())
			}
		}
		return nil
	})
}

func (d *demo) play(ctx context.Context, once bool) error {
	ctx, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer cancel()
	load, err := startTraffic(ctx, &workers, d.proxies[0].Addr)
	if err != nil {
		return err
	}
	d.say("\n1. One connection writes and another reads, both through the first proxy.")
	if err := d.showReadShares(ctx); err != nil {
		return err
	}

	d.say("\n2. Killing the master, with a write on its way there.")
	if err := d.showEvents(ctx, &workers); err != nil {
		return err
	}
	load.reset()
	if err := d.crashMaster(ctx, load); err != nil {
		return err
	}

	d.say("\n3. Restarting the old master, which still believes that it is one.")
	if err := d.nodes.Master.Start(ctx); err != nil {
		return err
	}
	if err := d.awaitHealth(ctx); err != nil {
		return err
	}
	if err := d.showReadShares(ctx); err != nil || once {
		return err
	}
	d.say("\nEverything stays up until Ctrl-C.\n")
	d.sayHowToConnect()
	d.say("  Switch:     %s switchover --sentinel %s\n", os.Args[0], d.proxies[0].SentinelAddr)
	<-ctx.Done()
	return nil
}

func (d *demo) crashMaster(ctx context.Context, load *traffic) error {
	// The master stops for a moment first, so that it dies with a write that it has not read.
	d.nodes.Master.Freeze()
	_ = wait.Sleep(ctx, 10*commandInterval)
	d.nodes.Master.Kill()
	if err := await(ctx, load.resumed()); err != nil {
		return err
	}
	_ = wait.Sleep(ctx, phase)
	report, err := status.Fetch(ctx, d.proxies[0].AdminAddr)
	if err != nil {
		return err
	}
	d.say("\n   What the two connections saw:\n%s", load.summary())
	d.say("   Writes that the proxy proved lost, and sent again: %d", report.Masters[0].Traffic.Replayed)
	return nil
}

func (d *demo) showReadShares(ctx context.Context) error {
	first, err := status.Fetch(ctx, d.proxies[0].AdminAddr)
	if err != nil {
		return err
	}
	_ = wait.Sleep(ctx, phase)
	second, err := status.Fetch(ctx, d.proxies[0].AdminAddr)
	if err != nil {
		return err
	}
	earlier := map[string]uint64{}
	for _, node := range first.Masters[0].Nodes {
		earlier[node.Address] = node.Reads
	}
	d.say("")
	for _, node := range second.Masters[0].Nodes {
		d.say("   %-8s %s served %d reads", node.Role, node.Address, node.Reads-earlier[node.Address])
	}
	return nil
}
