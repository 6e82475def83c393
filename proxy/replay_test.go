package proxy_test

import (
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

const incrementScript = `EVAL "return redis.call('INCR','n')" 0`

// writeShape is a way to add one to n, with what is sent beforehand, and the replies if all goes well.
type writeShape struct{ before, lines, want, doubt string }

var writeShapes = map[string]writeShape{
	"plain":       {lines: "INCR n", want: "1", doubt: "-UNCERTAIN…"},
	"pipeline":    {lines: "RPUSH l a; INCR n; RPUSH l b; LRANGE l 0 -1", want: "1; 1; 2; [a b]", doubt: times(3, "-UNCERTAIN…") + "; [a b]"},
	"script":      {before: `EVAL "return redis.call('INCR','n')" 0; DEL n`, lines: incrementScript, want: "1", doubt: "-UNCERTAIN…"},
	"whole":       {lines: "MULTI; INCR n; GET n; EXEC", want: "OK; QUEUED; QUEUED; [1 1]", doubt: "OK; QUEUED; QUEUED; -UNCERTAIN…"},
	"interactive": {before: "MULTI; INCR n", lines: "EXEC", want: "[1]", doubt: "-UNCERTAIN…"},
	"pinned scripts": {
		before: "CLIENT TRACKING ON", lines: `RPUSH l a; EVAL "return redis.call('LLEN','l')" 0; ` + incrementScript,
		want: "1; 1; 1", doubt: times(3, "-UNCERTAIN…"),
	},
	"pinned": {before: "CLIENT TRACKING ON", lines: "INCR n", want: "1", doubt: "-UNCERTAIN…"},
}

func forShapes(t *testing.T, s setup, test func(*trap, *conn, writeShape)) {
	t.Parallel()
	for name, shape := range writeShapes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, c := deployTrapWithClient(t, s)
			c.doEach(shape.before)
			test(p, c, shape)
			c.expect("GET n", "1")
		})
	}
}

func (d *deployment) expectReplays(some bool) {
	d.t.Helper()
	if replayed := d.stats().Replayed; replayed > 0 != some {
		d.t.Errorf("%d writes were replayed", replayed)
	}
}

func TestAWriteThatNeverArrivedIsReplayed(t *testing.T) {
	forShapes(t, setup{replicas: 2}, func(p *trap, c *conn, shape writeShape) {
		p.spring(c, shape.lines, atBeacon, undelivered)
		p.moveOn()
		p.crash()
		c.await(shape.want)
		p.expectReplays(true)
	})
}

func TestAWriteThatWasNotReplicatedIsReplayed(t *testing.T) {
	forShapes(t, setup{replicas: 1}, func(p *trap, c *conn, shape writeShape) {
		p.relayReplication().Stall(localredis.ToClient)
		p.spring(c, shape.lines, atBeacon, unanswered)
		p.waitForValue(p.master, "n", "1")
		p.crash()
		c.await(shape.want)
		p.expectReplays(true)
	})
}

func TestAWriteThatSurvivedIsNotReplayed(t *testing.T) {
	forShapes(t, setup{replicas: 2}, func(p *trap, c *conn, shape writeShape) {
		p.spring(c, shape.lines, atBeacon, unanswered)
		p.waitForValue(p.master, "n", "1")
		p.failOver()
		c.await(shape.doubt)
		p.expectReplays(false)
	})
}

func TestAWriteOnADroppedLinkRunsOnce(t *testing.T) {
	forShapes(t, setup{replicas: 1}, func(p *trap, c *conn, shape writeShape) {
		link := p.spring(c, shape.lines, atBeacon, undelivered)
		p.moveOn()
		must(p.t, link.proxy.Close())
		c.await(shape.want)
		p.expectReplays(true)
		// The network delivers the first copy after all. The master must have closed that connection.
		if _, err := link.node.Write(<-link.kept); err == nil {
			p.t.Error("the master could still be sent the first copy")
		}
	})
}

func TestAWriteThatRanOnADroppedLinkIsNotReplayed(t *testing.T) {
	forShapes(t, setup{replicas: 1}, func(p *trap, c *conn, shape writeShape) {
		link := p.spring(c, shape.lines, atBeacon, unanswered)
		p.waitForValue(p.master, "n", "1")
		must(p.t, link.proxy.Close())
		c.await(shape.doubt)
		p.expectReplays(false)
	})
}

