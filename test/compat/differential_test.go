package compat

import (
	"errors"
	"io"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const (
	ownID  = "0000000000000000000000000000000000000001"
	peerID = "0000000000000000000000000000000000000002"
	// barrier ends the replies to a step. It changes nothing, and needs neither a login nor a permission.
	barrier = "HELLO 2 end-of-step"
)

// barrierError matches the reply to barrier, which is another one while the connection is subscribed.
var barrierError = regexp.MustCompile(`^-ERR (Syntax error in HELLO option 'end-of-step'|Can't execute 'hello')`)

var protocols = []string{"2", "3"}

// conversation holds named connections to one Sentinel.
type conversation struct {
	*sentinel
	protocol string
	conns    map[string]*redisconn.Conn
}

func converse(s *sentinel, protocol string) *conversation {
	return &conversation{sentinel: s, protocol: protocol, conns: make(map[string]*redisconn.Conn)}
}

func (c *conversation) conn(name string) *redisconn.Conn {
	if c.conns[name] == nil {
		c.conns[name] = c.dial()
		// Where a login is needed this fails, and the connection stays on RESP2 in both programs.
		_, err := c.conns[name].Do(deadline(), "HELLO", c.protocol)
		must(c.t, err)
	}
	return c.conns[name]
}

// step sends commands that " ; " separates, and returns all that comes back.
func (c *conversation) step(name, commands string, how comparison) []string {
	conn := c.conn(name)
	// If the connection was closed, the read shows it.
	_ = conn.Send(deadline(), []byte(strings.ReplaceAll(commands+" ; "+barrier+" ; ", " ; ", "\r\n")))
	var replies []string
	for {
		reply, err := conn.Receive()
		if errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) {
			delete(c.conns, name)
			return append(replies, "closed")
		}
		must(c.t, err)
		if barrierError.Match(reply) {
			return replies
		}
		replies = append(replies, how.render(reply))
	}
}

// pair is a stock Sentinel and ours, set up alike.
type pair struct {
	t           *testing.T
	stock, ours *conversation
}

// newPair keeps the two from meeting: they share an ID, and so take each other's hellos for their own.
func newPair(t *testing.T, protocol string, lines ...string) pair {
	lines = append(lines, "sentinel myid "+ownID)
	return pair{t, converse(stock.start(t, lines...), protocol), converse(ours.start(t, lines...), protocol)}
}

// compare runs a line of the form "<comparison> <connection> <commands>" on both.
func (p pair) compare(line string) {
	p.t.Helper()
	words := strings.SplitN(line, " ", 3)
	how := comparison(words[0][0])
	want, got := p.stock.step(words[1], words[2], how), p.ours.step(words[1], words[2], how)
	if len(got) != len(want) {
		p.t.Errorf("%s\nstock: %s\n ours: %s", line, strings.Join(want, " "), strings.Join(got, " "))
		return
	}
	for i := range got {
		want[i], got[i] = alike(redistest.Version(p.t), want[i], got[i])
	}
	if how == unordered {
		slices.Sort(want)
		slices.Sort(got)
	}
	for i := range got {
		if got[i] != want[i] {
			p.t.Errorf("%s\nreply %d\nstock: %s\n ours: %s", line, i+1, want[i], got[i])
		}
	}
}

// TestSameReplies runs each script of testdata, in which m is a master with two replicas and one
// peer. The words in braces stand for addresses and IDs.
func TestSameReplies(t *testing.T) {
	t.Parallel()
	scripts, err := filepath.Glob("testdata/*.steps")
	if err != nil || len(scripts) == 0 {
		t.Fatalf("no scripts: %v", err)
	}
	for _, protocol := range protocols {
		t.Run("RESP"+protocol, func(t *testing.T) {
			t.Parallel()
			nodes, lone := redistest.Replicated(t, 2), redistest.Server(t)
			watch := localredis.Monitor("m", nodes.Master.Addr, 2, time.Minute, 5*time.Minute)
			stock.start(t, watch, "sentinel myid "+peerID)
			p := newPair(t, protocol, watch)
			p.stock.awaitView(2, 1)
			p.ours.awaitView(2, 1)
			words := strings.NewReplacer("{master}", hostAndPort(nodes.Master.Addr), "{lone}", hostAndPort(lone.Addr),
				"{closed}", hostAndPort(redistest.FreeAddr(t)), "{peer}", peerID)
			for _, script := range scripts {
				for line := range strings.Lines(words.Replace(readFile(t, script))) {
					line, applies := forRelease(redistest.Version(t), strings.TrimSpace(line))
					if applies && line != "" && !strings.HasPrefix(line, "//") {
						p.compare(line)
					}
				}
			}
		})
	}
}

func hostAndPort(addr string) string {
	host, port := localredis.HostPort(addr)
	return host + " " + port
}

