package failover

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/launch"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
)

const (
	masterName   = "mymaster"
	replicaCount = 2
	// voterCount is the number of stock Sentinels, and of proxies.
	voterCount = 3
	quorum     = 2
	// minFailoverTimeout is short, since stock Sentinels wait twice that after a split vote.
	minFailoverTimeout = 5 * time.Second
)

// deployment is the processes of one run.
type deployment struct {
	Local
	group    *localredis.Group
	master   *localredis.Server
	replicas []*localredis.Server
	// masterAddr is where all others reach the master: its own address or that of the relay.
	masterAddr string
	relay      *localredis.Relay
	stock      []string
	proxies    []*localredis.Proxy
	connect    func(client int) *redis.Client
}

func (d *deployment) startNodes(ctx context.Context, relayed bool) (err error) {
	// A first sync through a file is over a second sooner.
	options := localredis.Options{Args: []string{"--repl-diskless-sync", "no"}}
	d.master, err = d.group.StartServer(ctx, options)
	if err != nil {
		return err
	}
	d.masterAddr = d.master.Addr
	if relayed {
		d.relay, err = d.group.StartRelay(d.master.Addr)
		if err != nil {
			return err
		}
		d.masterAddr = d.relay.Addr
	}
	for range replicaCount {
		replica, err := d.group.StartReplica(ctx, d.masterAddr, options)
		if err != nil {
			return err
		}
		d.replicas = append(d.replicas, replica)
	}
	return localredis.WaitInSync(ctx, d.master, d.replicas...)
}

func (d *deployment) startStock(ctx context.Context) error {
	monitor := localredis.Monitor(masterName, d.masterAddr, quorum, d.DownAfter, max(minFailoverTimeout, 2*d.DownAfter))
	for range voterCount {
		sentinel, err := d.group.StartSentinel(ctx, localredis.Options{}, monitor)
		if err != nil {
			return err
		}
		d.stock = append(d.stock, sentinel.Addr)
	}
	return nil
}

// startProxies spreads the clients over all the proxies.
func (d *deployment) startProxies(ctx context.Context) error {
	flags := []string{"--name", masterName, "--down-after", d.DownAfter.String()}
	if len(d.stock) > 0 {
		flags = append(flags, "--sentinels", strings.Join(d.stock, ","))
	} else {
		flags = append(flags, "--master", d.masterAddr)
	}
	var addrs []string
	for range voterCount {
		proxy, err := d.Own.Start(ctx, d.group, flags...)
		if err != nil {
			return err
		}
		d.proxies, addrs = append(d.proxies, proxy), append(addrs, proxy.Addr)
	}
	d.serveAt(addrs...)
	return nil
}

func (d *deployment) serveAt(addrs ...string) {
	d.connect = func(client int) *redis.Client { return redis.NewClient(d.clientOptions(addrs[client%len(addrs)])) }
}

// sentinels returns every Sentinel port, those of the proxies first.
func (d *deployment) sentinels() []string {
	var addrs []string
	for _, proxy := range d.proxies {
		addrs = append(addrs, proxy.SentinelAddr)
	}
	return append(addrs, d.stock...)
}

func (d *deployment) node(addr string) (*localredis.Server, error) {
	if addr == d.masterAddr {
		return d.master, nil
	}
	if i := slices.IndexFunc(d.replicas, func(s *localredis.Server) bool { return s.Addr == addr }); i >= 0 {
		return d.replicas[i], nil
	}
	return nil, fmt.Errorf("%s is announced as the master, but is no node of the deployment", addr)
}

// countReplays adds the figure that only this project's proxies have.
func (d *deployment) countReplays(ctx context.Context, figures map[Figure]float64) error {
	for _, proxy := range d.proxies {
		report, err := status.Fetch(ctx, proxy.AdminAddr)
		if err != nil {
			return err
		}
		figures[Replayed] += float64(report.Masters[0].Traffic.Replayed)
	}
	return nil
}

// awaitHealth waits until every Sentinel is linked to all the others and to the replicas.
func (d *deployment) awaitHealth(ctx context.Context) error {
	sentinels := d.sentinels()
	for _, addr := range sentinels {
		client, err := remote.Dialer{}.Dial(ctx, addr)
		if err != nil {
			return err
		}
		err = localredis.Poll(ctx, func() error {
			if err := linked(client, "SENTINELS", "flags", "sentinel", len(sentinels)-1); err != nil {
				return err
			}
			return linked(client, "REPLICAS", "master-link-status", "ok", replicaCount)
		})
		client.Close()
		if err != nil {
			return fmt.Errorf("the Sentinel at %s: %w", addr, err)
		}
	}
	for _, proxy := range d.proxies {
		if err := localredis.Poll(ctx, func() error { return launch.Routes(ctx, proxy, replicaCount) }); err != nil {
			return err
		}
	}
	return nil
}

// linked returns nil if a Sentinel lists so many instances whose field has the healthy value.
func linked(sentinel *remote.Client, list, field, healthy string, want int) error {
	reply, err := sentinel.Do("SENTINEL", list, masterName)
	if err != nil {
		return err
	}
	count := 0
	for _, instance := range reply.Elements() {
		if string(instance.Field(field).Text()) == healthy {
			count++
		}
	}
	if count < want {
		return fmt.Errorf("it is linked to %d of %d %s", count, want, strings.ToLower(list))
	}
	return nil
}
