package engine

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// Stats looks at each loop between two of its turns, so counting costs the loops no atomics.
func (e *Engine) Stats() traffic.Stats {
	stats := traffic.Stats{Draining: e.draining.Load(), BufferedBytes: e.buffered()}
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, shared := range e.masters {
		master := describeRoute(shared.upstream.Route())
		master.Closed[traffic.Clients], master.Refusals = shared.refused.Load(), shared.upstream.Refusals()
		stats.Masters = append(stats.Masters, master)
	}
	for _, w := range e.workers {
		w.loop.Lock()
		for i, master := range e.masters {
			master.services[w.index].addTo(&stats.Masters[i])
		}
		w.loop.Unlock()
	}
	return stats
}

func describeRoute(route *upstream.Route) traffic.Master {
	now := time.Now()
	master := traffic.Master{Name: route.Settings.Name, Writable: route.Open(now) && !route.Hold}
	for _, node := range route.Replicas {
		replica := traffic.Replica{Addr: node.Addr, InPool: route.Term.Pool.Serving(node.Replica, now), Reads: node.Reads.Load()}
		replica.Difference = node.Difference()
		replica.Lag, replica.LagKnown = route.Term.Pool.Lag(node.Replica, now)
		master.Replicas = append(master.Replicas, replica)
	}
	slices.SortFunc(master.Replicas, func(a, b traffic.Replica) int { return strings.Compare(a.Addr, b.Addr) })
	return master
}

func (s *service) addTo(master *traffic.Master) {
	master.Add(&s.counters)
	master.Clients += len(s.clients)
	master.Links += s.links.Len()
	if s.cache != nil {
		master.CacheBytes += s.cache.Size()
	}
	for _, c := range s.waitingForLink {
		if c.hold.bytes > 0 {
			master.Holding += c.queue.Len() - c.queue.InFlight()
		}
	}
}

// addProxyInfo appends the proxy's own section to the master's INFO, if it was asked for.
func addProxyInfo(c *client, args [][]byte, reply resp.Value) resp.Value {
	if !slices.ContainsFunc(args[1:], func(section []byte) bool {
		return command.Is(section, "proxy") || command.Is(section, "all") || command.Is(section, "everything")
	}) {
		return reply
	}
	s := c.service
	master := describeRoute(s.route)
	for _, w := range s.worker.engine.workers {
		s.borrow(w, func(other *service) { other.addTo(&master) })
	}
	var text strings.Builder
	text.Write(reply.Text())
	if text.Len() > 0 {
		text.WriteString("\r\n")
	}
	fmt.Fprintf(&text, "# Proxy\r\nproxy_master:%s\r\nproxy_reads:%s\r\nproxy_clients:%d\r\nproxy_links:%d\r\n",
		s.route.Term.Master.Addr, s.route.Settings.Reads, master.Clients, master.Links)
	for route := range traffic.RouteCount {
		fmt.Fprintf(&text, "proxy_commands_%s:%d\r\n", route, master.Latency[route].Count())
	}
	fmt.Fprintf(&text, "proxy_held:%d\r\nproxy_uncertain:%d\r\nproxy_replayed:%d\r\nproxy_recovered:%d\r\nproxy_cache_hits:%d\r\n",
		master.Held, master.Uncertain, master.Replayed, master.Recovered, master.CacheHits)
	for i, replica := range master.Replicas {
		state := "out"
		if replica.InPool {
			state = "serving"
		}
		fmt.Fprintf(&text, "proxy_replica%d:address=%s,state=%s,lag_ms=%d,reads=%d\r\n", i, replica.Addr, state, replica.Lag.Milliseconds(), replica.Reads)
	}
	return c.session.Protocol().AppendVerbatim(nil, text.String())
}
