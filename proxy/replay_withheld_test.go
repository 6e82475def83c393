package proxy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

func withOneAck(_ *config.Config, m *config.Master) { m.WriteAcks = 1 }

func TestAWithheldWriteIsReplayedOrConfirmed(t *testing.T) {
	t.Parallel()
	for _, replicated := range []bool{false, true} {
		p := deployTrap(t, setup{replicas: 2, configure: withOneAck})
		c, stream := p.connect(), p.relayReplication()
		p.awaitBeacons(c)
		stream.Stall(localredis.ToClient)
		c.send("INCR n; MULTI; INCR n; EXEC")
		p.waitForValue(p.master, "n", "2")
		if replicated {
			redistest.Heal(t, stream)
			p.waitForValue(p.replicas[0], "n", "2")
		}
		p.crash()
		c.expect("GET n", "1; OK; QUEUED; [2]; 2")
		p.expectReplays(!replicated)
	}
}

// The master answers, replicates, and dies before the proxy can read its offset again.
func TestAWithheldReplyOnAPrivateLinkOutlivesItsMaster(t *testing.T) {
	t.Parallel()
	for name, shape := range map[string]writeShape{
		"blocking pop":       {lines: "BRPOP q 0", want: "[q job]"},
		"blocking move":      {lines: "BLMOVE q taken LEFT LEFT 0", want: "job"},
		"pinned pop":         {before: "CLIENT TRACKING ON", lines: "RPOP q; STRLEN none", want: "job; 0"},
		"pinned transaction": {before: "CLIENT TRACKING ON", lines: "MULTI; RPOP q; EXEC", want: "OK; QUEUED; [job]"},
		"interactive":        {before: "MULTI; RPOP q", lines: "EXEC", want: "[job]"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, c := deployTrapWithClient(t, setup{replicas: 2, configure: withOneAck})
			c.doEach(shape.before)
			blocks := strings.HasPrefix(shape.lines, "B")
			if blocks {
				c.send(shape.lines)
				p.waitForInfo(p.master, "blocked_clients", 1)
			}
			p.blind.Store(true)
			p.direct(p.master, "LPUSH q job")
			if !blocks {
				c.send(shape.lines)
			}
			redistest.WaitFor(t, "the reply to pass", p.passedJob.Load)
			p.moveOn()
			p.crash()
			c.expect("LLEN q", fmt.Sprint(shape.want, "; 0"))
			p.expectReplays(false)
		})
	}
}
