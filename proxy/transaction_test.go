package proxy_test

import (
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

func TestConnectionCommandsWorkInsideTransactions(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	c := d.connect()
	id := c.do("CLIENT ID")
	c.expect("MULTI; PING; SELECT 1; CLIENT SETNAME n; CLIENT GETNAME; CLIENT ID; SET k 1; EXEC",
		"OK; "+times(6, "QUEUED")+"; [PONG OK OK n "+id+" OK]")
	d.waitForSplitting(c, "GET k", "1")
	d.connect().expect("GET k", "nil")
	c.expect("MULTI; SELECT 2; DISCARD; GET k", "OK; QUEUED; OK; 1")
	c.expect("MULTI; HELLO 3; EXEC; HGETALL h", "OK; QUEUED; [{server…; {}")
	c.expect("MULTI; SET k 2; RESET; EXEC; GET k", "OK; QUEUED; RESET; -ERR EXEC without MULTI; nil")
}

func TestARefusedCommandAbortsItsTransaction(t *testing.T) {
	t.Parallel()
	c := deploy(t, setup{}).connect()
	c.expect("MULTI; SET k 1; SHUTDOWN; EXEC", "OK; QUEUED; -ERR this command would…; -EXECABORT…")
	c.expect("MULTI; SET k 1; GET; EXEC; EXISTS k", "OK; QUEUED; -ERR wrong number…; -EXECABORT…; 0")
}

func TestAnOpenTransactionMovesToTheNewMaster(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	clean, dirty := d.connect(), d.connect()
	clean.expect("SELECT 1; MULTI; INCR a", "OK; OK; QUEUED")
	dirty.expect("MULTI; INCR x; NOSUCH", "OK; QUEUED; -ERR unknown command…")
	d.failOver()
	clean.expect("INCR b; EXEC; ECHO end; MGET a b", "QUEUED; [1 1]; end; [1 1]")
	dirty.expect("INCR y; EXEC; DBSIZE", "QUEUED; -EXECABORT…; 0")
}

func TestATransactionOnADemotedMasterRunsOnceElsewhere(t *testing.T) {
	t.Parallel()
	for lines, want := range map[string]string{"INCR b; EXEC; ECHO end": "QUEUED; [1 1]; end", "EXEC; ECHO end": "[1]; end"} {
		t.Run(lines, func(t *testing.T) {
			t.Parallel()
			d := deploy(t, setup{replicas: 1, relayed: true})
			c, relay := d.connect(), d.relays[d.master]
			c.expect("MULTI; INCR a", "OK; QUEUED")
			relay.Stall(localredis.ToClient)
			former := d.promote()
			d.follow(former)
			refusals := d.info(former, "total_error_replies")
			c.send(lines)
			redistest.WaitFor(t, "the refusal", func() bool { return d.info(former, "total_error_replies") > refusals })
			redistest.Heal(t, relay)
			d.waitUntil("the commands to be held", func(m traffic.Master) bool { return m.Held > 0 })
			d.announce()
			c.await(want)
			c.expect("GET a", "1")
		})
	}
}

func TestWatch(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	a, b := d.connect(), d.connect()
	a.expect("WATCH k; GET k", "OK; nil")
	b.expect("SET k b", "OK")
	a.expect("MULTI; SET k a; EXEC; GET k", "OK; QUEUED; nil; b")

	a.expect("WATCH k", "OK")
	b.expect("WATCH k; MULTI; SET k b2", "OK; OK; QUEUED")
	d.failOver()
	a.expect("GET k; WATCH j; MULTI; SET k a; EXEC", "b; OK; OK; QUEUED; nil")
	b.expect("EXEC", "nil")
	a.expect("WATCH k; MULTI; SET k a; EXEC", "OK; OK; QUEUED; [OK]")
}

func TestScriptsAreKnownOnEveryNodeThatRunsThem(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	c := d.connect()
	loaded := c.do("SCRIPT LOAD 'return 1'")
	c.expect("EVAL 'return 2' 0", "2")
	const evaluated = "7f923f79fe76194c868d7e1d0820de36700eb649"
	d.waitForSplitting(c, "EVALSHA_RO "+strings.ToUpper(loaded)+" 0", "1")
	d.failOver()
	c.expect("MULTI; EVALSHA "+loaded+" 0; EXEC; EVALSHA "+evaluated+" 0", "OK; QUEUED; [1]; 2")
	d.waitForSplitting(c, "EVALSHA_RO "+loaded+" 0", "1")
	c.expect("SCRIPT FLUSH; EVALSHA_RO "+loaded+" 0", "OK; -NOSCRIPT…")

	c.expect(`FUNCTION LOAD "#!lua name=l\nredis.register_function{function_name='f',callback=function() return 3 end,flags={'no-writes'}}"`, "l")
	d.waitForSplitting(c, "FCALL_RO f 0", "3")
}

func TestAHungScriptCanBeKilled(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{redis: args("--busy-reply-threshold", "10")})
	var conns []*conn
	for range 2 * d.config.Proxy.Threads {
		c := d.connect()
		c.expect("SELECT 1", "OK")
		conns = append(conns, c)
	}
	conns[0].send("PING; EVAL 'while true do end' 0")
	for _, c := range conns[1:] {
		redistest.WaitFor(t, "BUSY", func() bool { return strings.HasPrefix(c.do("PING"), "-BUSY") })
	}
	conns[1].expect("SCRIPT KILL", "OK")
	conns[0].await("PONG; -ERR Script killed…")
}

func TestUnpauseDoesNotQueueBehindPausedWrites(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	c := d.connect()
	c.expect("CLIENT PAUSE 600000 WRITE", "OK")
	var writers []*conn
	for range d.config.Proxy.Threads {
		writer := d.connect()
		writer.send("SET k v")
		writers = append(writers, writer)
	}
	d.waitForInfo(d.master, "blocked_clients", len(writers))
	c.expect("CLIENT UNPAUSE", "OK")
	for _, writer := range writers {
		writer.await("OK")
	}
}

func TestPushesInsideExecDoNotHideLaterResults(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	c := d.connect()
	c.expect("RPUSH l zero; HELLO 3; SUBSCRIBE c", "1; {…; >subscribe c 1")
	c.send("MULTI; PUBLISH c x; SELECT 1; EXEC; UNSUBSCRIBE; LLEN l")
	redistest.WaitFor(t, "the last confirmation", func() bool { return show(c.receive()) == ">unsubscribe c 0" })
	c.await("0")
	d.connect().expect("HELLO 3; BLPOP l 0", "{…; [l zero]")
}

func TestAScriptFirstRunReadOnlyIsKnownToTheMaster(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	c := d.connect()
	d.waitForSplitting(c, "GET k", "nil")
	c.expect("EVAL_RO 'return 2' 0", "2")
	c.expect("EVALSHA 7f923f79fe76194c868d7e1d0820de36700eb649 0", "2")
}
