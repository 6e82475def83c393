package proxy_test

import (
	"io"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// flood has each of some new clients write a command count times, and not wait for replies.
// The function that it returns lets them begin.
func (d *deployment) flood(clients, count int, args ...string) (begin func()) {
	var conns []*conn
	var running sync.WaitGroup
	d.t.Cleanup(running.Wait)
	for i := range clients {
		conns = append(conns, d.connect())
		conns[i].expect("PING", "PONG")
	}
	wire := resp.AppendCommand(nil, args...)
	return func() {
		for _, c := range conns {
			running.Go(func() { _, _ = io.Copy(io.Discard, c.socket) })
			running.Go(func() {
				for range count {
					if _, err := c.socket.Write(wire); err != nil {
						return
					}
				}
			})
		}
	}
}

func TestASmallCommandPassesThoseThatWaitForABackloggedLink(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	const flooders, commands = 24, 100
	// The loop keeps Redis slower than the proxy.
	const script = "for i = 1, 200000 do end return redis.call('INCR', 'n')"
	call := "EVAL " + strconv.Quote(script) + " 0"
	c := d.connect()
	c.expect(call, "1")
	begin := d.flood(flooders, commands, "EVAL", script, "0", hundredKB)
	d.master.Freeze()
	begin()
	redistest.WaitFor(t, "the queues to fill", func() bool { return d.proxy.Stats().BufferedBytes >= flooders*4<<20 })
	c.send(call)
	d.master.Thaw()
	// The link and its socket hold under a hundred, and the flooders have hundreds more waiting.
	if place := atoi(t, show(c.receive())); place > 300 {
		t.Errorf("it was executed as number %d", place)
	}
}

func TestInputThatWaitsForTheMemoryCheckIsReadInTurn(t *testing.T) {
	t.Parallel()
	d := deploy(t, limits(func(p *config.Proxy) { p.Threads, p.MaxMemory = 1, 16*config.MiB }))
	const flooders, commands, pings = 16, 300, 10
	c := d.connect()
	c.expect("PING", "PONG")
	d.flood(flooders, commands, "SET", "k", strings.Repeat(hundredKB, 5))()
	for range pings {
		c.expect("PING", "PONG")
	}
	if executed := d.calls("set", d.master); executed > flooders*commands*3/4 {
		t.Errorf("%d pings took as long as %d large writes", pings, executed)
	}
}
