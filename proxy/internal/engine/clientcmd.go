package engine

import (
	"slices"
	"strconv"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// nobody is an id that no connection to a node has.
const nobody = "9223372036854775807"

// replyMode is the state of CLIENT REPLY.
type replyMode uint8

const (
	repliesOn replyMode = iota
	repliesOff
	skipNextReply
)

// muting is which replies to a request are kept from the client.
type muting uint8

const (
	muteNothing muting = iota
	muteErrors
	muteAll
)

func (m muting) hides(reply resp.Value) bool {
	return m == muteAll || m == muteErrors && reply.IsError()
}

// mutingOf follows Redis, where a few commands get past CLIENT REPLY, but only by running.
func (c *client) mutingOf(r *request) muting {
	switch {
	case c.replies == repliesOn, r.op == command.Reset && c.replies == repliesOff:
		return muteNothing
	case c.txn != nil:
		return muteAll
	case r.op == command.Subscription, r.op == command.ClientReply && command.Is(c.worker.arguments(r.raw)[2], "on"):
		return muteErrors
	default:
		return muteAll
	}
}

func (r *request) isClientCommand() bool { return strings.HasPrefix(r.spec.Name, "client") }

// admitModifiers applies the commands that are about the next command.
func (c *client) admitModifiers(r *request) {
	r.muting = c.mutingOf(r)
	if c.replies == skipNextReply {
		c.replies = repliesOn
	}
	if r.op == command.ClientCaching && c.txn == nil && c.tracking != nil {
		c.caching = slices.Clone(r.raw)
	} else if c.caching != nil && !r.isClientCommand() {
		r.annexed().caching, c.caching = c.caching, nil
	}
}

func (c *client) applyClientCommand(op command.Op, args [][]byte, l *link, reply resp.Value) resp.Value {
	switch op {
	case command.ClientID:
		return resp.AppendInt(nil, int64(c.id))
	case command.ClientGetName:
		if c.name == "" {
			return c.protocol.AppendNull(nil)
		}
		return resp.AppendBulk(nil, c.name)
	case command.ClientSetName:
		c.name = string(args[2])
	case command.ClientSetInfo:
		c.setInfo(args[2], string(args[3]))
	case command.ClientReply:
		return c.applyClientReply(args[2])
	case command.ClientInfo:
		return c.protocol.AppendVerbatim(nil, c.describe(l.node))
	case command.ClientList:
		return c.listClients(args, l.node, reply)
	case command.ClientKill:
		return c.killClients(args, reply)
	case command.ClientTracking:
		c.applyTracking(args)
	case command.ClientGetRedirect:
		return resp.AppendInt(nil, c.redirectID())
	case command.ClientTrackingInfo:
		return c.ownTrackingInfo(reply)
	default:
	}
	return reply
}

func (c *client) redirectID() int64 {
	if c.tracking == nil {
		return -1
	}
	return int64(c.tracking.redirect)
}

func (c *client) setInfo(attribute []byte, value string) {
	if command.Is(attribute, "lib-name") {
		c.libraryName = value
	} else if command.Is(attribute, "lib-ver") {
		c.libraryVersion = value
	}
}

// probeClientReply never silences the link, whose replies are matched by counting.
func probeClientReply(args [][]byte) []byte {
	if command.Is(args[2], "off") || command.Is(args[2], "skip") {
		return encode("CLIENT", "REPLY", "ON")
	}
	return nil
}

func (c *client) applyClientReply(mode []byte) resp.Value {
	switch {
	case command.Is(mode, "on"):
		c.replies = repliesOn
		return replyOK
	case command.Is(mode, "off"):
		c.replies = repliesOff
	case c.replies == repliesOn:
		c.replies = skipNextReply
	}
	return nil
}

// probeClientUnblock names the link on which the other client is blocked.
func (c *client) probeClientUnblock(args [][]byte) []byte {
	id, ok := resp.ParseInt(args[2])
	if !ok {
		return nil
	}
	args[2] = []byte(nobody)
	c.service.visit(clientID(id), func(target *client) {
		if target.blocked() && target.private != nil && target.private.state == ready {
			args[2] = strconv.AppendInt(nil, target.private.id, 10)
		}
	})
	return resp.AppendCommand(nil, args...)
}

func (c *client) blocked() bool { return c.barrier != nil && c.barrier.mayBlock() }

// replaceFields copies a map, or the flat array that RESP2 has for one, with other values.
func replaceFields(reply resp.Value, replace func(name string, value resp.Value) resp.Value) resp.Value {
	own := slices.Clone(reply[:len(reply)-len(reply.Open())])
	for pair := range slices.Chunk(reply.Elements(), 2) {
		if own = append(own, pair[0]...); len(pair) == 2 {
			own = append(own, replace(string(pair[0].Text()), pair[1])...)
		}
	}
	return own
}
