package proxy_test

import (
	"bytes"
	"errors"
	"io"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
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
	told.do("CLIENT SETINFO lib-name node-redis")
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

func patientDrain() setup {
	return limits(func(p *config.Proxy) { p.DrainTimeout = 2 * redistest.Patience })
}

// A pool checks a connection before it uses it, and takes one with an unread notice for healthy.
func TestADrainLeavesNoUnreadNoticeOnAPooledConnection(t *testing.T) {
	t.Parallel()
	d := deploy(t, patientDrain())
	pooled, speaking := d.connect(), d.connect()
	pooled.expect(askForNotifications, "{server …; OK")
	speaking.expect(askForNotifications, "{server …; OK")
	speaking.sendRaw([]byte("PING\r\nPI"))
	speaking.await("PONG")

	d.beginStop()
	pooled.awaitClose()
	speaking.sendRaw([]byte("NG\r\n"))
	speaking.await(">MOVING 1 1 nil; PONG")
	speaking.awaitClose()
}

func TestADrainDeliversWhatABlockedCallHasPopped(t *testing.T) {
	t.Parallel()
	s := patientDrain()
	s.relayed = true
	d := deploy(t, s)
	served, unserved := d.connect(), d.connect()
	served.send("BLPOP q 0")
	unserved.send("BLPOP other 0")
	d.waitForInfo(d.master, "blocked_clients", 2)
	d.relays[d.master].Stall(localredis.ToClient)
	d.direct(d.master, "RPUSH q item")
	// Once the youngest client has been closed, the others have been considered too.
	idle := d.connect()
	d.waitUntil("the third client", func(m traffic.Master) bool { return m.Clients == 3 })

	d.beginStop()
	idle.awaitClose()
	redistest.Heal(t, d.relays[d.master])
	served.await("[q item]")
	served.awaitClose()
	unserved.awaitClose()
}

func TestADrainClosesABlockedCallThatTheMasterWillNotEnd(t *testing.T) {
	t.Parallel()
	d := deploy(t, patientDrain())
	blocked := d.connect()
	blocked.send("BLPOP q 0")
	d.waitForInfo(d.master, "blocked_clients", 1)
	d.direct(d.master, "ACL SETUSER default -client|unblock")
	d.beginStop()
	blocked.awaitClose()
}

// After a reset, a library drops the replies that it has not read, and sends those writes again.
func TestADrainDoesNotResetAClientThatGoesOnSending(t *testing.T) {
	t.Parallel()
	d := deploy(t, limits(func(p *config.Proxy) { p.DrainTimeout = 10 * time.Second }))
	c := d.connect()
	c.expect("INCR n", "1")
	// It stays in the middle of a command, and so is not closed before commands are no longer taken.
	c.sendRaw([]byte("INCR"))
	var sender sync.WaitGroup
	defer sender.Wait()
	defer c.socket.Close()
	must(t, c.socket.SetDeadline(time.Now().Add(redistest.Patience)))
	sender.Go(func() {
		for batch := bytes.Repeat([]byte(" n\r\nINCR"), 10_000); ; {
			if _, err := c.socket.Write(batch); err != nil {
				return
			}
		}
	})
	d.beginStop()
	answered := 1
	_, err := c.redis.Receive()
	for ; err == nil; _, err = c.redis.Receive() {
		answered++
	}
	if ran := d.direct(d.master, "GET n"); !errors.Is(err, io.EOF) || ran != strconv.Itoa(answered) {
		t.Errorf("%s writes ran, %d were answered, and the connection ended with %v", ran, answered, err)
	}
}

func TestRemovingAMasterClosesItsBlockedCalls(t *testing.T) {
	t.Parallel()
	d := deploy(t, patientDrain())
	blocked := d.connect()
	blocked.send("BLPOP q 0")
	d.waitForInfo(d.master, "blocked_clients", 1)
	d.config.Masters = []config.Master{config.DefaultMaster("another", d.master.Addr)}
	d.config.Masters[0].Listen = nil
	d.reload()
	blocked.awaitClose()
}
