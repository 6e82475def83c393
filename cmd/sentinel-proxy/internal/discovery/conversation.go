package discovery

import (
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// maxSubscriptions is more than a Sentinel has kinds of event.
const maxSubscriptions = 128

var ok = resp.AppendStatus(nil, "OK")

// conversation is one client's state. It has no socket.
type conversation struct {
	masters func() []Master
	// host is where the client reached this process.
	host     string
	parser   resp.RequestParser
	protocol resp.Protocol
	// subscriptions are only confirmed: the master never changes, so nothing is ever published.
	subscriptions []subscription
	ended         bool
}

type subscription struct {
	// verb is subscribe or psubscribe.
	verb, name string
}

func newConversation(masters func() []Master, reachedAt net.Addr) *conversation {
	host, _, _ := net.SplitHostPort(reachedAt.String())
	return &conversation{masters: masters, host: host, protocol: resp.RESP2}
}

// take answers the whole commands in the input, and returns what is left of it.
func (c *conversation) take(input []byte) (rest, replies []byte) {
	for !c.ended {
		raw, size, err := c.parser.Parse(input, limits)
		switch {
		case err != nil:
			return nil, append(replies, c.end(resp.AppendError(nil, "ERR "+err.Error()))...)
		case size == 0 && len(input) > maxCommand:
			return nil, append(replies, c.end(resp.AppendError(nil, "ERR Protocol error: the command is too long"))...)
		case size == 0:
			return slices.Clone(input), replies
		case raw != nil:
			replies = append(replies, c.answer(wordsOf(raw))...)
		}
		input = input[size:]
	}
	return nil, replies
}

func wordsOf(command []byte) (words []string) {
	for _, arg := range resp.Arguments(nil, command) {
		words = append(words, string(arg))
	}
	return words
}

func (c *conversation) end(last []byte) []byte {
	c.ended = true
	return last
}

func (c *conversation) answer(words []string) []byte {
	switch name, args := strings.ToLower(words[0]), words[1:]; name {
	case "sentinel":
		return c.sentinel(args)
	case "ping":
		return c.ping(args)
	case "hello":
		return c.hello(args)
	case "auth", "client":
		// Applications come with their former Sentinels' passwords, or with none. Nothing here needs one.
		return acknowledge(name, args)
	case "subscribe", "psubscribe":
		return c.subscribe(name, args)
	case "unsubscribe", "punsubscribe":
		return c.unsubscribe(name, args)
	case "role":
		return c.role()
	case "info":
		return c.info()
	case "quit":
		return c.end(ok)
	case "post", "host:":
		return c.end(nil)
	default:
		return refuse("unknown command '%.64s'", words[0])
	}
}

func refuse(format string, args ...any) []byte {
	return resp.AppendError(nil, "ERR "+fmt.Sprintf(format, args...))
}

func acknowledge(name string, args []string) []byte {
	switch {
	case len(args) == 0:
		return refuse("wrong number of arguments for '%s' command", name)
	case name == "auth", strings.EqualFold(args[0], "setname"), strings.EqualFold(args[0], "setinfo"):
		return ok
	default:
		return refuse("unknown subcommand '%.64s'", args[0])
	}
}

func (c *conversation) ping(args []string) []byte {
	switch {
	case len(c.subscriptions) > 0 && c.protocol == resp.RESP2:
		return resp.AppendCommand(nil, "pong", strings.Join(args, " "))
	case len(args) > 0:
		return resp.AppendBulk(nil, args[0])
	default:
		return resp.AppendStatus(nil, "PONG")
	}
}

func (c *conversation) hello(args []string) []byte {
	switch {
	case len(args) == 0:
	case args[0] == "2":
		c.protocol = resp.RESP2
	case args[0] == "3":
		c.protocol = resp.RESP3
	default:
		return resp.AppendError(nil, "NOPROTO unsupported protocol version")
	}
	reply := c.protocol.AppendMap(nil, 6)
	for _, word := range []string{"server", "redis", "version", topology.SentinelVersion, "proto"} {
		reply = resp.AppendBulk(reply, word)
	}
	reply = resp.AppendInt(resp.AppendBulk(resp.AppendInt(reply, int64(c.protocol)), "id"), 1)
	reply = resp.AppendBulk(resp.AppendBulk(reply, "mode"), "sentinel")
	return resp.AppendHeader(resp.AppendBulk(reply, "modules"), resp.Array, 0)
}

func (c *conversation) subscribe(verb string, names []string) (confirmations []byte) {
	if len(names) == 0 || len(c.subscriptions)+len(names) > maxSubscriptions {
		return refuse("wrong number of arguments for '%s' command", verb)
	}
	for _, name := range names {
		if s := (subscription{verb, name}); !slices.Contains(c.subscriptions, s) {
			c.subscriptions = append(c.subscriptions, s)
		}
		confirmations = c.confirm(confirmations, verb, resp.AppendBulk(nil, name))
	}
	return confirmations
}

func (c *conversation) unsubscribe(verb string, names []string) (confirmations []byte) {
	undone := strings.Replace(verb, "un", "", 1)
	if len(names) == 0 {
		for _, s := range c.subscriptions {
			if s.verb == undone {
				names = append(names, s.name)
			}
		}
	}
	for _, name := range names {
		c.subscriptions = slices.DeleteFunc(c.subscriptions, func(s subscription) bool { return s == subscription{undone, name} })
		confirmations = c.confirm(confirmations, verb, resp.AppendBulk(nil, name))
	}
	if len(names) == 0 {
		return c.confirm(nil, verb, c.protocol.AppendNull(nil))
	}
	return confirmations
}

func (c *conversation) confirm(dst []byte, verb string, name resp.Value) []byte {
	dst = resp.AppendBulk(c.protocol.AppendPush(dst, 3), verb)
	return resp.AppendInt(append(dst, name...), int64(len(c.subscriptions)))
}
