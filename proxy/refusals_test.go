package proxy_test

import (
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

func (d *deployment) waitForRefusal(words string) {
	d.t.Helper()
	d.waitUntil("a refusal to be reported", func(m traffic.Master) bool {
		return len(m.Refusals) > 0 && strings.Contains(m.Refusals[0].Words, words)
	})
}

func TestAMasterAtMaxclientsIsHeardAndLeftInPeace(t *testing.T) {
	t.Parallel()
	for name, secure := range map[string]bool{"plain": false, "TLS": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var options localredis.Options
			if secure {
				options.TLS = redistest.NewAuthority(t).Issue(t).Client()
			}
			d := deploy(t, setup{redis: options, configure: oneLoop})
			early := d.connect()
			early.expect("SET k v", "OK")
			d.direct(d.master, "CONFIG SET maxclients 1")
			const tries, full = 30, "-ERR max number of clients reached"
			for range tries {
				early.expect("BLPOP q 1; GET k", full+"; v")
			}
			d.connect().expect("AUTH user password; GET k", full+"; v")
			d.waitForRefusal("max number of clients")
			if dials := d.info(d.master, "rejected_connections"); dials > tries {
				t.Errorf("%d dials for %d commands", dials, tries)
			}
			d.direct(d.master, "CONFIG SET maxclients 100")
			redistest.WaitFor(t, "a link to be had", func() bool { return early.do("WATCH k") == "OK" })
		})
	}
}

func TestAReadThatWouldLikeItsOwnLinkCanDoWithout(t *testing.T) {
	t.Parallel()
	for _, change := range []string{"CONFIG SET maxclients 1", "ACL SETUSER app resetpass >new"} {
		d := deploy(t, setup{redis: args("--maxmemory-clients", "50mb"), configure: oneLoop})
		d.direct(d.master, "ACL SETUSER app on >old ~* +@all")
		c := d.connect()
		c.expect("AUTH app old; SET k v", "OK; OK")
		d.direct(d.master, change)
		for range 20 {
			c.expect("GET k; SET k v", "v; OK")
		}
	}
}

func TestANewMasterAtMaxclientsIsHeard(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	c := d.connect()
	c.expect("SET k v", "OK")
	d.direct(d.replicas[0], "CONFIG SET maxclients 1")
	d.failOver()
	c.expect("SET k w", "-ERR max number of clients reached")
	d.waitForRefusal("max number of clients")
	d.direct(d.master, "CONFIG SET maxclients 100")
	redistest.WaitFor(t, "writes to resume", func() bool { return c.do("SET k w") == "OK" })
}

func TestClientsWithTheNewPasswordAreServedBeforeTheProxyHasIt(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, redis: withPassword})
	d.onAll("CONFIG SET requirepass new masterauth new")
	c := d.connect()
	c.expect("AUTH new; INCR n", "OK; 1")
	d.switchOver()
	c.expect("INCR n; GET n", "2; 2")
	d.connect().expect("AUTH pw; GET n; AUTH new; BLPOP q 0.01", "-WRONGPASS…; -NOAUTH…; OK; nil")
	d.waitForRefusal("own user")
	d.announce(func(s *topology.Snapshot) { s.Password = "new" })
	d.waitForSplitting(c, "GET n", "2")
}

func TestRenamedCommandsAreKnownByTheirNewNames(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	d.stop()
	renames := map[string]string{"INFO": "secret-info", "CONFIG": "secret-config", "GET": "fetch", "SELECT": "choose", "ECHO": "say", "MULTI": "begin"}
	var words []string
	for name, alias := range renames {
		words = append(words, "--rename-command", name, alias)
	}
	master := redistest.Server(t, append(words, "--repl-diskless-sync-delay", "0")...)
	// The master's stream names SELECT by its usual name, so the replica must keep that.
	replica := redistest.Replica(t, master.Addr, "--rename-command", "INFO", "secret-info", "--rename-command", "GET", "fetch")
	d.feed.publish(func(s *topology.Snapshot) {
		s.Master, s.Replicas, s.RenamedCommands = topology.Node{Addr: master.Addr}, []topology.Node{{Addr: replica.Addr}}, renames
		_, s.Master.RunID, _ = strings.Cut(d.direct(master, "secret-info server"), "run_id:")
		s.Master.RunID = s.Master.RunID[:40]
	})
	d.start(setup{})
	c := d.connect()
	c.expect("SET k v; GET k; choose 1; fetch k; begin; SET k one; EXEC; EVAL 'return 1' 0; choose 0", "OK; -ERR unknown command…; OK; nil; OK; QUEUED; [OK]; 1; OK")
	d.waitUntil("a replica to serve the renamed read", func(m traffic.Master) bool {
		c.expect("fetch k", "v")
		return m.Latency[traffic.ToReplica].Count() > 0
	})
}

func TestWritesWaitForTheReplicasThatANewMasterNeeds(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	d.onAll("CONFIG SET min-replicas-to-write 1")
	writes := map[string]string{"INCR a": "1", `EVAL "return redis.call('INCR', 'b')" 0`: "1", "MULTI; INCR c; EXEC": "OK; QUEUED; [1]"}
	conns := map[string]*conn{}
	for write := range writes {
		conns[write] = d.connect()
		conns[write].expect("PING", "PONG")
	}
	d.killMaster()
	for write, c := range conns {
		c.send(write)
	}
	late := d.replicas[1]
	d.master, d.replicas = d.replicas[0], d.replicas[1:]
	d.direct(d.master, "REPLICAOF NO ONE")
	d.announce()
	d.connect().expect("TOUCH a", "0")
	d.follow(late)
	for write, want := range writes {
		conns[write].await(want)
	}
	// With no replica left to wait for, the refusal is passed on at once.
	d.failOver()
	d.connect().expect("INCR a", "-NOREPLICAS…")
}

func TestClientFiltersAreThoseOfTheServer(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	for _, addr := range []string{d.master.Addr, d.addr} {
		for _, filter := range []string{"NAME x", "ID %s 999999", "NAME x IDLE 1000", "DB 3", "NOT-NAME y DB 3", "TYPE replica TYPE normal ID %s"} {
			victim, killer := newConn(t, dial(t, addr)), newConn(t, dial(t, addr))
			victim.expect("CLIENT SETNAME x; SELECT 3", "OK; OK")
			want := "1"
			switch valkey := redistest.Version(t).ValkeyAtLeast(9, 0); {
			case strings.HasPrefix(filter, "TYPE"):
			case !valkey:
				want = "-ERR syntax error"
			case strings.Contains(filter, "IDLE"):
				want = "0"
			}
			killer.expect("CLIENT KILL "+strings.Replace(filter, "%s", victim.do("CLIENT ID"), 1), want)
			if want != "1" {
				victim.expect("QUIT", "OK")
			}
			victim.awaitClose()
		}
	}
}
