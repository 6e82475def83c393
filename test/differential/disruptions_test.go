package differential_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
)

const (
	// forwardPause makes it likely that the proxy has passed on what it was sent.
	forwardPause = 2 * time.Millisecond
	// hugeSize is above the limits that settings put on replies.
	hugeSize = 12 << 20
	// maxHugeRuns is how often the nodes together may run a read that costs them a connection.
	maxHugeRuns = 3

	rogueKey     = keyPrefix + "rogue"
	raisingLua   = "if ARGV[1] ~= '' then error(ARGV[1]) end"
	rogueLibrary = `#!lua name=rogue
redis.register_function{function_name='raise', flags={'no-writes'}, callback=function(_, args) error(args[1]) end}`
)

// forgeries end an error's line early. What follows is a frame, a push, no RESP, or an open frame.
var forgeries = []string{
	"a\r\n+b", "a\r\n$1\r\nb\r\n:1\r\n-c", "a\r\n>2\r\n+invalidate\r\n_\r\n+b", "a\nb", "a\rb", "a\r\nb",
	"a\r\n*6\r\n+b", "a\r\n$999999\r\nb",
}

// disruption is a pipeline for which some server sends more or less than one frame for each
// command. Such replies cannot be compared, so only the proxy gets it.
type disruption struct {
	name string
	// prepare and tidy are sent by another client.
	prepare, calls, tidy [][]string
	// readOnly calls may go to a replica.
	readOnly bool
}

func disruptions(forgery string) []disruption {
	// A shebang is split like a line of configuration, so the argument itself holds no line break.
	shebang := "#!lua " + strconv.Quote(forgery) + "\nreturn 1"
	setKey, deleteKey := [][]string{{"SET", rogueKey, "v"}}, [][]string{{"DEL", rogueKey}}
	doubleReply := []string{"SET", rogueKey, "v", "IFDEQ", "bad", "GET"}
	return []disruption{
		{name: "function list", calls: [][]string{{"FUNCTION", "LIST", forgery}}},
		{name: "queued function list", calls: [][]string{{"MULTI"}, {"FUNCTION", "LIST", forgery}, {"EXEC"}}},
		{name: "library shebang", calls: [][]string{{"FUNCTION", "LOAD", shebang}}},
		{name: "loaded shebang", calls: [][]string{{"SCRIPT", "LOAD", shebang}}},
		{name: "evaluated shebang", calls: [][]string{{"EVAL", shebang, "0"}}},
		{name: "script error", calls: [][]string{{"EVAL", raisingLua, "0", forgery}}},
		{
			name:     "read-only script error",
			readOnly: true,
			// A replica gets a script only once the master has run it.
			prepare: [][]string{{"EVAL_RO", raisingLua, "0", ""}},
			calls:   [][]string{{"EVAL_RO", raisingLua, "0", forgery}},
		},
		{
			name:     "function error",
			readOnly: true,
			prepare:  [][]string{{"FUNCTION", "LOAD", "REPLACE", rogueLibrary}},
			calls:    [][]string{{"FCALL_RO", "raise", "0", forgery}},
			tidy:     [][]string{{"FUNCTION", "DELETE", "rogue"}},
		},
		{name: "bad digest", prepare: setKey, calls: [][]string{doubleReply}, tidy: deleteKey},
		{name: "queued bad digest", prepare: setKey, calls: [][]string{{"MULTI"}, doubleReply, {"EXEC"}}, tidy: deleteKey},
		{name: "wrong login", calls: [][]string{{"GET", rogueKey}, {"AUTH", "admin", "wrong"}}},
		{name: "queued wrong login", calls: [][]string{{"MULTI"}, {"AUTH", "admin", "wrong"}, {"EXEC"}}},
		{name: "queued reply skip", calls: [][]string{{"MULTI"}, {"CLIENT", "REPLY", "SKIP"}, {"PING"}, {"EXEC"}}},
		{name: "replica's ack", calls: [][]string{{"REPLCONF", "ACK", "1"}}},
		{name: "deep reply", calls: [][]string{{"EVAL", "local nest = {} nest[1] = nest return nest", "0"}}},
	}
}

// TestNoDisruptionReachesBystanders plays them all, of which a conversation draws only a few.
func TestNoDisruptionReachesBystanders(t *testing.T) {
	t.Parallel()
	bed := deployment{threads: 1, reads: "own-writes"}.start(t)
	for i, forgery := range forgeries {
		for _, d := range disruptions(forgery) {
			t.Run(fmt.Sprintf("%s/forgery %d", d.name, i), func(t *testing.T) {
				bed.open(t, *firstSeed, 0).playRogue(d, role{protocol: 2 + i%2})
			})
		}
	}
}

