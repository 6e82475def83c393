package proxy_test

import (
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy"
)

func (d *deployment) waitForClosed(limit traffic.Limit) {
	d.t.Helper()
	d.waitUntil("a client to be closed for "+limit.String(), func(m traffic.Master) bool { return m.Closed[limit] == 1 })
}

func TestASubscriberThatStopsReadingIsClosed(t *testing.T) {
	t.Parallel()
	d := deploy(t, limits(func(p *config.Proxy) { p.MaxSubscriberOutput = config.MiB }))
	stuck, publisher := d.connect(), d.connect()
	stuck.expect("SUBSCRIBE c", "[subscribe c 1]")
	redistest.WaitFor(t, "the subscriber to go", func() bool { return publisher.do("PUBLISH c "+hundredKB) == "0" })
	d.waitForClosed(traffic.Output)
}

func TestAClientThatStopsReadingIsPausedThenClosed(t *testing.T) {
	t.Parallel()
	d := deploy(t, limits(func(p *config.Proxy) { p.Threads, p.StalledClientTimeout = 1, time.Second }))
	stuck, other := d.connect(), d.connect()
	other.expect("SET k "+hundredKB, "OK")
	stuck.send(times(5000, "GET k"))
	redistest.WaitFor(t, "the client to be closed", func() bool {
		other.expect("STRLEN k", "100000")
		if held := d.proxy.Stats().BufferedBytes; held > 16<<20 {
			t.Fatalf("%d bytes are buffered", held)
		}
		return d.stats().Closed[traffic.Stalled] == 1
	})
	if executed := d.calls("get", d.master); executed > 1000 {
		t.Errorf("%d reads were executed for a client that reads nothing", executed)
	}
}

func TestAHugePipelineMayBeWrittenBeforeAnyReplyIsRead(t *testing.T) {
	t.Parallel()
	c := deploy(t, setup{}).connect()
	const commands = 3000
	value := hundredKB[:10_000]
	c.sendRaw([]byte(strings.Repeat(string(resp.AppendCommand(nil, "ECHO", value)), commands)))
	c.await(times(commands, value))
}

func TestSizeLimitsRefuseOnlyTheOffender(t *testing.T) {
	t.Parallel()
	d := deploy(t, limits(func(p *config.Proxy) { p.MaxArguments, p.MaxArgumentSize, p.MaxClientInput = 100, 60_000, 100_000 }))
	bystander := d.connect()
	bystander.expect("PING", "PONG")
	for input, want := range map[string]string{
		"*101\r\n":         "-ERR Protocol error: invalid multibulk length",
		"*2\r\n$60001\r\n": "-ERR Protocol error: invalid bulk length",
		"*3\r\n$60000\r\n" + hundredKB[:60_000] + "\r\n$60000\r\n" + hundredKB[:40_000]: "-ERR unanswered commands exceed max_client_input…",
	} {
		c := d.connect()
		c.expect("PING", "PONG")
		c.sendRaw([]byte(input))
		c.await(want)
		c.awaitClose()
		bystander.expect("PING", "PONG")
	}
}

func TestACommandTooLargeForRedisHarmsNoSharedLink(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{redis: args("--proto-max-bulk-len", "1mb")})
	d.load("INCR n", succeeds)
	d.load("INCR n", succeeds)
	c := d.connect()
	if reply := c.do("SET k " + strings.Repeat("v", 1<<20+1)); succeeds(reply) {
		t.Errorf("got %s", reply)
	}
}

func TestTheLargestHolderIsClosedAtTheMemoryLimit(t *testing.T) {
	t.Parallel()
	d := deploy(t, limits(func(p *config.Proxy) { p.MaxMemory = config.MiB }))
	small, large := d.connect(), d.connect()
	small.expect("PING", "PONG")
	large.expect("PING", "PONG")
	small.sendRaw([]byte("*2\r\n$4\r\nECHO\r\n$2\r\na"))
	large.sendRaw([]byte("*2\r\n$4\r\nECHO\r\n$9000000\r\n" + hundredKB))
	large.await("-ERR the proxy's buffers exceed max_memory…")
	small.sendRaw([]byte("b\r\n"))
	small.await("ab")
}

func TestAReplyTooLargeToHoldCostsOnlyItsClient(t *testing.T) {
	t.Parallel()
	d := deploy(t, limits(func(p *config.Proxy) { p.Threads, p.MaxMemory = 1, 4*config.MiB }))
	d.direct(d.master, "SETRANGE string 20000000 x")
	d.fillList("list", 200, hundredKB)
	stop := d.load("INCR n", succeeds)
	// A script's reply is not streamed.
	for _, line := range []string{"EVAL \"return redis.call('GET', 'string')\" 0", "EVAL \"return redis.call('LRANGE', 'list', 0, -1)\" 0"} {
		c := d.connect()
		c.send(line)
		c.awaitClose()
	}
	d.connect().expect("LINDEX list 0", hundredKB)
	if rounds := stop(); d.direct(d.master, "INCRBY n 0") != strconv.Itoa(rounds) || d.stats().Closed[traffic.Memory] != 2 {
		t.Errorf("the bystander's %d writes were not all executed, or others were closed: %+v", rounds, d.stats().Closed)
	}
}

func TestNobodyIsBlamedForTheBufferOfTheReplyBeforeTheirs(t *testing.T) {
	t.Parallel()
	d := deploy(t, limits(func(p *config.Proxy) { p.Threads, p.MaxMemory = 1, 11*config.MiB }))
	value := strings.Repeat(hundredKB, 5)
	d.direct(d.master, "SETRANGE large 7000000 x")
	d.direct(d.master, "SET k "+value)
	// A tick must fall between the two clients' replies, as it does in about every third round.
	for range 15 {
		stuck, bystander := d.connect(), d.connect()
		stuck.expect("PING", "PONG")
		bystander.expect("PING", "PONG")
		d.master.Freeze()
		stuck.send("GET large")
		bystander.send(times(4, "GET k"))
		d.master.Thaw()
		bystander.await(times(4, value))
		stuck.redis.Close()
		d.waitUntil("the stuck client to go", func(m traffic.Master) bool { return m.Clients == 1 })
		bystander.redis.Close()
	}
}

