package differential_test

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const (
	// The first clients may do anything.
	actors = 4
	// The waker serves blocked clients. The redirector reads, and the listener gets its invalidations.
	waker, redirector, listener = actors, actors + 1, actors + 2
	// rogueNumber stands for the rogue in transcripts.
	rogueNumber = listener + 1

	turnsShown = 12
)

// pair is one client's connection to each side.
type pair struct {
	plain, proxied *conn
	// The ids are zero until the client has asked for them.
	plainID, proxiedID int64
	// sweepQueued is set while the client's open transaction may hold a command that sweeps.
	sweepQueued bool
}

// conversation plays turns on both sides, one at a time, so that their outcome is determined.
type conversation struct {
	*testbed
	t   *testing.T
	gen *generator
	// master goes straight to that node. steward goes through the proxy, for the test's own writes.
	master, steward *conn
	pairs           [listener + 1]*pair
	bystanders      []*bystander
	history         []turn
	// ids maps the plain Redis's client ids to the proxy's.
	ids                map[int64]int64
	bystandersOnlyRead bool
	lastBusy           time.Time
}

// open returns a conversation that has only its bystanders. It ends with the test.
func (b *testbed) open(t *testing.T, seed, stream uint64) *conversation {
	gen := newGenerator(seed, stream, b.words, b.deployment)
	c := &conversation{testbed: b, t: t, gen: gen, ids: map[int64]int64{}}
	c.master, c.steward = b.nodes[0].loginAsAdmin(t), b.proxy.loginAsAdmin(t)
	t.Cleanup(c.master.close)
	if b.setting.closesIdle {
		keepAlive(t, c.master)
	}
	t.Cleanup(c.steward.close)
	t.Cleanup(c.hangUpAll)

	b.plain.restartCount(t)
	c.admitBystanders()
	c.restockBystanders()
	// A client's first command can wait for the master to accept it, and so lose its place on a link.
	c.stirAllBystanders()
	c.checkBystanders()
	return c
}

func (b *testbed) converse(t *testing.T, seed, stream uint64) {
	c := b.open(t, seed, stream)
	gen := c.gen
	c.play(gen.opening())
	for i := range turnsPerSeed {
		c.keepClientsBusy()
		switch {
		case b.setting.closesIdle && i == turnsPerSeed/2:
			c.lull()
		case gen.chance(5):
			c.disrupt()
		case gen.chance(1):
			c.converseUnderRefusal()
		}
		c.playScene()
	}
	c.play(gen.inventory())
	// The end of each stream proves that the proxy sent nothing more than Redis did.
	for who := range c.pairs {
		c.play(gen.farewell(who))
	}
}

func (c *conversation) playScene() {
	c.holdBackReplica()
	who := c.gen.IntN(actors)
	c.connect(who)
	c.playAll(c.gen.scene(who, c.states()))
	if states := c.states(); states[who].blocked {
		c.awaitSameLeftovers()
		c.play(c.gen.wake(who, states))
	}
}

func (c *conversation) playAll(turns []turn) {
	for _, next := range turns {
		c.play(next)
	}
}

// note adds an event to the transcript.
func (c *conversation) note(event string) { c.history = append(c.history, turn{event: event}) }

func (c *conversation) connect(who int) {
	if c.pairs[who] == nil {
		c.pairs[who] = &pair{plain: c.plain.dial(c.t), proxied: c.proxy.dial(c.t)}
		c.play(c.gen.greeting(who))
	}
}

func (c *conversation) hangUp(who int) {
	if p := c.pairs[who]; p != nil {
		p.plain.close()
		p.proxied.close()
		c.pairs[who] = nil
	}
}

func (c *conversation) hangUpAll() {
	for who := range c.pairs {
		c.hangUp(who)
	}
}

// holdBackReplica now and then makes a replica stale, so that a misrouted read gives itself away.
func (c *conversation) holdBackReplica() {
	if !c.gen.chance(6) {
		return
	}
	pick(c.gen, c.replicas()).do(c.t, "CLIENT", "PAUSE", strconv.Itoa(1+c.gen.IntN(30)), "WRITE")
}

// states asks the plain Redis, which spares the generator a model of it.
func (c *conversation) states() []state {
	clients := c.plain.clients(c.t)
	states := make([]state, len(c.pairs))
	for who, p := range c.pairs {
		if p != nil {
			fields := clients[p.plain.LocalAddr().String()]
			states[who] = state{
				db:         fields["db"],
				inMulti:    strings.Contains(fields["flags"], "x"),
				blocked:    strings.Contains(fields["flags"], "b"),
				subscribed: strings.Contains(fields["flags"], "P"),
				identified: p.plainID != 0,
			}
		}
	}
	return states
}

