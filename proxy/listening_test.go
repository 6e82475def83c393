package proxy_test

import (
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

func TestSubscriptionsMoveUnnoticed(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	old, modern, publisher := d.connect(), d.connect(), d.connect()
	old.expect("SUBSCRIBE c d; PSUBSCRIBE p*; SSUBSCRIBE s; UNSUBSCRIBE d",
		"[subscribe c 1]; [subscribe d 2]; [psubscribe p* 3]; [ssubscribe s 1]; [unsubscribe d 2]")
	modern.expect("HELLO 3; SUBSCRIBE c; GET k", "{…; >subscribe c 1; nil")
	publisher.expect("PING", "PONG")
	d.killMaster()
	publisher.send("PUBLISH c x; PUBLISH d x; PUBLISH p1 y; SPUBLISH s z")
	d.waitForHeld(4)
	d.promote()
	d.announce()
	publisher.await("2; 0; 1; 1")
	old.expect("PING; GET k", "[message c x]; [pmessage p* p1 y]; [smessage s z]; [pong ]; -ERR Can't execute 'get'…")
	modern.expect("PING", ">message c x; PONG")
	old.expect("UNSUBSCRIBE; PUNSUBSCRIBE; SUNSUBSCRIBE; RPUSH l message a b; LRANGE l 0 -1",
		"[unsubscribe c 1]; [punsubscribe p* 0]; [sunsubscribe s 0]; 3; [message a b]")
	old.expect("UNSUBSCRIBE", d.connectToMaster().do("UNSUBSCRIBE"))
}

func TestSubscribersAreToldWhenTheyCannotMove(t *testing.T) {
	t.Parallel()
	for name, configure := range map[string]func(*config.Config, *config.Master){
		"by choice":      func(_ *config.Config, m *config.Master) { m.Subscribers = config.CloseSubscribers },
		"without master": func(_ *config.Config, m *config.Master) { m.HoldTimeout = time.Second },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := deploy(t, setup{configure: configure})
			c := d.connect()
			c.expect("SUBSCRIBE c", "[subscribe c 1]")
			d.killMaster()
			c.awaitClose()
		})
	}
}

func TestASubscriberThatLosesPermissionIsClosed(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	d.direct(d.master, "ACL SETUSER app on >secret &c +@all")
	c := d.connect()
	c.expect("AUTH app secret; SUBSCRIBE c other; SUBSCRIBE c", "OK; -NOPERM…; [subscribe c 1]")
	d.direct(d.master, "ACL SETUSER app resetchannels")
	c.awaitClose()
}

func TestKeyspaceEventsContinueOnTheNewMaster(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	listener, writer := d.connect(), d.connect()
	listener.expect("CONFIG SET notify-keyspace-events KEA; SUBSCRIBE __keyevent@0__:set", "OK; [subscribe…")
	d.failOver()
	d.waitForInfo(d.master, "pubsub_channels", 1)
	writer.expect("SET k v", "OK")
	listener.await("[message __keyevent@0__:set k]")
}

func TestMonitorMovesToTheNewMaster(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	monitor, writer := d.connect(), d.connect()
	monitor.expect("MONITOR", "OK")
	for _, value := range []string{"before", "after"} {
		writer.expect("SET k "+value, "OK")
		redistest.WaitFor(t, "the write to be shown", func() bool { return strings.HasSuffix(show(monitor.receive()), `"k" "`+value+`"`) })
		if value == "before" {
			d.failOver()
			redistest.WaitFor(t, "the monitor to move", func() bool { return strings.Contains(d.direct(d.master, "CLIENT LIST"), "flags=O") })
		}
	}
}

func TestTrackingInvalidatesAndSurvivesFailover(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	cache, writer := d.connect(), d.connect()
	cache.expect("HELLO 3; CLIENT TRACKING ON; GET k", "{…; OK; nil")
	writer.expect("SET k 2", "OK")
	cache.await(">invalidate [k]")
	cache.expect("GET k", "2")
	d.failOver()
	cache.await(">invalidate nil; >invalidate nil")
	cache.expect("GET k", "2")
	writer.expect("SET k 3", "OK")
	cache.await(">invalidate [k]")
}

func TestOptInTrackingSplitsTheOtherReads(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	cache, writer := d.connect(), d.connect()
	cache.expect("HELLO 3; CLIENT TRACKING ON OPTIN", "{…; OK")
	d.waitForSplitting(cache, "GET plain", "nil")
	cache.expect("CLIENT CACHING YES; MULTI; PTTL a; GET a; EXEC; CLIENT CACHING YES", "OK; OK; QUEUED; QUEUED; [-2 nil]; OK")
	writer.expect("MSET plain 1 a 1", "OK")
	cache.await(">invalidate [a]")

	// The last CLIENT CACHING went to the old master, and still counts.
	d.failOver()
	cache.await(">invalidate nil; >invalidate nil")
	cache.expect("GET b", "nil")
	writer.expect("SET b 1", "OK")
	cache.await(">invalidate [b]")
}