func TestACommandTooCostlyToSplitIsRefused(t *testing.T) {
	t.Parallel()
	c := deploy(t, limits(func(p *config.Proxy) { p.Threads, p.MaxMemory = 1, 2*config.MiB })).connect()
	c.expect("EXISTS"+strings.Repeat(" k", 50_000), "0")
	c.expect("EXISTS"+strings.Repeat(" k", 100_000), "-ERR the command has too many arguments to fit in max_memory")
}

func TestCommandsBehindABackloggedLinkGoOnOnceItDrains(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	const clients, commands = 20, 30
	var conns []*conn
	for range clients {
		conns = append(conns, d.connect())
		conns[len(conns)-1].expect("PING", "PONG")
	}
	d.master.Freeze()
	for _, c := range conns {
		c.send(times(commands, "SET k "+hundredKB))
	}
	redistest.WaitFor(t, "all to be read", func() bool { return d.proxy.Stats().BufferedBytes >= clients*commands*int64(len(hundredKB)) })
	d.master.Thaw()
	for _, c := range conns {
		c.await(times(commands, "OK"))
	}
}

func TestLargeRepliesLeaveTheSharedLinkIfRedisHasRoom(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{configure: oneLoop})
	large := strings.Repeat(hundredKB, 3)
	first, second := d.connect(), d.connect()
	first.expect("SET k "+large+"; GET k", "OK; "+large)
	second.expect("GET k", large)
	links := d.stats().Links
	d.direct(d.master, "CONFIG SET maxclients 1")
	first.expect("GET k", large)
	d.direct(d.master, "CONFIG SET maxclients 100")
	redistest.WaitFor(t, "the pause after the refusal to end", func() bool {
		second.expect("GET k", large)
		return d.stats().Links > links
	})
	if opened, refused := d.stats().Links-links, d.info(d.master, "rejected_connections"); opened != 1 || refused != 1 {
		t.Errorf("%d links were opened and %d refused", opened, refused)
	}
}

func TestPastMaxLinksOnlyThoseWhoNeedOneAreRefused(t *testing.T) {
	t.Parallel()
	d := deploy(t, limits(func(p *config.Proxy) { p.Threads, p.MaxLinks = 1, 8 }))
	// A private link may be the seventh at most, and three are shared.
	var blocked []*conn
	for i := range 4 {
		blocked = append(blocked, d.connect())
		blocked[i].send("BLPOP list 0")
		d.waitForInfo(d.master, "blocked_clients", i+1)
	}
	c := d.connect()
	c.expect("BLPOP list 0; SET k v", "-ERR the proxy has max_links…; OK")
	c.expect("EVAL \"return 1\" 0; RPUSH list a", "1; 1")
	blocked[0].await("[list a]")
	c.expect("BLPOP list 0.01", "nil")
	if d.feed.suspects.Load() > 0 {
		t.Error("the master was suspected")
	}
}

func TestMaxLinksMustCoverTheSharedLinks(t *testing.T) {
	t.Parallel()
	d := deploy(t, limits(func(p *config.Proxy) { p.Threads, p.MaxLinks = 2, 10 }))
	tooFew := d.config
	tooFew.Proxy.MaxLinks = 9
	_, startErr := proxy.New(tooFew, nil, slog.New(slog.DiscardHandler))
	for _, err := range []error{startErr, d.proxy.Reload(tooFew)} {
		if err == nil || !strings.Contains(err.Error(), "max_links is 9; it must be at least 10") {
			t.Errorf("got %v", err)
		}
	}
	for range d.config.Proxy.Threads {
		d.connect().expect(`SET k v; EVAL "return 1" 0; AUTH nobody wrong; GET k`, "OK; 1; -WRONGPASS…; v")
	}
}

func TestAnotherLoopsIdleLinksMakeRoom(t *testing.T) {
	t.Parallel()
	d := deploy(t, limits(func(p *config.Proxy) { p.Threads, p.MaxLinks = 2, 16 }))
	// Clients alternate between the loops, which have three shared links each.
	var first, second []*conn
	for range 8 {
		first, second = append(first, d.connect()), append(second, d.connect())
	}
	second[0].expect("PING", "PONG")
	for i, c := range first {
		c.send("BLPOP list 0")
		d.waitForInfo(d.master, "blocked_clients", i+1)
	}
	second[0].expect("BLPOP list 0", "-ERR the proxy has max_links…")
	second[0].expect("RPUSH list"+strings.Repeat(" a", len(first)), "8")
	// Each refusal takes a tick, so these end long before an idle link's usual life does.
	for tries := 1; second[0].do("BLPOP list 0.01") != "nil"; tries++ {
		if tries == 200 {
			t.Fatal("the idle links keep their places")
		}
	}
}

func TestMaxClients(t *testing.T) {
	t.Parallel()
	d := deploy(t, limits(func(p *config.Proxy) { p.MaxClients = 1 }))
	first := d.connect()
	first.expect("PING", "PONG")
	second := d.connect()
	second.await("-ERR max number of clients reached")
	d.waitForClosed(traffic.Clients)
	first.expect("QUIT", "OK")
	d.waitUntil("the place to be free", func(m traffic.Master) bool { return m.Clients == 0 })
	d.connect().expect("PING", "PONG")
}
