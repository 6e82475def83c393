package proxy_test

import (
	"bytes"
	"net"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// These tests try replay on nodes that differ from each other, or from the defaults.

// withoutSpublish makes a node like one of Redis 6.2, except that it lets a listener subscribe.
var withoutSpublish = []string{"--rename-command", "SPUBLISH", ""}

func nodesOf(t *testing.T, master *localredis.Server, replicas ...*localredis.Server) setup {
	redistest.WaitInSync(t, master, replicas...)
	return setup{replicas: len(replicas), nodes: &localredis.Replicated{Master: master, Replicas: replicas}}
}

func TestAReplicaWithoutSpublishIsSentNone(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	p, c := deployTrapWithClient(t, nodesOf(t, master, redistest.Replica(t, master.Addr), redistest.Replica(t, master.Addr, withoutSpublish...)))
	link := p.spring(c, "INCR n", atBeacon, unanswered)
	p.waitForValue(p.replicas[1], "n", "1")
	must(t, link.proxy.Close())
	c.expect("GET n", "-UNCERTAIN…; 1")
	if sent := p.calls("spublish", master); sent > 0 {
		t.Errorf("%d were sent", sent)
	}
}

func TestAnUnknownReplicaWithoutSpublishKeepsTransactions(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	c, unknown := d.connect(), redistest.Replica(t, d.master.Addr, withoutSpublish...)
	redistest.WaitInSync(t, d.master, unknown)
	d.awaitBeacons(c)
	c.expect("MULTI; INCR n", "OK; QUEUED")
	c.expect("EXEC", "[1]")
	redistest.WaitInSync(t, d.master, unknown)
	if n := d.direct(unknown, "GET n"); n != "1" {
		t.Errorf("the replica is in sync, and has %s", n)
	}
}

func TestAReplicaWithoutPublishKeepsTransactions(t *testing.T) {
	t.Parallel()
	master := redistest.Server(t)
	d := deploy(t, nodesOf(t, master, redistest.Replica(t, master.Addr, "--rename-command", "PUBLISH", "")))
	c := d.connect()
	d.awaitBeacons(c)
	c.expect("MULTI; INCR n", "OK; QUEUED")
	c.expect("EXEC", "[1]")
	redistest.WaitInSync(t, master, d.replicas...)
	if n := d.direct(d.replicas[0], "GET n"); n != "1" {
		t.Errorf("the replica is in sync, and has %s", n)
	}
}

func TestABeaconThatIsAnsweredWithAnErrorProvesNothing(t *testing.T) {
	t.Parallel()
	p, c := deployTrapWithClient(t, setup{replicas: 1})
	// With the link to itself, the client's replies wait for no fence.
	c.expect("SET warm 2", "OK")
	link := p.spring(c, "INCR n", atBeacon, undelivered)
	_, err := link.proxy.Write([]byte("-BUSY Redis is busy running a script.\r\n"))
	must(t, err)
	p.direct(p.master, "INCR n")
	p.failOver()
	c.expect("GET n", "-UNCERTAIN…; 1")
}

func TestAnAssignmentGetsItsReplyOnceTheNewMasterHasReplicas(t *testing.T) {
	t.Parallel()
	p := deployTrap(t, setup{replicas: 2})
	c, late := p.connect(), p.replicas[1]
	p.awaitBeacons(c)
	p.onAll("CONFIG SET min-replicas-to-write 1")
	p.spring(c, "SET n 1", atBeacon, unanswered)
	p.waitForValue(p.master, "n", "1")
	p.killMaster()
	p.replicas = p.replicas[:1]
	p.promote()
	p.replicas = []*localredis.Server{late}
	p.announce()
	p.awaitAudits()
	p.follow(late)
	c.await("OK")
}

func TestABeaconThatTheMasterLacksProvesNothing(t *testing.T) {
	t.Parallel()
	// Without ACL DRYRUN, only the refusal would tell.
	master := redistest.Server(t, append([]string{"--rename-command", "ACL", ""}, withoutSpublish...)...)
	p := deployTrap(t, nodesOf(t, master, redistest.Replica(t, master.Addr)))
	c := p.connect()
	p.bait.Store(&bait{atBeacon, unanswered})
	var writes int
	redistest.WaitFor(t, "a write with a beacon", func() bool {
		writes++
		c.send("INCR n")
		p.waitForValue(master, "n", strconv.Itoa(writes))
		if p.bait.Load() != nil {
			c.await(strconv.Itoa(writes))
		}
		return p.bait.Load() == nil
	})
	p.moveOn()
	must(t, (<-p.caught).proxy.Close())
	c.expect("GET n", "-UNCERTAIN…; "+strconv.Itoa(writes))
}

func TestABeaconThatABusyMasterRefusedProvesNothing(t *testing.T) {
	t.Parallel()
	hidden := args("--rename-command", "CONFIG", "", "--lua-time-limit", "10")
	p := deployTrap(t, setup{replicas: 1, redis: hidden})
	c, script, other := p.connect(), p.connectToMaster(), p.connectToMaster()
	p.awaitBeacons(c)
	link := p.spring(c, "INCR n", atBeacon, undelivered)
	beacon, write, _ := bytes.Cut(p.takeOver(link), []byte("*2\r\n$4\r\nINCR"))
	suspicions := p.feed.suspects.Load()
	script.send(`EVAL "while true do end" 0`)
	redistest.WaitFor(t, "the proxy to be told BUSY", func() bool { return p.feed.suspects.Load() > suspicions })
	_, err := link.node.Write(beacon)
	must(t, err)
	other.expect("PING", "-BUSY…")
	other.expect("SCRIPT KILL", "OK")
	script.receive()
	_, err = link.node.Write(append([]byte("*2\r\n$4\r\nINCR"), write...))
	must(t, err)
	p.waitForValue(p.master, "n", "1")
	p.failOver()
	c.expect("GET n", "-UNCERTAIN…; 1")
}

// Valkey can have loaded a snapshot while it still shows its old offset. Other servers do a usual full sync here.
func TestASyncThatWasCutShortProvesNothing(t *testing.T) {
	t.Parallel()
	args := []string{"--repl-backlog-size", "16384"}
	dualChannel := redistest.Version(t).ValkeyAtLeast(8, 0)
	if dualChannel {
		args = append(args, "--dual-channel-replication-enabled", "yes")
	}
	master := redistest.Server(t, args...)
	var psyncsLeft atomic.Int64
	stream := redistest.Relay(t, imitate(t, master.Addr, func(node, replica net.Conn) {
		for buf := make([]byte, 4096); ; {
			n, err := replica.Read(buf)
			if bytes.Contains(buf[:n], []byte("PSYNC")) && psyncsLeft.Add(-1) == 0 {
				<-t.Context().Done()
			}
			if _, _ = node.Write(buf[:n]); err != nil {
				return
			}
		}
	}, passAll))
	replica := redistest.Replica(t, stream.Addr, args...)
	p, c := deployTrapWithClient(t, nodesOf(t, master, replica))
	stream.Cut()
	p.spring(c, "INCR n", atBeacon, unanswered)
	p.waitForValue(master, "n", "1")
	p.overflowBacklog()
	if dualChannel {
		psyncsLeft.Store(2)
	}
	redistest.Heal(t, stream)
	redistest.WaitFor(t, "the snapshot to be loaded", func() bool { return replica.Client.Get(t.Context(), "n").Val() == "1" })
	p.crash()
	c.expect("GET n", "-UNCERTAIN…; 1")
}

func TestAWriteThatADemotedMasterKeepsIsNotReplayed(t *testing.T) {
	t.Parallel()
	for _, gone := range []bool{false, true} {
		// With CONFIG hidden, only the replica's INFO tells of the setting.
		p := deployTrap(t, setup{replicas: 1, redis: args("--rename-command", "CONFIG", "hidden")})
		p.relays[p.master] = redistest.Relay(t, p.addrOf(p.master))
		p.announceAt(p.addrOf(p.master))
		c := p.connect()
		p.awaitBeacons(c)
		p.onAll("hidden SET replica-read-only no")
		p.awaitAudits()
		p.spring(c, "INCR n", atBeacon, undelivered)
		p.moveOn()
		former := p.promote()
		p.follow(former)
		if gone {
			p.relays[former].Cut()
		}
		p.announce()
		c.await(map[bool]string{false: "-UNCERTAIN…", true: "1"}[gone])
	}
}

func TestAnAssignmentThatWasRefusedGetsNoOK(t *testing.T) {
	t.Parallel()
	for _, write := range []string{"SET k v", "MSET k v", "SETEX k 1000 v"} {
		for code, refuse := range map[string]string{"NOPERM": "ACL SETUSER app -@write", "OOM": "CONFIG SET maxmemory 1"} {
			t.Run(write+" "+code, func(t *testing.T) {
				t.Parallel()
				p := deployTrap(t, setup{replicas: 1})
				p.onAll("ACL SETUSER app on nopass ~* &* +@all")
				p.awaitAudits()
				c := p.connect()
				c.expect("AUTH app x", "OK")
				p.awaitBeacons(c)
				c.expect(write, "OK")
				p.spring(c, write, "\r\nk\r\n", undelivered)
				p.onAll(refuse)
				p.failOver()
				c.await("-UNCERTAIN…")
			})
		}
	}
}

func TestNothingIsLookedUpForAUserWhoMayNotRead(t *testing.T) {
	t.Parallel()
	for _, rules := range []string{"%W~* +@all", "~* +@all -getrange", "~warm +@all (~n +set)"} {
		t.Run(rules, func(t *testing.T) {
			t.Parallel()
			p := deployTrap(t, setup{replicas: 1})
			p.onAll("ACL SETUSER app on nopass &* " + rules)
			p.awaitAudits()
			c := p.connect()
			c.expect("AUTH app x", "OK")
			p.awaitBeacons(c)
			p.spring(c, "SET n 1", atBeacon, unanswered)
			p.waitForValue(p.master, "n", "1")
			p.failOver()
			c.await("-UNCERTAIN…")
			if log := p.direct(p.master, "ACL LOG"); log != "[]" {
				t.Errorf("ACL LOG has %s", log)
			}
		})
	}
}

func TestABeaconSpoilsNoTransactionWhenMemoryRunsOut(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	c := d.connect()
	d.direct(d.master, "SETRANGE ballast 20000000 x")
	d.awaitBeacons(c)
	d.direct(d.master, "CONFIG SET maxmemory "+strconv.Itoa(d.info(d.master, "used_memory")*11/10))
	d.awaitAudits()
	c.expect("MULTI; DEL warm", "OK; QUEUED")
	d.direct(d.master, "CONFIG SET maxmemory 1")
	c.expect("EXEC", "[1]")
}

func TestCodeThatWritesNothingRunsWhileWritesArePaused(t *testing.T) {
	t.Parallel()
	const script = `"#!lua flags=no-writes\nreturn 1"`
	d := deploy(t, setup{replicas: 1})
	c := d.connect()
	sha := c.do("SCRIPT LOAD " + script)
	c.expect(`FUNCTION LOAD "#!lua name=lib\nredis.register_function{function_name='one',callback=function() return 1 end,flags={'no-writes'}}"`, "lib")
	d.awaitBeacons(c)
	redistest.WaitFor(t, "the functions to be known", func() bool {
		before := d.beacons()
		c.expect("FCALL one 0", "1")
		return d.beacons() == before
	})
	d.direct(d.master, "CLIENT PAUSE 600000 WRITE")
	c.expect("EVAL "+script+" 0; EVALSHA "+sha+" 0; FCALL one 0; MULTI; EVAL "+script+" 0; EXEC", "1; 1; 1; OK; QUEUED; [1]")
	c.expect("MULTI; SLOWLOG RESET; EXEC", "OK; QUEUED; [OK]")
	d.direct(d.master, "CLIENT UNPAUSE")
}

// Nobody could close the old link, whose write would run if that node became master again.
func TestWithoutClientKillNothingIsReplayedWhileTheOldMasterRuns(t *testing.T) {
	t.Parallel()
	for _, gone := range []bool{false, true} {
		p := deployTrap(t, setup{replicas: 1})
		p.relays[p.master] = redistest.Relay(t, p.addrOf(p.master))
		p.announceAt(p.addrOf(p.master))
		c := p.connect()
		p.awaitBeacons(c)
		p.direct(p.replicas[0], "ACL SETUSER default -client|kill")
		p.spring(c, "INCR n", atBeacon, undelivered)
		if former := p.promote(); gone {
			p.relays[former].Cut()
		}
		p.announce()
		c.await(map[bool]string{false: "-UNCERTAIN…", true: "1"}[gone])
	}
}
