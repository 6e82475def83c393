//go:build clients

package clients_test

import (
	"context"
	"maps"
	"slices"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

// quest is what an application asks the discovery ports for, and whether the proxies have replica_listen.
type quest struct{ wantsReplica, replicaListen bool }

var (
	forMaster       = quest{}
	forReplica      = quest{wantsReplica: true}
	forReplicasPort = quest{wantsReplica: true, replicaListen: true}
)

func (q quest) String() string {
	return map[quest]string{forMaster: "master", forReplica: "replica", forReplicasPort: "replica_listen"}[q]
}

func TestSentinelModesThroughDiscovery(t *testing.T) {
	t.Parallel()
	for name, quests := range map[string][]quest{
		"go-redis": {forMaster, forReplica, forReplicasPort},
		"redis-py": {forMaster, forReplica, forReplicasPort},
		"ioredis":  {forMaster, forReplicasPort},
		"Sidekiq":  {forMaster, forReplicasPort},
		"Celery":   {forMaster},
	} {
		for _, q := range quests {
			t.Run(name+"/"+q.String(), func(t *testing.T) {
				t.Parallel()
				s := named(name)
				s.clients = 5
				tr := newDiscoveryTrial(t, s, q)
				expectNoEvents := listenForEvents(t, tr.route.sentinels)
				tr.run(func() { tr.undergo(rig.Kill) })
				expectNoEvents()
				if dialled := tr.proxiesDialled(); len(dialled) != 1 {
					t.Errorf("the application has used %v, and not one address throughout", dialled)
				}
				if s.runsJobs() {
					tr.ledger.expectWorkersToCarryOn(t)
				} else {
					s.expectOnlyDoubt(t, &tr.ledger)
				}
			})
		}
	}
}

// These check a replica's role, and so hang up on the proxy. They must not find their way to a real replica then.
func TestSomeLibrariesNeedReplicaListen(t *testing.T) {
	t.Parallel()
	for name, command := range map[string][]string{"ioredis": {"node", "node/ioredis-writer.js"}, "redis-rb": {"ruby", "ruby/producer.rb"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tr := newDiscoveryTrial(t, subject{clients: 1}, forReplica)
			var stop context.CancelFunc
			tr.running, stop = context.WithCancel(t.Context())
			defer tr.services.Wait()
			defer stop()
			program, result := tr.startService(command...), make(chan error, 1)
			go func() { result <- program.write(0, tr.ledger.begin()) }()
			redistest.WaitFor(t, "the library to try again", func() bool { return tr.ledger.dialsTo(tr.site.Proxies[0].Addr) > 1 })
			stop()
			if err := <-result; err == nil {
				t.Error("the library took the proxy for a replica")
			}
			tr.services.Wait()
			tr.proxiesDialled()
		})
	}
}

func newDiscoveryTrial(t *testing.T, s subject, q quest) *trial {
	options := s.behindProxies()
	options.Discovery, options.ReplicaListen = true, q.replicaListen
	tr := newTrial(t, s, options)
	tr.route = route{wantsReplica: q.wantsReplica}
	for _, p := range tr.site.Proxies {
		tr.route.sentinels = append(tr.route.sentinels, p.DiscoveryAddr)
	}
	return tr
}

// listenForEvents subscribes to all that the Sentinels publish, until the check that it returns.
func listenForEvents(t *testing.T, sentinels []string) (expectNone func()) {
	var listeners []*redis.PubSub
	expectNext := func(want string) {
		for _, events := range listeners {
			got, err := events.ReceiveTimeout(t.Context(), redistest.Patience)
			if _, isEvent := got.(*redis.Message); isEvent || err != nil {
				t.Errorf("a discovery port sent %v, %v; want %s", got, err, want)
			}
		}
	}
	for _, addr := range sentinels {
		client := redis.NewSentinelClient(&redis.Options{Addr: addr})
		events := client.PSubscribe(t.Context(), "*")
		t.Cleanup(func() { _, _ = events.Close(), client.Close() })
		listeners = append(listeners, events)
	}
	expectNext("a confirmation")
	return func() {
		for _, events := range listeners {
			within(t, "ping", func(ctx context.Context) error { return events.Ping(ctx) })
		}
		expectNext("a pong")
	}
}

// proxiesDialled returns the addresses that the application has dialled besides its Sentinels. Each must be a proxy's.
func (tr *trial) proxiesDialled() []string {
	tr.t.Logf("the application dialled %v", tr.ledger.dials)
	others := slices.DeleteFunc(slices.Sorted(maps.Keys(tr.ledger.dials)), func(addr string) bool { return slices.Contains(tr.route.sentinels, addr) })
	var offered []string
	for _, p := range tr.site.Proxies {
		if tr.route.wantsReplica && p.ReplicaAddr != "" {
			offered = append(offered, p.ReplicaAddr)
		} else {
			offered = append(offered, p.Addr)
		}
	}
	for _, addr := range others {
		if !slices.Contains(offered, addr) {
			tr.t.Errorf("the application dialled %s, which is not among %v", addr, offered)
		}
	}
	return others
}
