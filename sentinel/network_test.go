package sentinel

import (
	"context"
	"errors"
	"net/netip"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

func onHost(host, addr string) string {
	_, port := localredis.HostPort(addr)
	return host + ":" + port
}

func TestFailoverWithPasswordsAndTLSEverywhere(t *testing.T) {
	t.Parallel()
	certificate := redistest.NewAuthority(t).Issue(t)
	set := redistest.ReplicatedWith(t, 1, localredis.Options{Password: "for nodes", TLS: certificate.Client()})
	members := startQuorum(t, set, 3, func(cfg *config.Config) {
		cfg.RedisTLS, cfg.Sentinel.TLS = certificate.Client(), certificate.Server()
		cfg.Masters[0].Password, cfg.Sentinel.Password = "for nodes", "for peers"
	})
	set.Master.Kill()
	awaitSuccessor(t, members, set.Replicas...)
}

func TestWrongPasswordIsReported(t *testing.T) {
	t.Parallel()
	set := redistest.ReplicatedWith(t, 0, localredis.Options{Password: "right"})
	m := startMember(t, set.Master.Addr, withMaster(func(m *config.Master) { m.Password = "wrong" }))
	m.awaitLog("#INFO: NOAUTH")
	m.command("SENTINEL", "SET", masterName, "auth-pass", "right")
	awaitSuccessor(t, []*member{m}, set.Master)
}

func TestFailoverOverIPv6(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t, "--bind", "127.0.0.1", "::1")
	_, port := localredis.HostPort(master.Addr)
	replica := redistest.Server(t, "--bind", "127.0.0.1", "::1", "--replicaof", "::1", port)
	set := &localredis.Replicated{Master: master, Replicas: []*localredis.Server{replica}}
	members := startQuorum(t, set, 2, func(cfg *config.Config) {
		cfg.Masters[0].Address, cfg.Sentinel.Listen[0] = onHost("[::1]", master.Addr), onHost("[::1]", cfg.Sentinel.Listen[0])
	})
	master.Kill()
	awaitSuccessor(t, members, replica)
	members[0].launch()
	awaitSuccessor(t, members, replica)
	if status := members[0].master(); !strings.HasPrefix(status.Master.Addr, "[::1]:") || !strings.HasPrefix(status.Peers[0].Addr, "[::1]:") {
		t.Errorf("status: %+v", status)
	}
}

func TestPeersUseTheAnnouncedAddress(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	behindNAT := newMember(t, set.Master.Addr)
	gateway := redistest.Relay(t, behindNAT.addr)
	host, port := localredis.HostPort(gateway.Addr)
	behindNAT.cfg.Sentinel.AnnounceHost = host
	behindNAT.cfg.Sentinel.AnnouncePort, _ = strconv.Atoi(port)
	behindNAT.launch()
	other := startMember(t, set.Master.Addr)
	other.awaitReady(2, 1)
	if peer := other.master().Peers[0]; peer.Addr != gateway.Addr {
		t.Errorf("the peer is at %s, not at %s", peer.Addr, gateway.Addr)
	}
}

// stubResolver gives every name one address. With none it hangs.
type stubResolver struct{ ip atomic.Value }

func (r *stubResolver) install(s *Sentinel) {
	s.resolve = func(ctx context.Context, _ string) ([]netip.Addr, error) {
		if ip := r.ip.Load(); ip != "" {
			return []netip.Addr{netip.MustParseAddr(ip.(string))}, nil
		}
		<-ctx.Done()
		return nil, errors.New("the resolver does not answer")
	}
}

// startByName starts a member that knows its master by a name.
func startByName(t *testing.T, master *localredis.Server, resolver *stubResolver) *member {
	t.Helper()
	m := newMember(t, onHost("localhost", master.Addr), func(cfg *config.Config) { cfg.Sentinel.AnnounceHostnames = true })
	m.prepare = resolver.install
	m.launch()
	return m
}

