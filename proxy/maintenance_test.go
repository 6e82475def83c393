package proxy_test

import (
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

const askForNotifications = "HELLO 3; CLIENT MAINT_NOTIFICATIONS ON moving-endpoint-type internal-ip"

func TestClientsThatAskAreToldOfAFailover(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	writer, idle, unasked, off, reset := d.connect(), d.connect(), d.connect(), d.connect(), d.connect()
	for _, c := range []*conn{writer, idle, off, reset} {
		c.expect(askForNotifications, "{server …; OK")
	}
	unasked.expect("HELLO 3", "{server …")
	off.expect("CLIENT MAINT_NOTIFICATIONS OFF", "OK")
	reset.expect("RESET; HELLO 3", "RESET; {server …")

	d.killMaster()
	idle.await(">FAILING_OVER 1 …")
	writer.expect("INCR n", ">FAILING_OVER 1 …")
	late := d.connect()
	late.expect(askForNotifications, "{server …; OK; >FAILING_OVER 1 …")
	d.promote()
	d.announce()
	if a, b := show(writer.receive()), show(writer.receive()); min(a, b) != "1" || max(a, b) != ">FAILED_OVER 2" {
		t.Errorf("the writer got %s and %s", a, b)
	}
	idle.await(">FAILED_OVER 2")
	late.await(">FAILED_OVER 2")
	for _, c := range []*conn{unasked, off, reset} {
		c.expect("PING", "PONG")
	}
}

func TestASilentMasterCountsAsAway(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	c := d.connect()
	c.expect(askForNotifications, "{server …; OK")
	d.master.Freeze()
	c.await(">FAILING_OVER …")
	d.master.Thaw()
	c.await(">FAILED_OVER …")
}

func TestNotificationsDoNotPileUpForAnIdleClient(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: oneLoop})
	idle, busy := d.connect(), d.connect()
	idle.expect(askForNotifications, "{server …; OK")
	for range 3 {
		busy.expect(askForNotifications, "{server …; OK")
		d.setState(topology.MasterDown)
		busy.await(">FAILING_OVER …")
		d.setState(topology.MasterUp)
		busy.await(">FAILED_OVER …")
	}
	idle.expect("PING", ">FAILING_OVER 1 …; >FAILED_OVER 2; PONG")
}

func TestBadRequestsForNotificationsAreRefused(t *testing.T) {
	t.Parallel()
	c := deploy(t, setup{}).connect()
	c.expect("CLIENT MAINT_NOTIFICATIONS ON; CLIENT MAINT_NOTIFICATIONS OFF; HELLO 3", "-ERR maintenance notifications need RESP3; OK; {server …")
	for _, arguments := range []string{"", "maybe", "ON moving-endpoint-type", "ON moving-endpoint-type x", "ON x none"} {
		c.expect("CLIENT MAINT_NOTIFICATIONS "+arguments, "-ERR …")
	}
	c.expect("MULTI; CLIENT MAINT_NOTIFICATIONS ON; EXEC", "OK; -ERR …; -EXECABORT…")
}

func TestANewClientIsToldAtOnce(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: oneLoop})
	first := d.connect()
	first.expect(askForNotifications, "{server …; OK")
	d.killMaster()
	first.await(">FAILING_OVER …")
	d.connect().expect(askForNotifications+"; PING", "{server …; OK; >FAILING_OVER …; PONG")
}
