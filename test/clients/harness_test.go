// Package clients_test runs client libraries and job frameworks, all with their default settings,
// through a proxy whose master fails.
//
// The tests built on this file use many features of each library, and kill the master between two
// rounds of work. For the Go libraries they always run. The tests in inflight_linux_test.go keep writes
// in flight through kills, hangs and lost hosts, and count the harm. They and the other languages need
// the build tag "clients": see make test-clients.
package clients_test

import (
	"context"
	"strconv"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

const roundsPerMaster = 5

// application is a program that uses one library. Neither method may meet any error.
type application interface {
	// work does round n, counted from one, and checks that each round so far took effect once.
	work(ctx context.Context, n int) error
	// read reads what the rounds have stored, with a command that a replica can serve.
	read(ctx context.Context) error
}

// surviveMasterKill runs an application before, during and after a failover. readCommand is what
// its read method sends.
func surviveMasterKill(t *testing.T, readCommand string, start func(addr string) application) {
	nodes := redistest.Replicated(t, 2)
	proxy := redistest.Proxy(t, localredis.ProxyTOML("mymaster", nodes.Master.Addr))
	app := start(proxy.Addr)

	round := 0
	workOn := func(replicas []*localredis.Server) {
		for range roundsPerMaster {
			round++
			within(t, "round "+strconv.Itoa(round), func(ctx context.Context) error { return app.work(ctx, round) })
		}
		for _, replica := range replicas {
			if redistest.Info(t, replica, "role") != "slave" {
				continue
			}
			before := redistest.Calls(t, replica, readCommand)
			redistest.WaitFor(t, "a read on "+replica.Addr, func() bool {
				within(t, "read", app.read)
				return redistest.Calls(t, replica, readCommand) > before
			})
		}
	}
	workOn(nodes.Replicas)

	// Replication is asynchronous, and a lost write would look like a fault of the proxy's.
	redistest.WaitInSync(t, nodes.Master, nodes.Replicas...)
	nodes.Master.Kill()
	workOn(nodes.Replicas)

	roles := redistest.Info(t, nodes.Replicas[0], "role") + " and " + redistest.Info(t, nodes.Replicas[1], "role")
	if roles != "master and slave" && roles != "slave and master" {
		t.Errorf("the former replicas are %s", roles)
	}
}

func within(t *testing.T, what string, step func(context.Context) error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), redistest.Patience)
	defer cancel()
	if err := step(ctx); err != nil {
		t.Fatalf("%s: %v", what, err)
	}
}
