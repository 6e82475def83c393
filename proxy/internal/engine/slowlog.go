package engine

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// SLOWLOG, and Valkey's COMMANDLOG, cover the reads that proxies have sent to replicas. Those are asked
// once the master has accepted the command.

// The places in an entry.
const (
	slowlogTime = 1
	slowlogName = 5
)

const defaultSlowlogCount = 10

// slowlogCall is GET, LEN or RESET.
type slowlogCall struct {
	verb string
	// count is how many entries GET asks for, or negative for all.
	count int64
	// onReplicas is what they are sent.
	onReplicas []string
}

func parseSlowlog(name string, args [][]byte) slowlogCall {
	container, verb, _ := strings.Cut(name, "|")
	call, rest := slowlogCall{verb: verb, count: defaultSlowlogCount}, args[2:]
	if verb == "get" && len(rest) > 0 {
		call.count, _ = resp.ParseInt(rest[0])
		rest = rest[1:]
	}
	// Which entries are a proxy's shows only in the entries. Redis 6.2 takes no negative count.
	call.onReplicas = []string{container, "get", "10000"}
	if verb == "reset" {
		call.onReplicas = []string{container, verb}
	}
	for _, kind := range rest {
		call.onReplicas = append(call.onReplicas, string(kind))
	}
	return call
}

func addReplicasSlowlogs(c *client, r *pipeline.Request, masters resp.Value) {
	u, credentials := c.service.upstream, c.login.identity.Credentials()
	call := parseSlowlog(r.Spec.Name, c.worker.arguments(r.Raw()))
	c.receiver.consultReplicas(r, masters, func(ctx context.Context, masters resp.Value) resp.Value {
		return call.merge(masters, u.AskReplicas(ctx, credentials, call.onReplicas))
	})
}

// merge returns nil if the master's reply stands.
func (call slowlogCall) merge(masters resp.Value, replicas []upstream.Answer) resp.Value {
	var entries []resp.Value
	for _, replica := range replicas {
		entries = append(entries, readsIn(replica)...)
	}
	switch {
	case len(entries) == 0:
		return nil
	case call.verb == "len":
		return resp.AppendInt(nil, masters.Int()+int64(len(entries)))
	}
	entries = append(masters.Elements(), entries...)
	slices.SortStableFunc(entries, func(a, b resp.Value) int { return cmp.Compare(timeOfEntry(b), timeOfEntry(a)) })
	if call.count >= 0 {
		entries = entries[:min(int64(len(entries)), call.count)]
	}
	return slices.Concat(resp.AppendHeader(nil, resp.Array, len(entries)), slices.Concat(entries...))
}

func timeOfEntry(entry resp.Value) int64 {
	if fields := entry.Elements(); len(fields) > slowlogTime {
		return fields[slowlogTime].Int()
	}
	return 0
}

// readsIn leaves out what the replica has from its master, and adds its address to each client's name.
func readsIn(replica upstream.Answer) (entries []resp.Value) {
	for _, entry := range replica.Reply.Elements() {
		if fields := entry.Elements(); len(fields) > slowlogName && string(fields[slowlogName].Text()) == topology.LinkName {
			fields[slowlogName] = resp.AppendBulk(nil, topology.LinkName+"@"+replica.Addr)
			entries = append(entries, slices.Concat(resp.AppendHeader(nil, resp.Array, len(fields)), slices.Concat(fields...)))
		}
	}
	return entries
}
