package proxy_test

import (
	"strconv"
	"sync"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

// beginStop returns once the drain has begun.
func (d *deployment) beginStop() {
	var stopping sync.WaitGroup
	stopping.Go(d.stop)
	d.t.Cleanup(stopping.Wait)
	redistest.WaitFor(d.t, "the drain", func() bool { return d.proxy.Stats().Draining })
}

func TestADrainClosesEachClientWhenItHasNothingInFlight(t *testing.T) {
	t.Parallel()
	d := deploy(t, limits(func(p *config.Proxy) { p.DrainTimeout = redistest.Patience }))
	idle, told, halfway, transacting, waiting := d.connect(), d.connect(), d.connect(), d.connect(), d.connect()
	idle.expect("PING", "PONG")
	told.expect(askForNotifications, "{server …; OK")
	halfway.sendRaw([]byte("PING\r\n*2\r\n$4\r\nECHO\r\n$2\r\na"))
	halfway.await("PONG")
	transacting.expect("MULTI; INCR n", "OK; QUEUED")
	d.direct(d.master, "CLIENT PAUSE 600000 WRITE")
	waiting.expect("PING; INCR m", "PONG")

	d.beginStop()
	idle.awaitClose()
	told.await(">MOVING 1 1 nil")
	told.awaitClose()
	halfway.sendRaw([]byte("b\r\n"))
	halfway.await("ab")
	halfway.awaitClose()
	waiting.send("INCR m")
	d.waitUntil("the two to stay", func(m traffic.Master) bool { return m.Clients == 2 })
	transacting.send("EXEC")
	d.direct(d.master, "CLIENT UNPAUSE")
	transacting.await("[1]")
	waiting.await("1")
	// Whether the second write was read before the first was answered is a race, but none runs unanswered.
	answered := 1
	if _, err := waiting.redis.Receive(); err == nil {
		answered++
	}
	if got := d.direct(d.master, "GET m"); got != strconv.Itoa(answered) {
		t.Errorf("%s writes ran, and %d were answered", got, answered)
	}
}
