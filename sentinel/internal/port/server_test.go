package port

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

// What the replies say is checked against a stock Sentinel in test/compat. These tests cover the
// limits and what stock lacks.

func newServer(conf string, commands ...*Command) (*Server, error) {
	file, err := sentinelconf.Parse("sentinel.conf", conf)
	if err != nil {
		return nil, err
	}
	return New(Options{
		Settings: file.Server, Log: slog.New(slog.DiscardHandler), Commands: commands, UsersChanged: func([][]string) {},
		SentinelInfo: func(context.Context) ([]string, error) { return []string{"name:a\r\nforged:1"}, nil },
	})
}

func serve(t *testing.T, conf string, commands ...*Command) *Server {
	t.Helper()
	s, err := newServer(conf, commands...)
	if err != nil {
		t.Fatal(err)
	}
	if err := s.Listen("127.0.0.1:0", nil); err != nil {
		t.Fatal(err)
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		s.Serve(t.Context())
	}()
	t.Cleanup(func() { <-done })
	return s
}

type testClient struct {
	*redisconn.Conn
	t *testing.T
}

func dial(t *testing.T, s *Server) testClient {
	t.Helper()
	conn, err := net.Dial("tcp", s.Addrs(false)[0].String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return testClient{redisconn.New(conn), t}
}

// expect sends input and checks that each reply contains the wanted text.
func (c testClient) expect(input string, wanted ...string) {
	c.t.Helper()
	// A refusal may close the connection before all is written, and still be there to read.
	_ = c.Send(time.Now().Add(redistest.Patience), []byte(input))
	for _, want := range wanted {
		if got, err := c.Receive(); err != nil || !strings.Contains(string(got), want) {
			c.t.Fatalf("%.60q: got %q, %v; want %q", input, got, err, want)
		}
	}
}

func (c testClient) expectClosed() {
	c.t.Helper()
	if got, err := c.Receive(); !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) {
		c.t.Fatalf("got %q, %v; want a closed connection", got, err)
	}
}

func TestOversizedRequestsAreRefused(t *testing.T) {
	open, locked := serve(t, ""), serve(t, "requirepass pw")
	half := string(resp.AppendBulk(nil, strings.Repeat("x", maxRequestSize/2)))
	for _, c := range []struct {
		server      *Server
		input, want string
	}{
		{open, "*2\r\n$4\r\nPING\r\n$9223372036854775807\r\n", "invalid bulk length"},
		{open, "*" + strconv.Itoa(maxArguments+1) + "\r\n", "invalid multibulk length"},
		{open, "*3\r\n" + half + "$" + strconv.Itoa(maxRequestSize/2) + "\r\n", "too big request"},
		{locked, "*11\r\n", "unauthenticated multibulk length"},
		{locked, "*2\r\n$4\r\nAUTH\r\n$20000\r\n", "unauthenticated bulk length"},
	} {
		client := dial(t, c.server)
		client.expect(c.input, "-ERR Protocol error: "+c.want)
		client.expectClosed()
	}
	dial(t, open).expect("*2\r\n$4\r\nPING\r\n"+half, half)
}

func TestClientsAreCounted(t *testing.T) {
	s := serve(t, "maxclients 1")
	first, second := dial(t, s), dial(t, s)
	second.expect("", "-ERR max number of clients reached")
	second.expectClosed()
	first.expect("PING\n", "PONG")
	first.Close()
	redistest.WaitFor(t, "a free place", func() bool {
		reply, _ := dial(t, s).Do(time.Now().Add(redistest.Patience), "PING")
		return string(reply.Text()) == "PONG"
	})
}

func TestOnlyAStalledSubscriberIsClosed(t *testing.T) {
	s := serve(t, "")
	stalled, reader := dial(t, s), dial(t, s)
	stalled.expect("PSUBSCRIBE *\n", "psubscribe")
	reader.expect("SUBSCRIBE +sdown\n", "subscribe")
	payload := strings.Repeat("x", 64<<10)
	for sent := 0; s.stats.outputOverflows.Load() == 0; sent += len(payload) {
		if sent > 10*maxUnsent {
			t.Fatal("the stalled subscriber is still served")
		}
		s.Publish("+sdown", payload)
		reader.expect("", payload)
	}
	reader.expect("PING\n", "pong")
	dial(t, s).expect("INFO clients\n", "connected_clients:2\r\n")
}

