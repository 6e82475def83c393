package sentinel

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// countUntilRefused increments a counter straight on a node, and returns the last value acknowledged.
func countUntilRefused(t *testing.T, node *localredis.Server) <-chan int64 {
	t.Helper()
	last := make(chan int64, 1)
	client := redis.NewClient(&redis.Options{Addr: node.Addr, MaxRetries: -1, ReadTimeout: redistest.Patience})
	go func() {
		defer client.Close()
		var acknowledged int64
		for {
			value, err := client.Incr(context.Background(), "counter").Result()
			if err != nil {
				last <- acknowledged
				return
			}
			acknowledged = value
			time.Sleep(time.Millisecond)
		}
	}()
	redistest.WaitFor(t, "the first write", func() bool { return node.Client.Exists(t.Context(), "counter").Val() == 1 })
	return last
}

// switchOver asks again if a switchover misses a deadline, as it may on a loaded machine.
func (m *member) switchOver(args ...any) {
	m.t.Helper()
	redistest.Eventually(m.t, func() error {
		// In this order, a switchover that ends in between is not followed by a second.
		busy := strings.Contains(m.port.Do(m.t.Context(), "SENTINEL", "MASTER", masterName).String(), "failover_in_progress")
		if m.master().Failovers > 0 {
			return nil
		}
		if busy {
			return errors.New("the switchover has not ended")
		}
		return fmt.Errorf("the reply was %v", m.port.Do(m.t.Context(), append([]any{"SENTINEL", "FAILOVER", masterName}, args...)...))
	})
}

func namedConnection(t *testing.T, node *localredis.Server, name string) *redis.Conn {
	t.Helper()
	conn := node.Client.Conn()
	t.Cleanup(func() { conn.Close() })
	must(t, conn.ClientSetName(t.Context(), name).Err())
	return conn
}

func TestSwitchoverLosesNoWrite(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"full rights", "minimal ACL", "write_acks and require_majority"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			set, setting := restrictedSet(t)
			if name != "minimal ACL" {
				setting = withMaster(func(m *config.Master) {
					m.RequireMajority = name != "full rights"
					if m.RequireMajority {
						m.WriteAcks = 1
					}
				})
			}
			members := startQuorum(t, set, 3, setting)
			observer := startMember(t, set.Master.Addr, setting, asObserver)
			observer.awaitReady(3, 2)
			members = append(members, observer)
			former, target := redistest.Info(t, set.Master, "run_id"), set.Replicas[1]
			acknowledged := countUntilRefused(t, set.Master)

			host, port := localredis.HostPort(target.Addr)
			members[0].switchOver("TO", host, port)
			awaitSuccessor(t, members, target)

			last := <-acknowledged
			if kept, err := target.Client.Get(t.Context(), "counter").Int64(); err != nil || kept < last {
				t.Errorf("%d writes were acknowledged, and the new master has %d (%v)", last, kept, err)
			}
			redistest.WaitInSync(t, target, set.Master, set.Replicas[0])
			for _, m := range members {
				if !m.published(func(s *topology.Snapshot) bool { return s.Hold }) || m.feed.Latest().HandedOverFrom != former {
					t.Errorf("%s took no part in the handover: %+v", m.addr, m.feed.Latest())
				}
			}
		})
	}
}

func TestSwitchoverClosesClientsButSparesProxies(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	members := startQuorum(t, set, 1)
	link, direct := namedConnection(t, set.Master, topology.MasterLinkName), namedConnection(t, set.Master, "application")

	members[0].switchOver()
	awaitSuccessor(t, members, set.Replicas...)

	redistest.WaitFor(t, "the direct client to be closed", func() bool { return direct.Ping(t.Context()).Err() != nil })
	if err := link.Ping(t.Context()).Err(); err != nil {
		t.Errorf("the proxy's link was closed: %v", err)
	}
}

