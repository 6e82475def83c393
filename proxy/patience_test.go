package proxy_test

import (
	"net"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

func TestAQuietMasterIsSentNoMoreWrites(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1, configure: func(_ *config.Config, m *config.Master) { m.Replay = false }})
	c, witness := d.connect(), d.connect()
	c.expect("SET n 0", "OK")
	witness.expect(askForNotifications, "{server …; OK")
	redistest.WaitInSync(t, d.master, d.replicas...)
	d.master.Freeze()
	witness.await(">FAILING_OVER …")
	c.send("INCR n")
	d.waitUntil("the write to be held", func(m traffic.Master) bool { return m.Held == 1 })
	d.promote()
	d.announce()
	c.await("1")
}

func TestALostWriteOfAClientWhoHasGoneIsNotReplayed(t *testing.T) {
	t.Parallel()
	p := deployTrap(t, setup{replicas: 1})
	c, other := p.connect(), p.connect()
	p.awaitBeacons(c)
	other.expect("PING", "PONG")
	p.spring(c, "INCR n", atBeacon, undelivered)
	p.moveOn()
	p.master.Kill()
	p.setState(topology.MasterDown)
	clients := p.stats().Clients
	c.redis.Close()
	p.waitUntil("the client to be gone", func(m traffic.Master) bool { return m.Clients < clients })
	p.promote()
	p.announce()
	other.expect("INCR n", "1")
}

func TestAWriteThatWaitedBehindOtherCommandsGoesWithItsClient(t *testing.T) {
	t.Parallel()
	for _, lines := range []string{"INCR n", "GET k; INCR n", "SELECT 0; INCR n"} {
		t.Run(lines, func(t *testing.T) {
			t.Parallel()
			d := deploy(t, setup{configure: oneLoop})
			c, witness := d.connect(), d.connect()
			c.expect("SET n 0", "OK")
			witness.expect(askForNotifications, "{server …; OK")
			d.master.Freeze()
			witness.await(">FAILING_OVER …")
			c.send(lines)
			d.waitForBytes()
			d.outwait(time.Now(), 100*time.Millisecond)
			c.redis.Close()
			d.master.Thaw()
			d.waitUntil("the client to be gone", func(m traffic.Master) bool { return m.Clients == 1 })
			if n := d.direct(d.master, "GET n"); n != "0" {
				t.Errorf("n is %s", n)
			}
		})
	}
}

func TestAHeldWriteIsNotReleasedAsATimeoutFallsDue(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	c := d.connect()
	c.expect("SET n 0", "OK")
	d.setState(topology.MasterDown)
	sent := time.Now()
	c.send("GET k; INCR n")
	d.waitForHeld(2)
	d.outwait(time.Now(), 1950*time.Millisecond)
	d.setState(topology.MasterUp)
	c.await("nil; 1")
	if waited := time.Since(sent); waited < 2200*time.Millisecond {
		t.Errorf("it ran after %v", waited)
	}
}

func TestABulkLoadOutlastsASlowCommand(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{})
	c := d.connect()
	const spin = `local t = redis.call('TIME')[1] while redis.call('TIME')[1] - t < 2 do end return 0`
	c.send(times(1500, "INCR n") + `; EVAL "` + spin + `" 0; ` + times(1500, "INCR n"))
	must(t, c.socket.(*net.TCPConn).CloseWrite())
	for range 3000 {
		c.receive()
	}
	c.await("3000")
}