func TestRedirectedBroadcastSurvivesFailover(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	target, cache, writer := d.connect(), d.connect(), d.connect()
	id := target.do("CLIENT ID")
	target.expect("SUBSCRIBE __redis__:invalidate", "[subscribe…")
	cache.expect("CLIENT TRACKING ON REDIRECT 999; CLIENT TRACKING ON BCAST PREFIX a REDIRECT "+id+"; CLIENT TRACKING ON BCAST PREFIX b REDIRECT "+id+"; CLIENT GETREDIR",
		"-ERR The client ID…; OK; OK; "+id)
	writer.expect("MSET a1 1 c1 1", "OK")
	target.await("[message __redis__:invalidate [a1]]")
	d.failOver()
	target.await(times(2, "[message __redis__:invalidate nil]"))
	cache.expect("CLIENT TRACKINGINFO", "[flags [on bcast] redirect "+id+" prefixes [a b]]")
	writer.expect("SET a2 1", "OK")
	target.await("[message __redis__:invalidate [a2]]")
}

func TestBlockedCallsAreIssuedAgain(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	popper, timed, overdue, reader, group := d.connect(), d.connect(), d.connect(), d.connect(), d.connect()
	reader.expect("XADD x 1-1 f old; XGROUP CREATE x g $", "1-1; OK")
	popper.send("BLMOVE q done LEFT LEFT 0; LLEN done")
	timed.send("BLPOP never 1000")
	reader.send("XREAD BLOCK 0 STREAMS x empty $ $")
	group.send("XREADGROUP GROUP g c BLOCK 0 STREAMS x >")
	d.waitForInfo(d.master, "blocked_clients", 4)
	overdue.send("BLPOP never 2")
	redistest.WaitFor(t, "the calls to arrive", func() bool { return strings.Count(d.direct(d.master, "CLIENT LIST"), "cmd=blpop") == 2 })
	d.killMaster()
	overdue.await("nil")

	// These arrive at the new master before the proxy knows of it.
	d.promote()
	monitor := d.connectToMaster()
	monitor.expect("MONITOR", "OK")
	d.direct(d.master, "LPUSH q item")
	d.direct(d.master, "XADD x 2-1 f gap")
	d.direct(d.master, "XADD empty 1-1 f gap")
	d.announce()
	popper.await("item; 1")
	reader.await("[[x [[2-1 [f gap]]]] [empty [[1-1 [f gap]]]]]")
	group.await("[[x [[2-1 [f gap]]]]]")
	d.waitForInfo(d.master, "blocked_clients", 1)
	d.direct(d.master, "LPUSH never x")
	timed.await("[never x]")
	var reissued []string
	for call := regexp.MustCompile(`"BLPOP" "never" "(.*)"`); reissued == nil; {
		reissued = call.FindStringSubmatch(show(monitor.receive()))
	}
	// The call has outlasted the other one's two seconds.
	if left, err := strconv.ParseFloat(reissued[1], 64); err != nil || left >= 999 || left < 900 {
		t.Errorf("the call did not get its remaining time: %s", reissued[0])
	}
}

func TestWaitCoversTheCallersWrites(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	a, b := d.connect(), d.connect()
	a.expect("SET k 0; WAIT 2 0", "OK; 2")
	release := d.holdBack()
	a.expect("SET k 1; WAIT 1 100", "OK; 0")
	a.send("WAIT 2 0")
	d.waitForInfo(d.master, "blocked_clients", 1)
	b.expect("SET j 1", "OK")
	release()
	a.await("2")

	a.expect("SET k 2", "OK")
	d.switchOver()
	a.expect("WAIT 2 0; SET k 3", "2; OK")
	d.failOver()
	d.waitUntil("the new master", func(m traffic.Master) bool { return m.Writable })
	a.expect("WAIT 1 0; SET k 4; WAIT 1 0", "0; OK; 1")
}

func TestAPushDoesNotOvertakeTheReadsBeforeItsCause(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	c := d.connect()
	c.expect("HELLO 3; CONFIG SET notify-keyspace-events KEA; SUBSCRIBE __keyspace@0__:heard", "{…; OK; >subscribe…")
	for _, before := range [][2]string{{"GET k", "nil"}, {"SET other v; GET k", "OK; nil"}} {
		d.waitForSplitting(c, "GET k", "nil")
		d.direct(d.replicas[0], "CLIENT PAUSE 100")
		c.send(before[0] + "; SET heard v")
		c.await(before[1])
		// Versions of Redis differ in which of these comes first.
		if both := show(c.receive()) + "; " + show(c.receive()); !strings.Contains(both, "OK") || !strings.Contains(both, ">message") {
			t.Errorf("got %s", both)
		}
	}
}
