// Package differential_test holds the same generated conversation with a plain Redis and with the
// proxy in front of a master and two replicas, and compares every reply.
//
//	go test ./test/differential -seeds 500              # a longer run
//	go test ./test/differential -first-seed 7 -seeds 1  # one conversation again
package differential_test

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

var (
	seeds     = flag.Uint64("seeds", 12, "conversations for each deployment")
	firstSeed = flag.Uint64("first-seed", 1, "seed of the first conversation")
	patience  = flag.Duration("patience", redistest.Patience, "how long to wait for a reply")
)

const turnsPerSeed = 120

// deployment is one way to set up the proxy and the servers.
type deployment struct {
	name     string
	threads  int
	reads    string
	password string
}

func TestRepliesMatchPlainRedis(t *testing.T) {
	for i, d := range []deployment{
		{name: "one loop", threads: 1, reads: "own-writes"},
		{name: "three loops and a password", threads: 3, reads: "own-writes", password: "secret"},
		{name: "two loops and all-writes", threads: 2, reads: "all-writes"},
	} {
		t.Run(d.name, func(t *testing.T) {
			t.Parallel()
			bed := d.start(t)
			for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
				t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
					bed.converse(t, newGenerator(seed, uint64(i), vocabularyOf(redistest.Version(t)), d.password))
				})
			}
			for _, replica := range bed.nodes.Replicas {
				served := readsServed(t, replica)
				t.Logf("%s served %d reads", replica.Addr, served)
				if served == 0 {
					t.Errorf("%s served no read, so splitting was not tested", replica.Addr)
				}
			}
		})
	}
}

// testbed is a plain Redis, and the proxy with its nodes.
type testbed struct {
	plain *reference
	proxy *localredis.Proxy
	nodes *localredis.Replicated
}

func (d deployment) start(t *testing.T) *testbed {
	// A high hz lets short blocking calls time out promptly.
	args := []string{"--hz", "200", "--notify-keyspace-events", "KA"}
	for _, u := range users {
		args = append(append(args, "--user", u.name, "on", ">"+u.password()), strings.Fields(u.rules)...)
	}
	opts := localredis.Options{Args: args, Password: d.password}
	bed := &testbed{
		plain: newReference(t, redistest.ReplicatedWith(t, 0, opts).Master.Addr, d.password),
		nodes: redistest.ReplicatedWith(t, 2, opts),
	}
	// A loaded machine must not cause a failover.
	lines := []string{`down_after = "60s"`, fmt.Sprintf("reads = %q", d.reads)}
	if d.password != "" {
		lines = append(lines, fmt.Sprintf("password = %q", d.password))
	}
	toml := localredis.ProxyTOML("mymaster", bed.nodes.Master.Addr, lines...)
	bed.proxy = redistest.Proxy(t, toml+fmt.Sprintf("[proxy]\nthreads = %d\n", d.threads))
	bed.awaitReadPool(t, d.password)
	return bed
}

// awaitReadPool probes with a command that readsServed does not count.
func (b *testbed) awaitReadPool(t *testing.T, password string) {
	proxy := &side{addr: b.proxy.Addr}
	redistest.WaitFor(t, "both replicas to serve reads", func() bool {
		c := proxy.login(t, password)
		defer c.close()
		c.do(t, "SUBSTR", "probe", "0", "0")
		for _, replica := range b.nodes.Replicas {
			if redistest.Calls(t, replica, "substr") == 0 {
				return false
			}
		}
		return true
	})
}

// readsServed counts commands that neither replication nor the proxy itself sends.
func readsServed(t *testing.T, replica *localredis.Server) int {
	var names []string
	for _, template := range reads {
		if name, _, _ := strings.Cut(strings.ToLower(template), " "); !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return redistest.Calls(t, replica, names...)
}