func TestFormerMastersLinksAreClosedHoweverManyTheyAre(t *testing.T) {
	t.Parallel()
	const tooManyToCloseOneByOne = 1001
	set := redistest.Replicated(t, 1)
	members := startQuorum(t, set, 1)
	links := redis.NewClient(&redis.Options{
		Addr: set.Master.Addr, ClientName: topology.MasterLinkName, PoolSize: tooManyToCloseOneByOne,
	})
	t.Cleanup(func() { links.Close() })
	for range tooManyToCloseOneByOne {
		if err := links.Conn().Ping(t.Context()).Err(); err != nil {
			t.Fatal(err)
		}
	}

	members[0].switchOver()
	awaitSuccessor(t, members, set.Replicas...)

	redistest.WaitFor(t, "the links to be closed", func() bool {
		list, err := set.Master.Client.ClientList(t.Context()).Result()
		return err == nil && !strings.Contains(list, topology.MasterLinkName)
	})
}

func TestPromotionClosesTheCommandLinkOfAnAbsentVoter(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	members := startQuorum(t, set, 3)
	name := "sentinel-" + members[2].Status().ID[:8] + "-cmd"
	members[2].halt()
	link := namedConnection(t, set.Replicas[0], name)

	members[0].switchOver()
	awaitSuccessor(t, members[:2], set.Replicas...)

	redistest.WaitFor(t, "the link to be closed", func() bool { return link.Ping(t.Context()).Err() != nil })
}

func TestSwitchoverToStuckReplicaPausesNobody(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	members := startQuorum(t, set, 1, withMaster(func(m *config.Master) { m.FailoverTimeout = time.Second }))
	mustDo(t, set.Replicas[0], "CLIENT", "PAUSE", "60000", "WRITE")
	mustDo(t, set.Master, "SET", "k", "v")

	members[0].command("SENTINEL", "FAILOVER", masterName)
	members[0].awaitLog("did not catch up in time")

	awaitSuccessor(t, members, set.Master)
	if members[0].published(func(s *topology.Snapshot) bool { return s.Hold }) {
		t.Error("traffic was held for a switchover that could not succeed")
	}
}

func TestOperatorForcesFailoverOfUnreachableMaster(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	members := startQuorum(t, set, 3, withMaster(func(m *config.Master) { m.DownAfter = time.Hour }))
	members[1].halt()
	members[2].halt()
	set.Master.Freeze()

	members[0].command("SENTINEL", "FAILOVER", masterName)
	awaitSuccessor(t, members[:1], set.Replicas...)
	if from := members[0].feed.Latest().HandedOverFrom; from != "" {
		t.Errorf("a forced failover claims to have all the writes of %s", from)
	}
}

func TestObserverRefusesToLead(t *testing.T) {
	t.Parallel()
	set := redistest.Replicated(t, 1)
	observer := startMember(t, set.Master.Addr, asObserver)
	observer.awaitReady(0, 1)
	err := observer.port.Do(t.Context(), "SENTINEL", "FAILOVER", masterName).Err()
	if err == nil || !strings.Contains(err.Error(), "ask a voter") {
		t.Errorf("the reply is %v", err)
	}
}

func TestMasterWhoseOwnFailoverLosesItsTargetTakesWritesAgain(t *testing.T) {
	t.Parallel()
	for name, options := range map[string][]any{"as it waits": nil, "after stepping down": {"FORCE", "TIMEOUT", 1}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			set := redistest.Replicated(t, 1)
			m := startQuorum(t, set, 1)[0]
			host, port := localredis.HostPort(set.Replicas[0].Addr)
			set.Replicas[0].Freeze()
			fill(t, set.Master, "k", 1)
			mustDo(t, set.Master, append([]any{"FAILOVER", "TO", host, port}, options...)...)
			// A promotion closes the node's clients, so the write may have to be tried again.
			redistest.Eventually(t, func() error { return set.Master.Client.Rename(t.Context(), "k0", "k0").Err() })
			redistest.WaitFor(t, "traffic", func() bool { return m.feed.Latest().State == topology.MasterUp })
		})
	}
}
