package engine

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// borrow runs fn on this master's service in another loop, which is between turns meanwhile. This
// loop's own lock is let go first, or two loops that visit each other would wait for ever. So fn,
// which may find a loop in the middle of such a call, must only look, push or set killed.
func (s *service) borrow(other *worker, fn func(*service)) {
	if other == s.worker {
		fn(s)
		return
	}
	s.worker.loop.Unlock()
	other.loop.Lock()
	fn(other.services[slices.Index(s.worker.services, s)])
	other.loop.Unlock()
	other.loop.Wake()
	s.worker.loop.Lock()
}

// visit runs fn on a client of any loop, and reports whether there is one with that id.
func (s *service) visit(id clientID, fn func(*client)) (found bool) {
	workers := s.worker.engine.workers
	s.borrow(workers[uint64(id)%uint64(len(workers))], func(other *service) {
		if c := other.clients[id]; c != nil && !c.closing {
			found = true
			fn(c)
		}
	})
	return found
}

func (s *service) visitAll(fn func(*client)) {
	for _, w := range s.worker.engine.workers {
		s.borrow(w, func(other *service) {
			for _, c := range other.clients {
				if !c.closing && !c.killed {
					fn(c)
				}
			}
		})
	}
}

// clientFilter is the options of CLIENT LIST or CLIENT KILL.
type clientFilter struct {
	tests []func(*client) bool
	user  []byte
	// includesCaller is SKIPME no.
	includesCaller bool
	// forwarded calls are about replicas, or are wrong in a way that Redis has the words for.
	forwarded bool
	malformed bool
}

func (f *clientFilter) matches(c *client) bool {
	return !slices.ContainsFunc(f.tests, func(test func(*client) bool) bool { return !test(c) })
}

func (f *clientFilter) require(test func(*client) bool) { f.tests = append(f.tests, test) }

func (f *clientFilter) add(option, value []byte) {
	number, numeric := resp.ParseInt(value)
	switch {
	case command.Is(option, "id"):
		f.require(func(c *client) bool { return int64(c.id) == number })
		f.forwarded = f.forwarded || !numeric || number <= 0
	case command.Is(option, "type"):
		pubsub := command.Is(value, "pubsub")
		f.require(func(c *client) bool { return c.subscribed() == pubsub })
		f.forwarded = f.forwarded || !pubsub && !command.Is(value, "normal")
	case command.Is(option, "addr"):
		f.require(func(c *client) bool { return c.addr == string(value) })
	case command.Is(option, "laddr"):
		f.require(func(c *client) bool { return c.localAddr == string(value) })
	case command.Is(option, "user"):
		f.user = value
		f.require(func(c *client) bool { return c.user() == string(value) })
	case command.Is(option, "maxage") && numeric && number > 0:
		f.require(func(c *client) bool { return c.secondsSince(c.connected) >= number })
	case command.Is(option, "skipme") && (command.Is(value, "yes") || command.Is(value, "no")):
		f.includesCaller = command.Is(value, "no")
	default:
		f.malformed = true
	}
}

func parseFilter(options [][]byte) (f clientFilter) {
	f.malformed = len(options)%2 != 0
	for ; len(options) >= 2; options = options[2:] {
		f.add(options[0], options[1])
	}
	return f
}

func parseListFilter(args [][]byte) (f clientFilter) {
	if len(args) < 4 || !command.Is(args[2], "id") {
		return parseFilter(args[2:])
	}
	ids := map[clientID]bool{}
	for _, arg := range args[3:] {
		id, numeric := resp.ParseInt(arg)
		ids[clientID(id)], f.forwarded = true, f.forwarded || !numeric
	}
	f.require(func(c *client) bool { return ids[c.id] })
	return f
}

func parseKillFilter(args [][]byte) (f clientFilter) {
	if len(args) > 3 {
		return parseFilter(args[2:])
	}
	f.add([]byte("addr"), args[2])
	f.includesCaller = true
	return f
}

func probeClientList(args [][]byte) []byte {
	if parseListFilter(args).forwarded {
		return nil
	}
	return encode("CLIENT", "LIST", "ID", nobody)
}