func TestSubscriptionsAreBounded(t *testing.T) {
	client := dial(t, serve(t, ""))
	client.expect("SUBSCRIBE"+strings.Repeat(" c", maxSubscriptions+1)+"\n", "at most 1024 subscriptions")
	client.expect("PSUBSCRIBE "+strings.Repeat("*", maxChannelLength+1)+"\n", "at most 256 bytes")
}

func TestIdleTimeoutSparesSubscribers(t *testing.T) {
	t.Parallel()
	s := serve(t, "timeout 2")
	subscriber := dial(t, s)
	subscriber.expect("SUBSCRIBE c\n", "subscribe")
	idle := dial(t, s)
	idle.expect("PING\n", "PONG")
	idle.expectClosed()
	subscriber.expect("PING\n", "pong")
}

func TestABatchKeepsTheOrderOfReplies(t *testing.T) {
	vote := &Command{Name: "vote", Arity: 2, RunBatch: func(calls []*Call) []error {
		for _, call := range calls {
			call.Status(fmt.Sprintf("%s of %d", call.Args[1], len(calls)))
		}
		return make([]error, len(calls))
	}}
	dial(t, serve(t, "", vote)).expect("VOTE a\nVOTE b\nVOTE\nVOTE c\nPING\nVOTE d\n",
		"a of 2", "b of 2", "wrong number", "c of 1", "PONG", "d of 1")
}

func TestWritePauseHoldsOnlyPublish(t *testing.T) {
	published := make(chan struct{})
	s := serve(t, "", &Command{Name: "publish", Arity: 3, Run: func(call *Call) error {
		close(published)
		return call.OK()
	}})
	admin, peer := dial(t, s), dial(t, s)
	admin.expect("CLIENT PAUSE 600000 WRITE\n", "OK")
	// The reply to PING is written when PUBLISH starts to wait.
	peer.expect("PING\nPUBLISH c m\n", "PONG")
	select {
	case <-published:
		t.Fatal("PUBLISH ran during the pause")
	default:
	}
	admin.expect("CLIENT UNPAUSE\n", "OK")
	peer.expect("", "OK")
}

func TestRulesCoverAliases(t *testing.T) {
	parent := &Command{Name: "sentinel", Arity: -2, Subcommands: []*Command{
		{Name: "reset", Arity: 2, Run: (*Call).OK}, {Name: "forget", Arity: 2, Run: (*Call).OK, Like: "reset"},
	}}
	client := dial(t, serve(t, "user default on nopass +@all -sentinel|reset", parent))
	client.expect("SENTINEL FORGET\nACL SETUSER default +sentinel|forget\nSENTINEL FORGET\nSENTINEL RESET\n",
		"NOPERM", "OK", "OK", "NOPERM")
}

func TestRenamedCommands(t *testing.T) {
	client := dial(t, serve(t, "rename-command SHUTDOWN \"\"\nrename-command ping knock"))
	client.expect("SHUTDOWN\nPING\nKNOCK\n", "unknown command", "unknown command", "PONG")
}

func TestACLFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "users.acl")
	write := func(text string) {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	write("\ufeffuser ann on >pw +@all\r\nuser bob on >pw +ping\r\n")
	s := serve(t, "requirepass main\n"+sentinelconf.Join("aclfile", path))
	ann, bob := dial(t, s), dial(t, s)
	bob.expect("PING\nAUTH bob pw\nPING\n", "NOAUTH", "OK", "PONG")
	ann.expect("AUTH ann pw\nACL SETUSER cy on\nACL SAVE\nACL DELUSER cy\nACL LOAD\nACL USERS\n", "OK", "OK", "OK", "1", "OK", "cy")

	write("user ann on >pw +@all\nuser bob on hunter2\n")
	ann.expect("ACL LOAD\n", `users.acl:2: user "bob", rule 2: Syntax error`)
	bob.expect("PING\n", "PONG")
	write("user ann on >pw +@all\n")
	ann.expect("ACL LOAD\n", "OK")
	bob.expectClosed()
}

func TestBadSettingsAreRefused(t *testing.T) {
	for conf, want := range map[string]string{
		"user bob on hunter2":      `user "bob", rule 2: Syntax error`,
		"aclfile /no/such/file":    "no such file",
		"rename-command get fetch": `no command "get"`,
		"rename-command ping info": "the same name",
	} {
		if _, err := newServer(conf); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want %q", conf, err, want)
		}
	}
}