// TestSameEvents follows a master from MONITOR through going down to REMOVE.
func TestSameEvents(t *testing.T) {
	t.Parallel()
	for _, protocol := range protocols {
		t.Run("RESP"+protocol, func(t *testing.T) {
			t.Parallel()
			p := newPair(t, protocol)
			expectEvent := func(name string) {
				t.Helper()
				for range 2 { // Once for the channel and once for the pattern.
					want, got := receive(t, p.stock.conn("events")), receive(t, p.ours.conn("events"))
					if render(got) != render(want) || !strings.Contains(render(got), name) {
						t.Fatalf("want %s\nstock: %s\n ours: %s", name, render(want), render(got))
					}
				}
			}
			p.compare("= events SUBSCRIBE +monitor -monitor +set +sdown +reset-master ; PSUBSCRIBE ?monitor +s[ed]* +reset*")
			p.compare("= a SENTINEL MONITOR m " + hostAndPort(redistest.FreeAddr(t)) + " 2")
			expectEvent("+monitor")
			for _, option := range []string{"auth-pass secret", "rename-command config conf", "DOWN-AFTER-MILLISECONDS 50"} {
				p.compare("= a SENTINEL SET m " + option)
				expectEvent("+set")
			}
			expectEvent("+sdown")
			p.compare("= a SENTINEL MASTER m ; INFO sentinel ; SENTINEL INFO-CACHE m")
			p.compare("= a SENTINEL REMOVE m")
			expectEvent("-monitor")
		})
	}
}

func receive(t testing.TB, conn *redisconn.Conn) resp.Value {
	t.Helper()
	must(t, conn.Send(deadline(), nil))
	reply, err := conn.Receive()
	must(t, err)
	return reply
}

// TestSameCommandTable checks the arity, flags, categories and tips of all that stock lists.
func TestSameCommandTable(t *testing.T) {
	t.Parallel()
	p := newPair(t, "3")
	describe := func(s *conversation, name string) string {
		const withoutSubcommands = 9
		var parts []string
		for _, part := range s.do("HELLO 3", "COMMAND INFO "+name).Elements()[0].Elements() {
			parts = append(parts, render(part))
		}
		return strings.Join(parts[:min(len(parts), withoutSubcommands)], " ")
	}
	names := p.stock.do("COMMAND LIST").Elements()
	if len(names) == 0 {
		t.Fatal("stock lists no commands")
	}
	for _, name := range names {
		name := string(name.Text())
		want, got := alike(redistest.Version(t), describe(p.stock, name), describe(p.ours, name))
		if name == "sentinel|failover" {
			want = strings.Replace(want, `:"3"`, `:"-3"`, 1) // Ours takes TO <host> <port>.
		}
		if got != want {
			t.Errorf("stock: %s\n ours: %s", want, got)
		}
	}
}

// TestInfoFieldsAreStocks checks that ours has stock's sections, and its fields in stock's order.
func TestInfoFieldsAreStocks(t *testing.T) {
	t.Parallel()
	p := newPair(t, "2")
	names := func(text []byte, separator, assignment string) (names []string) {
		for field := range strings.SplitSeq(strings.TrimSpace(string(text)), separator) {
			name, _, _ := strings.Cut(field, assignment)
			names = append(names, name)
		}
		return names
	}
	added := []string{"server_name", "client_output_buffer_limit_disconnections", "lib-name", "lib-ver"}
	if redistest.Version(t).Valkey {
		added = append(added, "redis_mode") // Valkey calls it server_mode.
	}
	// ofLaterReleases lists what Redis 7.0 lacks, in the parts of which ours has every field.
	ofLaterReleases := strings.Fields(`sentinel_total_tilt watch capa io-thread omem-shared omem-unshared
		tot-net-in tot-net-out tot-cmds read-events avg-pipeline-len-sum avg-pipeline-len-cnt`)
	fieldsOf := func(s *conversation, command, separator, assignment string) []string {
		return slices.DeleteFunc(names(s.do(command).Text(), separator, assignment), func(name string) bool {
			return slices.Contains(added, name) || slices.Contains(ofLaterReleases, name)
		})
	}

	got := fieldsOf(p.ours, "INFO", "\r\n", ":")
	want := slices.DeleteFunc(fieldsOf(p.stock, "INFO", "\r\n", ":"), func(name string) bool {
		return !slices.Contains(got, name) && !strings.HasPrefix(name, "#") && !strings.HasPrefix(name, "sentinel_")
	})
	if !slices.Equal(got, want) {
		t.Errorf("INFO\nstock: %q\n ours: %q", want, got)
	}
	got, want = fieldsOf(p.ours, "CLIENT INFO", " ", "="), fieldsOf(p.stock, "CLIENT INFO", " ", "=")
	if !slices.Equal(got, want) {
		t.Errorf("CLIENT INFO\nstock: %q\n ours: %q", want, got)
	}
}
