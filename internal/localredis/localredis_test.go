package localredis_test

import (
	"bufio"
	"context"
	"errors"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

func TestReplicationOverTLSWithPassword(t *testing.T) {
	t.Parallel()
	tls := redistest.NewAuthority(t).Issue(t).Client()
	set := redistest.ReplicatedWith(t, 2, localredis.Options{Password: "secret", TLS: tls})
	set.Master.Client.Set(t.Context(), "k", "v", 0)
	redistest.WaitInSync(t, set.Master, set.Replicas...)
	for _, replica := range set.Replicas {
		if got, err := replica.Client.Get(t.Context(), "k").Result(); got != "v" {
			t.Errorf("GET on %s = %q, %v", replica.Addr, got, err)
		}
	}
}

func TestStockSentinelKeepsItsIdentityAcrossARestart(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	stock := redistest.Sentinel(t, localredis.Monitor("m", master.Addr, 1, time.Second, time.Minute))
	before := stock.Client.Do(t.Context(), "SENTINEL", "MYID").Val()
	redistest.Restart(t, stock)
	if after, err := stock.Client.Do(t.Context(), "SENTINEL", "MYID").Result(); err != nil || after != before {
		t.Errorf("id = %v, %v; want %v", after, err, before)
	}
}

func TestFailedStartShowsTheLog(t *testing.T) {
	t.Parallel()
	_, err := redistest.Group(t).StartServer(t.Context(), localredis.Options{Args: []string{"--no-such-option", "1"}})
	if err == nil || !strings.Contains(err.Error(), "no-such-option") || errors.Is(err, context.Canceled) {
		t.Errorf("error = %v", err)
	}
}

func TestCloseEndsFrozenProcesses(t *testing.T) {
	t.Parallel()
	server := redistest.Server(t)
	server.Freeze()
	if err := redistest.Group(t).Close(); err != nil || server.Running() {
		t.Errorf("Close = %v, running = %v", err, server.Running())
	}
}

func TestRelayFaults(t *testing.T) {
	t.Parallel()
	relay := redistest.Relay(t, redistest.Server(t).Addr)
	conn, err := net.Dial("tcp", relay.Addr)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	reader := bufio.NewReader(conn)
	exchange := func(request string, wait time.Duration) (string, error) {
		_, _ = conn.Write([]byte(request))
		_ = conn.SetReadDeadline(time.Now().Add(wait))
		return reader.ReadString('\n')
	}

	relay.Delay(localredis.Both, 50*time.Millisecond)
	start := time.Now()
	if got, err := exchange("INCR n\r\n", redistest.Patience); got != ":1\r\n" || time.Since(start) < 100*time.Millisecond {
		t.Fatalf("delayed: %q, %v after %v", got, err, time.Since(start))
	}
	relay.Stall(localredis.ToServer)
	if got, err := exchange("INCR n\r\n", 200*time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("stalled: %q, %v", got, err)
	}
	redistest.Heal(t, relay)
	if got, err := exchange("", redistest.Patience); got != ":2\r\n" {
		t.Fatalf("healed: %q, %v", got, err)
	}
	relay.Cut()
	if got, err := exchange("", redistest.Patience); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("cut: %q, %v", got, err)
	}
}
