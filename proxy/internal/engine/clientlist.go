package engine

import (
	"maps"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/clientlist"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

func probeClientList(args [][]byte) []byte {
	if clientlist.ParseList(args).Forwarded {
		return nil
	}
	return resp.AppendCommand(nil, args[0], args[1], []byte("ID"), []byte(nobody))
}

func probeClientKill(args [][]byte) []byte {
	filter := clientlist.ParseKill(args)
	if filter.Forwarded {
		return nil
	}
	probe := [][]byte{args[0], args[1], []byte("ID"), []byte(nobody)}
	if filter.User != nil {
		probe = append(probe, []byte("USER"), filter.User)
	}
	return resp.AppendCommand(nil, probe...)
}

func listClients(c *client, args [][]byte, node *upstream.Node, answer resp.Value) resp.Value {
	filter := clientlist.ParseList(args)
	if filter.Forwarded {
		return answer
	}
	if filter.Malformed {
		return reply.Syntax
	}
	lines := map[clientID]string{}
	c.service.visitAll(func(other *client) {
		if entry := describe(other); filter.Matches(entry) {
			lines[other.id] = entry.Line(node.Modern)
		}
	})
	var list strings.Builder
	for _, id := range slices.Sorted(maps.Keys(lines)) {
		list.WriteString(lines[id])
	}
	return c.session.Protocol().AppendVerbatim(nil, list.String())
}

func killClients(c *client, args [][]byte, answer resp.Value) resp.Value {
	filter, byAddress := clientlist.ParseKill(args), len(args) == 3
	if filter.Forwarded {
		return answer
	}
	if filter.Malformed {
		return reply.Syntax
	}
	var killed int64
	c.service.visitAll(func(other *client) {
		if filter.Matches(describe(other)) && (other != c || filter.IncludesCaller) {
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