func probeClientKill(args [][]byte) []byte {
	switch f := parseKillFilter(args); {
	case f.forwarded:
		return nil
	case f.user != nil:
		return encode("CLIENT", "KILL", "ID", nobody, "USER", string(f.user))
	default:
		return encode("CLIENT", "KILL", "ID", nobody)
	}
}

func (c *client) listClients(args [][]byte, node *upstream.Node, reply resp.Value) resp.Value {
	f := parseListFilter(args)
	if f.forwarded {
		return reply
	}
	if f.malformed {
		return errSyntax
	}
	lines := map[clientID]string{}
	c.service.visitAll(func(other *client) {
		if f.matches(other) {
			lines[other.id] = other.describe(node)
		}
	})
	var list strings.Builder
	for _, id := range slices.Sorted(maps.Keys(lines)) {
		list.WriteString(lines[id])
	}
	return c.protocol.AppendVerbatim(nil, list.String())
}

func (c *client) killClients(args [][]byte, reply resp.Value) resp.Value {
	f, byAddress := parseKillFilter(args), len(args) == 3
	if f.forwarded {
		return reply
	}
	if f.malformed {
		return errSyntax
	}
	var killed int64
	c.service.visitAll(func(other *client) {
		if f.matches(other) && (other != c || f.includesCaller) {
			killed++
			other.killed = true
			other.wake()
		}
	})
	switch {
	case !byAddress:
		return resp.AppendInt(nil, killed)
	case killed == 0:
		return errorReply("ERR No such client")
	default:
		return replyOK
	}
}

func (c *client) user() string {
	if c.identity == nil {
		return upstream.DefaultUser
	}
	return c.identity.credentials.Name()
}

func (c *client) secondsSince(t time.Time) int64 { return int64(c.service.now().Sub(t) / time.Second) }

// describe returns the client's line in CLIENT LIST, with the fields of the node's version.
func (c *client) describe(node *upstream.Node) string {
	queuedCommands, queuedBytes, lastCommand := -1, 0, "NULL"
	if c.txn != nil {
		queuedCommands, queuedBytes = c.txn.queue, len(c.txn.replay)
	}
	if c.lastCommand != nil {
		lastCommand = c.lastCommand.Name
	}
	line := fmt.Sprintf("id=%d addr=%s laddr=%s fd=-1 name=%s age=%d idle=%d flags=%s db=%d sub=%d psub=%d ssub=%d "+
		"multi=%d qbuf=%d qbuf-free=0 argv-mem=%d multi-mem=%d rbs=0 rbp=0 obl=0 oll=%d omem=%d tot-mem=%d events=r "+
		"cmd=%s user=%s redir=%d resp=%d",
		c.id, c.addr, c.localAddr, shown(c.name), c.secondsSince(c.connected), c.secondsSince(c.lastRead), c.flags(), c.database,
		c.subscriptions.count(channels), c.subscriptions.count(patterns), c.subscriptions.count(shardChannels),
		queuedCommands, c.in.len(), c.queuedBytes, queuedBytes, len(c.out.full), c.out.size, c.buffered(),
		lastCommand, c.user(), c.redirectID(), c.protocol)
	if node.Modern {
		line += fmt.Sprintf(" lib-name=%s lib-ver=%s", shown(c.libraryName), shown(c.libraryVersion))
	}
	return line + "\n"
}

// shown returns the part of a name that Redis has checked for spaces and line breaks.
func shown(name string) string {
	checked, _, _ := strings.Cut(name, "\x00")
	return checked
}

func (c *client) flags() string {
	t := c.tracking
	broadcasts := t != nil && slices.ContainsFunc(t.modes, func(mode string) bool { return strings.EqualFold(mode, "bcast") })
	var flags []byte
	for _, flag := range []struct {
		letter byte
		set    bool
	}{
		{'O', c.monitoring}, {'P', c.subscribed()}, {'x', c.txn != nil}, {'b', c.blocked()}, {'t', t != nil},
		{'R', t != nil && t.broken}, {'B', broadcasts}, {'d', c.watchBroken}, {'U', c.addr == c.localAddr},
		{'e', c.settings["client|no-evict"].raw != nil}, {'T', c.settings["client|no-touch"].raw != nil},
	} {
		if flag.set {
			flags = append(flags, flag.letter)
		}
	}
	if flags == nil {
		return "N"
	}
	return string(flags)
}