func (c *conversation) play(next turn) {
	c.connect(next.who)
	c.history = append(c.history, next)
	p := c.pairs[next.who]
	for _, batch := range next.batches() {
		p.plain.send(c.t, encode(batch, func(who int) int64 { return c.pairs[who].plainID }), nil)
		c.plain.settle(c.t, next.ending == mayBlock)
	}
	send := func() {
		p.proxied.send(c.t, encode(next.commands, func(who int) int64 { return c.pairs[who].proxiedID }), next.cuts)
	}
	// Bystanders sit out a turn that can take their keys away.
	sweeps := c.maySweep(next)
	if sweeps {
		send()
	} else {
		c.amidBystanders(send)
	}
	for who, other := range c.pairs {
		if other != nil {
			c.compare(who, next.ending == tellsID && who == next.who)
		}
	}
	c.end(next)
	if sweeps {
		p.sweepQueued = c.states()[next.who].inMulti
		c.restockBystanders()
	}
}

func (c *conversation) maySweep(next turn) bool {
	return c.pairs[next.who].sweepQueued || slices.ContainsFunc(next.commands, command.sweeps)
}

// end sees to a connection that the turn closes.
func (c *conversation) end(next turn) {
	p := c.pairs[next.who]
	if next.ending == serverCloses {
		for _, closing := range []*conn{p.plain, p.proxied} {
			if extra, closed := closing.takeLast(); !closed || len(extra) > 0 {
				c.fail("%s: closed is %v, after the further replies %q", closing.RemoteAddr(), closed, extra)
			}
		}
	}
	if next.ending == serverCloses || next.ending == clientCloses {
		c.hangUp(next.who)
		c.plain.settle(c.t, false)
		c.awaitSameLeftovers()
	}
}

func (c *conversation) compare(who int, learnID bool) {
	p := c.pairs[who]
	want := p.plain.takeArrived()
	got := p.proxied.take(len(want))
	if learnID && len(got) == 1 {
		p.plainID, p.proxiedID = want[0].Int(), got[0].Int()
		c.ids[p.plainID] = p.proxiedID
	}
	wanted, received := normalise(want), normalise(got)
	for i := range wanted {
		if i >= len(received) || !c.same(wanted[i], received[i]) {
			c.fail("reply %d of %d to client %d differs\nRedis:%s\nproxy:%s",
				i+1, len(want), who, excerpt(wanted, i), excerpt(received, i))
		}
	}
}

// same lets two integers differ only if they are one client's ids.
func (c *conversation) same(want, got resp.Value) bool {
	if bytes.Equal(want, got) {
		return true
	}
	if want.Kind() != got.Kind() {
		return false
	}
	if want.Kind() == resp.Integer {
		return c.ids[want.Int()] == got.Int() && got.Int() > 0
	}
	return want.Open() != nil && !want.IsNull() && !got.IsNull() && slices.EqualFunc(want.Elements(), got.Elements(), c.same)
}

// awaitSameLeftovers waits until the master has the same blocked, subscribed and tracking clients
// as the plain Redis. No reply tells when a client has blocked, or has been cleaned up after.
func (c *conversation) awaitSameLeftovers() {
	redistest.Eventually(c.t, func() error {
		if want, got := leftovers(c.t, c.plain.control), leftovers(c.t, c.master); want != got {
			return fmt.Errorf("the master has %s\nand the plain Redis %s\n%s", got, want, c.transcript())
		}
		return nil
	})
}

func leftovers(t *testing.T, server *conn) string {
	clients := server.info(t, "clients")
	return fmt.Sprintf("%d blocked, %d tracking, channels %q, shard channels %q, patterns %q",
		clients.Int("blocked_clients"), clients.Int("tracking_clients"),
		server.do(t, slices.Concat([]string{"PUBSUB", "NUMSUB"}, channels)...),
		server.do(t, slices.Concat([]string{"PUBSUB", "SHARDNUMSUB"}, channels)...),
		server.do(t, "PUBSUB", "NUMPAT"))
}

func (c *conversation) fail(format string, args ...any) {
	c.t.Helper()
	c.t.Fatalf("%s\n%s", fmt.Sprintf(format, args...), c.transcript())
}

// transcript shows the last turns, or all of them under -v.
func (c *conversation) transcript() string {
	first := max(0, len(c.history)-turnsShown)
	if testing.Verbose() {
		first = 0
	}
	var text strings.Builder
	for i, past := range c.history[first:] {
		fmt.Fprintf(&text, "turn %d, %s\n", first+i, past)
	}
	return text.String()
}

func excerpt(replies []resp.Value, at int) string {
	var text strings.Builder
	for i := max(0, at-3); i <= at+1 && i < len(replies); i++ {
		fmt.Fprintf(&text, "\n  %d: %s", i+1, strconv.Quote(abridge(string(replies[i]), 600)))
	}
	if at >= len(replies) {
		text.WriteString("\n  nothing more")
	}
	return text.String()
}

func abridge(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	return fmt.Sprintf("%s…(%d bytes)", text[:limit], len(text))
}