func TestALostMessageIsPublishedOnce(t *testing.T) {
	t.Parallel()
	p := deployTrap(t, setup{replicas: 1})
	c, subscriber := p.connect(), p.connect()
	p.awaitBeacons(c)
	subscriber.expect("SUBSCRIBE news", "[subscribe news 1]")
	p.spring(c, "PUBLISH news first", atBeacon, undelivered)
	p.moveOn()
	p.crash()
	c.expect("PUBLISH news second", "1; 1")
	subscriber.await("[message news first]; [message news second]")
}

func TestAnAssignmentThatSurvivedGetsItsReply(t *testing.T) {
	t.Parallel()
	for lines, want := range map[string]string{
		"SET n 1": "OK", "SET n 1 EX 1000": "OK", "SETEX n 1000 1": "OK", "MSET m 2 n 1": "OK",
		"SET n 1 NX": "-UNCERTAIN…", "SET n 1 GET": "-UNCERTAIN…",
	} {
		t.Run(lines, func(t *testing.T) {
			t.Parallel()
			p, c := deployTrapWithClient(t, setup{replicas: 1})
			p.spring(c, lines, atBeacon, unanswered)
			p.waitForValue(p.master, "n", "1")
			p.failOver()
			c.await(want)
			p.expectReplays(false)
		})
	}
}

func TestAnAssignmentBehindItsBeaconIsNotTakenForDone(t *testing.T) {
	t.Parallel()
	// The key has the same value already, but the write would have changed its lifetime.
	for before, lines := range map[string]string{"SET key 0": "SET key 1", "SET key 1 EX 1000": "SET key 1", "SET key 1": "SET key 1 EX 1000"} {
		t.Run(before, func(t *testing.T) {
			t.Parallel()
			p, c := deployTrapWithClient(t, setup{replicas: 1})
			c.expect(before, "OK")
			p.spring(c, lines, "\r\nkey\r\n", undelivered)
			p.moveOn()
			p.crash()
			c.await("-UNCERTAIN…")
		})
	}
}

// In each of these the new master has the write, and the listener never hears its beacon.
func TestAnUnheardBeaconProvesNothing(t *testing.T) {
	t.Parallel()
	for name, hide := range map[string]func(p *trap, stream *localredis.Relay){
		"a full resync": func(p *trap, stream *localredis.Relay) {
			p.direct(p.master, "CONFIG SET repl-backlog-size 16384")
			stream.Cut()
			p.overflowBacklog()
			before := p.info(p.master, "sync_full")
			redistest.Heal(p.t, stream)
			p.waitForInfo(p.master, "sync_full", before+1)
		},
		"a restart": func(p *trap, stream *localredis.Relay) {
			p.replicas[0].Kill()
			redistest.Heal(p.t, stream)
			redistest.Restart(p.t, p.replicas[0])
		},
		"a lost subscription": func(p *trap, stream *localredis.Relay) {
			p.direct(p.replicas[0], "ACL SETUSER default -subscribe resetchannels")
			redistest.WaitFor(p.t, "the listener to be closed", func() bool { return p.direct(p.replicas[0], "PUBSUB CHANNELS") == "[]" })
			redistest.Heal(p.t, stream)
			p.moveOn()
			p.direct(p.replicas[0], "ACL SETUSER default +@all allchannels")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := deployTrap(t, setup{replicas: 1})
			c, stream := p.connect(), p.relayReplication()
			p.awaitBeacons(c)
			stream.Stall(localredis.ToClient)
			p.spring(c, "INCR n", atBeacon, unanswered)
			p.waitForValue(p.master, "n", "1")
			hide(p, stream)
			p.moveOn()
			p.failOver()
			c.expect("GET n", "-UNCERTAIN…; 1")
		})
	}
}

func TestARefusedBeaconProvesNothing(t *testing.T) {
	t.Parallel()
	for _, ownRules := range []string{"+@all", "-acl|dryrun"} {
		t.Run(ownRules, func(t *testing.T) {
			t.Parallel()
			refuseBeacon(t, ownRules)
		})
	}
}

