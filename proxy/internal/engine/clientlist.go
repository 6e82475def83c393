package engine

import (
	"maps"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/clientlist"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// probeClientList keeps the node from listing all its connections, where its syntax allows that.
func probeClientList(args [][]byte, node *upstream.Node) []byte {
	filter := clientlist.Parse(args[2:], node.Valkey)
	switch {
	case filter.AboutNodes() || filter.Malformed:
		return nil
	case node.Valkey:
		return resp.AppendCommand(nil, append(args[:2:2], filter.Harmless()...)...)
	case len(args) == 2, len(args) == 4 && command.Is(args[2], "type") && filter.AboutClients():
		return resp.AppendCommand(nil, args[0], args[1], []byte("ID"), []byte(clientlist.Nobody))
	default:
		// Redis takes only a list of IDs, which is short, and refuses anything else.
		return nil
	}
}

func killFilter(args [][]byte, node *upstream.Node) clientlist.Filter {
	if len(args) == 3 {
		// The old form names an address, and does not spare the caller.
		return clientlist.Parse([][]byte{[]byte("ADDR"), args[2], []byte("SKIPME"), []byte("no")}, node.Valkey)
	}
	return clientlist.Parse(args[2:], node.Valkey)
}

func probeClientKill(args [][]byte, node *upstream.Node) []byte {
	filter := killFilter(args, node)
	if filter.AboutNodes() {
		return nil
	}
	return resp.AppendCommand(nil, append(args[:2:2], filter.Harmless()...)...)
}

func listClients(c *client, args [][]byte, node *upstream.Node, answer resp.Value) resp.Value {
	filter := clientlist.Parse(args[2:], node.Valkey)
	if filter.AboutNodes() {
		return answer
	}
	lines := map[clientID]string{}
	c.service.visitAll(func(other *client) {
		if entry := describe(other); filter.Matches(entry) && (other != c || !filter.SkipsCaller(false)) {
			lines[other.id] = entry.Line(node.Modern)
		}
	})
	var list strings.Builder
	for _, id := range slices.Sorted(maps.Keys(lines)) {
		list.WriteString(lines[id])
	}
	return c.session.Protocol().AppendVerbatim(nil, list.String())
}

func killClients(c *client, args [][]byte, node *upstream.Node, answer resp.Value) resp.Value {
	filter, byAddress := killFilter(args, node), len(args) == 3
	if filter.AboutNodes() {
		return answer
	}
	if filter.Malformed {
		return reply.Syntax
	}
	var killed int64
	c.service.visitAll(func(other *client) {
		if filter.Matches(describe(other)) && (other != c || !filter.SkipsCaller(true)) {
			killed++
			other.killed = true
			other.wake()
		}
	})
	switch {
	case !byAddress:
		return resp.AppendInt(nil, killed)
	case killed == 0:
		return reply.Error("ERR No such client")
	default:
		return reply.OK
	}
}

func describe(c *client) *clientlist.Entry {
	now := c.service.now()
	entry := &clientlist.Entry{
		ID: int64(c.id), Addr: c.peer.addr, LocalAddr: c.peer.localAddr, User: c.login.user(),
		Age: now.Sub(c.peer.connected), Idle: now.Sub(c.peer.lastRead),
		Blocked: c.queue.Blocked(), InTransaction: c.queue.Transaction() != nil, Session: &c.session,
		Buffers: clientlist.Buffers{
			Input: c.intake.in.Len(), Commands: c.queue.CommandBytes(),
			OutputChunks: c.out.Chunks(), Output: c.out.Len(), Total: c.buffered(),
		},
	}
	if c.peer.lastCommand != nil {
		entry.LastCommand = c.peer.lastCommand.Name
	}
	return entry
}