func TestHangingResolverDoesNotDelayFailover(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 0)
	set.Replicas = append(set.Replicas, redistest.Replica(t, set.Master.Addr, "--replica-announce-ip", "localhost"))
	resolver := &stubResolver{}
	resolver.ip.Store("127.0.0.1")
	m := startByName(t, set.Master, resolver)
	m.awaitReady(1, 1)

	resolver.ip.Store("")
	set.Master.Kill()
	successor := awaitSuccessor(t, []*member{m}, set.Replicas...)
	if got, want := m.feed.Latest().Master, onHost("localhost", successor.Addr); got.Addr != want || got.IP != "127.0.0.1" {
		t.Errorf("the master is %+v, not %s at 127.0.0.1", got, want)
	}
}

func TestProcessThatStartsWhileDNSIsDownFindsItsNodes(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 0)
	set.Replicas = append(set.Replicas, redistest.Replica(t, set.Master.Addr, "--replica-announce-ip", "localhost"))
	var down atomic.Bool
	m := newMember(t, onHost("localhost", set.Master.Addr))
	m.prepare = func(s *Sentinel) {
		s.resolve = func(context.Context, string) ([]netip.Addr, error) {
			if down.Load() {
				return nil, errors.New("DNS is down")
			}
			return []netip.Addr{netip.MustParseAddr("127.0.0.1")}, nil
		}
	}
	m.launch()
	m.awaitReady(1, 1)

	down.Store(true)
	// The second start reads what a process has saved that never resolved the name.
	for range 2 {
		m.launch()
		m.awaitReady(1, 1)
	}
	set.Master.Kill()
	awaitSuccessor(t, []*member{m}, set.Replicas...)
}

func TestNodeIsFollowedToItsNewAddress(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	resolver := &stubResolver{}
	resolver.ip.Store("127.0.0.1")
	m := startByName(t, master, resolver)
	m.awaitReady(1, 0)

	mustDo(t, master, "CONFIG", "SET", "bind", "127.0.0.2")
	resolver.ip.Store("127.0.0.2")
	mustDo(t, master, "CLIENT", "KILL", "TYPE", "normal")
	redistest.WaitFor(t, "a link to the new address", func() bool {
		for line := range strings.Lines(master.Client.ClientList(t.Context()).Val()) {
			if strings.Contains(line, "laddr=127.0.0.2:") && strings.Contains(line, "-cmd ") {
				latest := m.feed.Latest()
				return latest.State == topology.MasterUp && latest.Master.IP == "127.0.0.2"
			}
		}
		return false
	})
}

func TestNodesOutsideTheAllowedNetworksAreIgnored(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	outsider := redistest.Replica(t, set.Master.Addr, "--replica-announce-ip", "127.0.0.2")
	redistest.WaitInSync(t, set.Master, outsider)
	m := startQuorum(t, set, 1, withMaster(func(m *config.Master) {
		m.AllowedNetworks = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}
	}))[0]
	if replicas := m.master().Replicas; len(replicas) != 1 {
		t.Errorf("the replicas are %+v", replicas)
	}
}

func TestEveryFileThatACrashLeavesLoads(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	proxy := redistest.Proxy(t, localredis.ProxyTOML(masterName, onHost("localhost", set.Master.Addr), `down_after = "1s"`))
	operator := &member{t: t, port: newPortClient(t, proxy.SentinelAddr, "")}
	operator.command("SENTINEL", "SIMULATE-FAILURE", "crash-after-promotion")
	redistest.WaitFor(t, "the crash", func() bool {
		// It is refused until the replica is known, and while one is in progress.
		operator.port.Do(t.Context(), "SENTINEL", "FAILOVER", masterName)
		return !proxy.Running()
	})
	if err := proxy.Wait(t.Context()); err == nil || !strings.Contains(err.Error(), "exit status 99") {
		t.Fatalf("the process ended with %v", err)
	}

	redistest.Restart(t, proxy)
	redistest.WaitInSync(t, set.Replicas[0], set.Master)
	if replicas, err := operator.port.Do(t.Context(), "SENTINEL", "REPLICAS", masterName).Slice(); len(replicas) != 1 {
		t.Errorf("the replicas are %v (%v)", replicas, err)
	}
}