func refuseBeacon(t *testing.T, ownRules string) {
	p := deployTrap(t, setup{replicas: 1})
	p.onAll("ACL SETUSER default " + ownRules)
	p.onAll("ACL SETUSER app on nopass ~* &* +@all")
	p.awaitAudits()
	c := p.connect()
	c.expect("AUTH app x", "OK")
	p.awaitBeacons(c)
	link := p.spring(c, "INCR n", atBeacon, undelivered)
	// The rules change while the beacon is on its way.
	p.onAll("ACL SETUSER app resetchannels")
	p.setState(topology.MasterDown)
	_, err := link.node.Write(p.takeOver(link))
	must(t, err)
	p.waitForValue(p.master, "n", "1")
	p.failOver()
	c.expect("GET n", "-UNCERTAIN…; 1")
}

func TestASecondFailoverDoesNotDoubleAWrite(t *testing.T) {
	t.Parallel()
	failOverTwice(t, writeShape{lines: "INCR n"})
}

func TestASecondFailoverDoesNotRunAnAbortedTransaction(t *testing.T) {
	t.Parallel()
	failOverTwice(t, writeShape{before: "WATCH n; MULTI; INCR n", lines: "EXEC"})
}

// failOverTwice has the first successor lack the write. The second has it, as it never followed the first.
func failOverTwice(t *testing.T, shape writeShape) {
	p := deployTrap(t, setup{replicas: 2})
	c, behind, ahead := p.connect(), p.replicas[0], p.replicas[1]
	stream := p.relayReplication()
	p.follow(ahead)
	p.moveOn()
	p.awaitBeacons(c)
	if shape.before != "" {
		c.expect(shape.before, "OK; OK; QUEUED")
	}
	stream.Stall(localredis.ToClient)
	p.spring(c, shape.lines, atBeacon, unanswered)
	p.waitForValue(ahead, "n", "1")
	p.master.Kill()
	p.replicas = p.replicas[:1]
	p.promote()
	p.announce(func(s *topology.Snapshot) { s.Hold, s.Replicas = true, []topology.Node{{Addr: ahead.Addr}} })
	p.waitUntil("the write to be cleared", func(m traffic.Master) bool { return m.Replayed == 1 })
	behind.Kill()
	p.replicas = []*localredis.Server{ahead}
	p.promote()
	p.announce(func(s *topology.Snapshot) { s.Hold = false })
	c.expect("GET n", "-UNCERTAIN…; 1")
}

func TestAnOldMasterThatWakesDoublesNothing(t *testing.T) {
	t.Parallel()
	p, c := deployTrapWithClient(t, setup{replicas: 1})
	link := p.spring(c, "INCR n", atBeacon, undelivered)
	p.moveOn()
	former := p.promote()
	p.announce()
	c.await("1")
	late := newConn(t, dial(t, former.Addr))
	late.sendRaw(<-link.kept)
	p.waitForValue(former, "n", "1")
	p.follow(former)
	p.replicas = append(p.replicas, former)
	p.announce()
	p.switchOver()
	c.expect("GET n", "1")
}

func TestAUserWhoMayNotPublishGetsTheProofByOffset(t *testing.T) {
	t.Parallel()
	for moved, want := range map[bool]string{false: "1", true: "-UNCERTAIN…"} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			p := deployTrap(t, setup{replicas: 1})
			p.onAll("ACL SETUSER app on nopass ~* resetchannels +@all")
			p.awaitAudits()
			p.direct(p.master, "CONFIG SET repl-ping-replica-period 3600")
			c := p.connect()
			c.expect("AUTH app x; SET warm 1", "OK; OK")
			p.awaitReading()
			c.expect("SET warm 2", "OK")
			p.awaitReading()
			p.spring(c, "INCR n", "INCR", undelivered)
			if moved {
				p.moveOn()
			}
			if log := p.direct(p.master, "ACL LOG"); log != "[]" {
				t.Errorf("ACL LOG has %s", log)
			}
			p.crash()
			c.await(want)
		})
	}
}

func TestAProxyThatMayNotListenAsksAgainOnceItMay(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	c, replica := d.connect(), d.replicas[0]
	d.awaitBeacons(c)
	d.direct(replica, "ACL SETUSER default resetchannels")
	redistest.WaitFor(t, "a refusal", func() bool { return d.direct(replica, "ACL LOG") != "[]" })
	audits := d.calls("acl|list", replica)
	redistest.WaitFor(t, "the rules to be read", func() bool { return d.calls("acl|list", replica) > audits+1 })
	d.direct(replica, "ACL SETUSER default allchannels")
	d.awaitBeacons(c)
}