func TestProtectedMode(t *testing.T) {
	// The addresses are only compared: nothing is sent to them.
	remote, local := &net.TCPAddr{IP: net.ParseIP("192.0.2.1")}, &net.TCPAddr{IP: net.IPv6loopback}
	for conf, want := range map[string]bool{"": false, "protected-mode yes": true, "protected-mode yes\nrequirepass pw": false} {
		if s := serve(t, conf); s.isProtectedFrom(remote) != want || s.isProtectedFrom(local) {
			t.Errorf("%q: wrong verdict", conf)
		}
	}
}

func TestInfoKeepsTextOnItsLine(t *testing.T) {
	dial(t, serve(t, "")).expect("INFO sentinel\n", "name:a  forged:1\r\n")
}

func TestAChangedPasswordSparesOpenConnections(t *testing.T) {
	s := serve(t, "requirepass old")
	before := dial(t, s)
	before.expect("AUTH old\n", "OK")
	if err := s.SetPassword("new"); err != nil {
		t.Fatal(err)
	}
	before.expect("PING\n", "PONG")
	dial(t, s).expect("AUTH old\nAUTH new\n", "WRONGPASS", "OK")
}

func TestUnfinishedRequestsAreBoundedTogether(t *testing.T) {
	s := serve(t, "")
	bystander := dial(t, s)
	bystander.expect("SUBSCRIBE +sdown\n", "subscribe")
	const clients, size = 60, 1_000_000
	unfinished := "*2\r\n$4\r\nPING\r\n$" + strconv.Itoa(size) + "\r\n" + strings.Repeat("x", size-1)
	var hoarders []testClient
	for i := range clients {
		hoarders = append(hoarders, dial(t, s))
		hoarders[i].expect(unfinished)
	}
	redistest.WaitFor(t, "evictions", func() bool {
		return s.stats.evictions.Load() >= clients-maxHeld/size && s.held.Load() <= maxHeld
	})
	bystander.expect("UNSUBSCRIBE\n", "unsubscribe")
	for _, client := range append(hoarders, bystander) {
		client.Close()
	}
	redistest.WaitFor(t, "the total to return to zero", func() bool { return s.held.Load() == 0 })
}

func TestUnreadRepliesAreBoundedTogether(t *testing.T) {
	const clients, size = 20, 8 << 20
	reply := strings.Repeat("x", size)
	s := serve(t, "", &Command{Name: "large", Arity: 1, Run: func(call *Call) error {
		call.Bulk(reply)
		return nil
	}})
	bystander := dial(t, s)
	for range clients {
		dial(t, s).expect(strings.Repeat("LARGE\n", 100))
	}
	redistest.WaitFor(t, "evictions", func() bool {
		return s.stats.evictions.Load() >= clients-maxHeld/size && s.held.Load() <= maxHeld
	})
	bystander.expect("PING\n", "PONG")
}

func TestShortNamesCountForTheMemoryTheyTake(t *testing.T) {
	const names, leastPerName = 1000, 16
	var words strings.Builder
	for i := range names {
		fmt.Fprintf(&words, " PREFIX %d", i)
	}
	for _, command := range []string{"SUBSCRIBE" + strings.ReplaceAll(words.String(), " PREFIX", ""), "CLIENT TRACKING ON BCAST" + words.String()} {
		s := serve(t, "")
		client := dial(t, s)
		client.expect("HELLO 3\n" + command + "\nPING\n")
		for reply, err := client.Receive(); string(reply.Text()) != "PONG"; reply, err = client.Receive() {
			if err != nil || reply.IsError() {
				t.Fatalf("got %q, %v", reply, err)
			}
		}
		// This reply comes after the earlier ones have left the total.
		client.expect("PING\n", "PONG")
		if held := s.held.Load(); held < names*leastPerName {
			t.Errorf("%.20s: %d bytes are counted", command, held)
		}
	}
}

func TestLoadingTheACLFileKeepsTheConfiguredPassword(t *testing.T) {
	s := serve(t, sentinelconf.Join("aclfile", os.DevNull))
	if err := s.SetPassword("pw"); err != nil {
		t.Fatal(err)
	}
	dial(t, s).expect("AUTH pw\nACL LOAD\n", "OK", "OK")
	dial(t, s).expect("PING\n", "NOAUTH")
}
