//go:build clients

package clients_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

const restart rig.Fault = "restart"

// These are the settings that docs/operations.md gives.
const (
	shutdownDelay  = 2 * time.Second
	balancerConfig = `defaults
    mode tcp
    timeout connect 1s
    timeout client 24h
    timeout server 24h

listen redis
    bind %s
    balance leastconn
    option redispatch
    option httpchk GET /readyz
    default-server check inter 500ms fall 2 rise 2
`
)

func TestRestartsBehindHAProxy(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"go-redis", "redis-py", "ioredis"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := named(name).sized(10)
			s.clients, s.consumers = 12, 6
			options := s.behindProxies()
			options.Reads, options.ShutdownDelay = config.ReadsAllWrites, shutdownDelay
			tr := newTrial(t, s, options)
			balancer := startHAProxy(t, tr.site.Proxies)
			tr.route.addr = balancer.Addr
			tr.run(func() {
				tr.rushing.Store(true)
				before := tr.ledger.dialsTo(balancer.Addr)
				for range s.rounds {
					for _, p := range tr.site.Proxies {
						tr.restartBehind(balancer, p)
					}
				}
				if after := tr.ledger.dialsTo(balancer.Addr); after <= before {
					t.Errorf("no restart met a connection: the library connected %d times before, and %d in all", before, after)
				}
			})
			tr.ledger.expectNoHarm(t)
		})
	}
}

// With no balancer, a library must find the next proxy by its list of discovery ports.
func TestRestartsBehindDiscovery(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"go-redis", "redis-py", "ioredis"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := named(name).sized(10)
			s.clients, s.consumers = 12, 6
			tr := newDiscoveryTrial(t, s, forMaster)
			tr.run(func() {
				tr.rushing.Store(true)
				for range s.rounds {
					for _, p := range tr.site.Proxies {
						tr.restart(p)
					}
				}
			})
			tr.proxiesDialled()
			// In these modes none asks for notifications, and not all repeat a command that meets a closed connection.
			if got := tr.ledger.total(); got.harm != (harm{errors: got.errors}) {
				t.Errorf("the application met more than errors: %v", got)
			}
		})
	}
}

func startHAProxy(t *testing.T, proxies []*rig.Proxy) *localredis.Process {
	addr := redistest.FreeAddr(t)
	var text strings.Builder
	fmt.Fprintf(&text, balancerConfig, addr)
	for _, p := range proxies {
		_, adminPort := localredis.HostPort(p.AdminAddr)
		fmt.Fprintf(&text, "    server %s %s port %s\n", p.Name, p.Addr, adminPort)
	}
	balancer, err := redistest.Group(t).NewProcess("haproxy", addr, "-db", "-f", "haproxy.cfg")
	if err == nil {
		err = os.WriteFile(filepath.Join(balancer.Dir, "haproxy.cfg"), []byte(text.String()), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	redistest.Restart(t, balancer)
	return balancer
}

// restartBehind returns once the balancer sends clients to the proxy again.
func (tr *trial) restartBehind(balancer *localredis.Process, p *rig.Proxy) {
	returns := func() int { return strings.Count(balancer.Log(), p.Name+" is UP") }
	before := returns()
	tr.restart(p)
	redistest.WaitFor(tr.t, "HAProxy to take "+p.Name+" back", func() bool { return returns() > before })
}

func (tr *trial) restart(p *rig.Proxy) {
	tr.ledger.enter(restart)
	tr.letTimePass()
	p.Signal(syscall.SIGTERM)
	within(tr.t, "the exit", p.Wait)
	redistest.Restart(tr.t, p.Process)
	tr.site.Settle()
	tr.awaitWork()
}