func TestAWriteThatMayHaveStalledTheMasterIsNotReplayed(t *testing.T) {
	t.Parallel()
	const doubt = "-UNCERTAIN…"
	for name, shape := range map[string]writeShape{
		"a new script":              {before: "PING", lines: incrementScript, want: doubt},
		"a script that has ended":   {before: incrementScript, lines: incrementScript, want: "2"},
		"one that has in a MULTI":   {before: "MULTI; " + incrementScript + "; EXEC", lines: incrementScript, want: "2"},
		"one that was only queued":  {before: "MULTI; " + incrementScript + "; DISCARD", lines: incrementScript, want: doubt},
		"a heavy whole transaction": {before: "PING", lines: "MULTI; ZUNIONSTORE a 1 b; EXEC", want: "OK; QUEUED; " + doubt},
		"a heavy open transaction":  {before: "MULTI; ZUNIONSTORE a 1 b", lines: "EXEC", want: doubt},
		"a usual transaction, open": {before: "MULTI; INCR n", lines: "EXEC", want: "[1]"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, c := deployTrapWithClient(t, setup{replicas: 1})
			c.doAll(shape.before)
			p.spring(c, shape.lines, atBeacon, undelivered)
			silentSince := time.Now()
			p.moveOn()
			p.outwait(silentSince, shortDownAfter)
			p.promote()
			p.announce(func(s *topology.Snapshot) { s.DownAfter = shortDownAfter })
			c.await(shape.want)
		})
	}
}

func TestReplayCanBeTurnedOff(t *testing.T) {
	t.Parallel()
	p := deployTrap(t, setup{replicas: 1, configure: func(_ *config.Config, m *config.Master) { m.Replay = false }})
	c := p.connect()
	c.expect("SET warm 1", "OK")
	p.awaitReading()
	before := p.beacons()
	p.spring(c, "INCR n", "INCR", undelivered)
	if beacons, channels := p.beacons()-before, p.direct(p.replicas[0], "PUBSUB CHANNELS"); beacons != 0 || channels != "[]" {
		t.Errorf("there were %d beacons, and subscriptions to %s", beacons, channels)
	}
	p.crash()
	c.expect("GET n", "-UNCERTAIN…; nil")
}

func TestUncertainCanCloseTheConnection(t *testing.T) {
	t.Parallel()
	p := deployTrap(t, setup{configure: func(_ *config.Config, m *config.Master) { m.Uncertain = config.UncertainClose }})
	c, bystander := p.connect(), p.connect()
	bystander.expect("PING", "PONG")
	link := p.spring(c, "INCR n", "INCR", unanswered)
	p.waitForValue(p.master, "n", "1")
	must(t, link.proxy.Close())
	c.awaitClose()
	bystander.expect("GET n", "1")
}

func TestNoClientSeesABeacon(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	d.onAll("ACL SETUSER plain on nopass ~* &* +@all -spublish")
	d.awaitAudits()
	c, subscriber, monitor := d.connect(), d.connect(), d.connect()
	c.expect("AUTH plain x", "OK")
	d.awaitBeacons(c)
	subscriber.expect("PSUBSCRIBE *", "[psubscribe * 1]")
	monitor.expect("MONITOR", "OK")
	c.expect("SET warm 2; PUBLISH news end; KEYS *", "OK; 1; [warm]")
	subscriber.await("[pmessage * news end]")
	for line := ""; !strings.Contains(line, `"news"`); {
		if line = show(monitor.receive()); strings.Contains(line, `PUBLISH" "`+topology.ChannelPrefix) {
			t.Fatalf("MONITOR shows %s", line)
		}
	}
}

// After an orderly close, the kernel would go on trying to deliver the write.
func TestALinkToAFormerMasterIsReset(t *testing.T) {
	t.Parallel()
	p, c := deployTrapWithClient(t, setup{replicas: 1})
	link := p.spring(c, "INCR n", atBeacon, undelivered)
	p.promote()
	p.announce()
	c.await("1")
	if <-link.kept; !errors.Is(link.end, syscall.ECONNRESET) {
		t.Errorf("the link ended with %v", link.end)
	}
}