func TestHugeReplyHarmsNoBystander(t *testing.T) {
	t.Parallel()
	for _, s := range slices.Concat(settingGroups...) {
		if s.limitsReplies {
			t.Run(s.name, func(t *testing.T) {
				t.Parallel()
				deployment{threads: 1, reads: "own-writes", setting: s}.start(t).open(t, *firstSeed, 0).readHugeValue(role{protocol: 2})
			})
		}
	}
}

// disrupt lets a further client, the rogue, do what would harm only itself on a plain Redis.
func (c *conversation) disrupt() {
	r := pick(c.gen, bystanderRoles)
	if c.setting.limitsReplies && c.gen.chance(30) {
		c.readHugeValue(r)
		return
	}
	c.playRogue(pick(c.gen, disruptions(pick(c.gen, forgeries))), r)
}

func (c *conversation) readHugeValue(r role) {
	c.playRogue(disruption{
		prepare:  [][]string{{"SETRANGE", rogueKey, strconv.Itoa(hugeSize), "x"}},
		calls:    [][]string{{"GETRANGE", rogueKey, "0", "-1"}},
		tidy:     [][]string{{"DEL", rogueKey}},
		readOnly: true,
	}, r)
}

// playRogue plays read-only calls twice: beside writes, and where replicas have caught up.
func (c *conversation) playRogue(d disruption, r role) {
	for _, args := range d.prepare {
		c.steward.do(c.t, args...)
	}
	c.sendAmidBystanders(c.dialRogue(r), d.calls)
	if d.readOnly && !c.setting.splitsNothing {
		rogue := c.dialRogue(r)
		c.awaitFreshReplica()
		c.bystandersOnlyRead = true
		c.sendAmidBystanders(rogue, d.calls)
		c.bystandersOnlyRead = false
	}
	for _, args := range d.tidy {
		c.steward.do(c.t, args...)
	}
}

// awaitFreshReplica waits until a replica serves a read that depends on every key.
func (c *conversation) awaitFreshReplica() {
	before := calls(c.t, c.replicas(), "dbsize")
	redistest.WaitFor(c.t, "a replica to have every write", func() bool {
		c.steward.do(c.t, "DBSIZE")
		return calls(c.t, c.replicas(), "dbsize") > before
	})
}

func (c *conversation) sendAmidBystanders(rogue net.Conn, pipeline [][]string) {
	defer func() { _ = rogue.Close() }()
	hugeRuns := calls(c.t, c.nodes, "getrange")
	var commands []command
	// If replies shift, the reads that follow get those of the bystanders.
	for _, args := range slices.Concat(pipeline, [][]string{{"GET", "k:none"}, {"GET", "k:none"}, {"QUIT"}}) {
		commands = append(commands, command{args: args})
	}
	c.history = append(c.history, turn{who: rogueNumber, commands: commands})
	c.whileNodesStandStill(func() {
		c.stirAllBystanders()
		time.Sleep(forwardPause)
		if _, err := rogue.Write(encode(commands, nil)); err != nil {
			c.t.Fatal(err)
		}
		time.Sleep(forwardPause)
		c.stirAllBystanders()
		time.Sleep(forwardPause)
	})
	c.checkBystanders()
	c.checkRogue(rogue)
	if ran := calls(c.t, c.nodes, "getrange") - hugeRuns; ran > maxHugeRuns {
		c.fail("the read of a huge value ran %d times", ran)
	}
}

// dialRogue returns a bare socket, as what the rogue is sent need not be RESP.
func (c *conversation) dialRogue(r role) net.Conn {
	socket, err := net.Dial("tcp", c.proxy.addr)
	if err != nil {
		c.t.Fatal(err)
	}
	framed := redisconn.New(socket)
	// The write changes nothing. It has the master accept the client before the nodes stand still.
	for _, args := range append(c.handshake(r), []string{"SET", "k:none", "", "XX"}) {
		if reply, err := framed.Do(time.Now().Add(*patience), args...); err != nil || reply.IsError() {
			c.fail("the rogue's %q got %q, %v", args, reply, err)
		}
	}
	return socket
}

// checkRogue accepts any bytes but a bystander's, if they come to an end as they would on Redis.
func (c *conversation) checkRogue(rogue net.Conn) {
	_ = rogue.SetReadDeadline(time.Now().Add(*patience))
	received, err := io.ReadAll(io.LimitReader(rogue, 2*hugeSize))
	if bytes.Contains(received, []byte(bystanderMark)) {
		c.fail("the rogue got a bystander's value: %q", abridge(string(received), 600))
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.fail("the rogue's QUIT had no effect, after %q", abridge(string(received), 600))
	}
}

// whileNodesStandStill makes all that send causes wait on the links together.
func (c *conversation) whileNodesStandStill(send func()) {
	for _, n := range c.nodes {
		n.process.Freeze()
		defer n.process.Thaw()
	}
	send()
}
