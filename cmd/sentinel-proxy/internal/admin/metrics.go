package admin

import (
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("sentinel_proxy_"+name, help, labels, nil)
}

// Labels hold masters' names, replicas' addresses and fixed sets: nothing that a client chooses.
var (
	buildInfo     = describe("build_info", "Always 1; the labels give the version and the role.", "version", "role")
	ready         = describe("ready", "Whether /readyz succeeds.")
	reloadOK      = describe("config_last_reload_successful", "Whether the last reload, if any, was applied.")
	tilt          = describe("tilt", "Whether the Sentinel distrusts its timing and starts no failover.")
	bufferedBytes = describe("buffered_bytes", "Bytes in the buffers of all clients and links.")
	bufferLimit   = describe("buffer_limit_bytes", "The max_memory in force.")
	clientLimit   = describe("client_limit", "The max_clients in force.")

	masterUp         = describe("master_up", "Whether the elected master answers and may be sent commands.", "master")
	configEpoch      = describe("config_epoch", "The epoch in which the master was elected.", "master")
	failingOver      = describe("failover_in_progress", "Whether a failover is under way.", "master")
	failoverDuration = describe("failover_duration_seconds", "Changes of master, timed from the first sign of trouble.", "master")
	lastFailover     = describe("last_failover_duration_seconds", "How long the latest change of master took.", "master")
	voters           = describe("voters", "Known voters, living or not.", "master")
	votersUsable     = describe("voters_usable", "Voters that answer.", "master")
	votersRequired   = describe("voters_needed", "Voters that a failover takes.", "master")
	promotable       = describe("promotable_replicas", "Replicas that could take over.", "master")
	alarm            = describe("alarm", "1 while a condition needs an operator; /status says more.", "master", "kind")

	replicaUp     = describe("replica_up", "Whether the replica answers.", "master", "replica")
	replicaInPool = describe("replica_in_pool", "Whether the replica serves reads.", "master", "replica")
	replicaLag    = describe("replica_lag_seconds", "How far the replica is behind, where that is known.", "master", "replica")
	replicaReads  = describe("replica_reads_total", "Reads sent to the replica.", "master", "replica")

	commandDuration = describe("command_duration_seconds", "Commands, timed from arrival to reply, by who answered.", "master", "route")
	commands        = describe("commands_total", "Commands that were answered, by name from a fixed list.", "master", "command")
	masterReads     = describe("master_reads_total", "Reads sent to the master, by reason.", "master", "reason")
	cacheHits       = describe("cache_hits_total", "Reads answered from the cache.", "master")
	cacheFetches    = describe("cache_fetches_total", "Reads that the cache has sent to fill itself.", "master")
	cacheBytes      = describe("cache_bytes", "Bytes in the cache.", "master")
	holding         = describe("held_commands", "Commands that are waiting for a master now.", "master")
	held            = describe("commands_held_total", "Commands that had to wait for a master.", "master")
	retried         = describe("commands_retried_total", "Commands that were sent again.", "master")
	replayed        = describe("writes_replayed_total", "Lost writes that were proven absent from the master, and sent again.", "master")
	recovered       = describe("writes_recovered_total", "Lost writes that were proven present, and got their reply.", "master")
	uncertain       = describe("commands_uncertain_total", "Commands answered UNCERTAIN.", "master")
	refused         = describe("commands_refused_total", "Commands answered MASTERDOWN.", "master")
	clients         = describe("clients", "Open client connections.", "master")
	accepted        = describe("clients_accepted_total", "Client connections accepted.", "master")
	closed          = describe("clients_closed_total", "Clients refused or closed at a limit.", "master", "limit")
	links           = describe("links", "Connections to nodes that carry clients' commands.", "master")
)

func newRegistry(observe func() Observation) *prometheus.Registry {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(observe), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return registry
}

// collector reads counters that the data path keeps anyway, and only when it is scraped.
type collector func() Observation

// Describe names nothing in advance, because the series depend on the topology.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	o, s := c(), sink(out)
	s.gauge(buildInfo, 1, o.Version, string(o.role()))
	s.flag(ready, o.NotReady == "")
	s.flag(reloadOK, !o.ReloadFailed)
	s.flag(tilt, o.Sentinel.Tilt)
	s.gauge(bufferedBytes, float64(o.Traffic.BufferedBytes))
	s.gauge(bufferLimit, float64(o.Config.Proxy.MaxMemory))
	s.gauge(clientLimit, float64(o.Config.Proxy.MaxClients))
	for _, m := range o.Sentinel.Masters {
		t := o.trafficOf(m.Name)
		s.quorum(m, alarmsOf(m, t))
		s.replicas(m, t)
		if t != nil {
			s.traffic(t)
		}
	}
}

type sink chan<- prometheus.Metric

// label escapes a name that is not UTF-8, which Redis allows and Prometheus does not.
func label(name string) string {
	if utf8.ValidString(name) {
		return name
	}
	return escaped(name)
}

func (s sink) gauge(desc *prometheus.Desc, value float64, labels ...string) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
}

func (s sink) counter(desc *prometheus.Desc, value uint64, labels ...string) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labels...)
}

func (s sink) flag(desc *prometheus.Desc, on bool, labels ...string) {
	if on {
		s.gauge(desc, 1, labels...)
	} else {
		s.gauge(desc, 0, labels...)
	}
}

func (s sink) quorum(m topology.MasterStatus, alarms []topology.Alarm) {
	name := label(m.Name)
	s.flag(masterUp, m.State == topology.MasterUp, name)
	s.gauge(configEpoch, float64(m.Epoch), name)
	s.flag(failingOver, m.FailingOver, name)
	s <- prometheus.MustNewConstSummary(failoverDuration, m.Failovers, m.TotalFailoverDuration.Seconds(), nil, name)
	s.gauge(lastFailover, m.LastFailoverDuration.Seconds(), name)
	s.gauge(voters, float64(m.Voters), name)
	s.gauge(votersUsable, float64(m.UsableVoters), name)
	s.gauge(votersRequired, float64(votersNeeded(m)), name)
	raised := map[topology.AlarmKind]bool{}
	for _, a := range alarms {
		raised[a.Kind] = true
	}
	for kind := range raised {
		s.gauge(alarm, 1, name, string(kind))
	}
}

func (s sink) replicas(m topology.MasterStatus, t *traffic.Master) {
	name, candidates := label(m.Name), 0
	for _, r := range m.Replicas {
		if r.NotPromotable == "" {
			candidates++
		}
		addr, view := label(r.Addr), poolView(t, r.Addr)
		s.flag(replicaUp, !r.Down, name, addr)
		if t != nil {
			s.flag(replicaInPool, view.InPool, name, addr)
			s.counter(replicaReads, view.Reads, name, addr)
		}
		if view.LagKnown {
			s.gauge(replicaLag, view.Lag.Seconds(), name, addr)
		}
	}
	s.gauge(promotable, float64(candidates), name)
}

func (s sink) traffic(t *traffic.Master) {
	name := label(t.Name)
	for route := range traffic.RouteCount {
		h := &t.Latency[route]
		buckets, below := make(map[float64]uint64, traffic.Buckets), uint64(0)
		for i, count := range h.Counts[:traffic.Buckets-1] {
			below += count
			buckets[traffic.Bound(i).Seconds()] = below
		}
		s <- prometheus.MustNewConstHistogram(commandDuration, h.Count(), h.Sum.Seconds(), buckets, name, route.String())
	}
	for number, count := range t.Commands {
		if count > 0 {
			s.counter(commands, count, name, command.Number(number).String())
		}
	}
	for reason := range traffic.ReasonCount {
		s.counter(masterReads, t.MasterReads[reason], name, reason.String())
	}
	for limit := range traffic.LimitCount {
		s.counter(closed, t.Closed[limit], name, limit.String())
	}
	s.counter(cacheHits, t.CacheHits, name)
	s.counter(cacheFetches, t.CacheFetches, name)
	s.gauge(cacheBytes, float64(t.CacheBytes), name)
	s.gauge(holding, float64(t.Holding), name)
	s.counter(held, t.Held, name)
	s.counter(retried, t.Retried, name)
	s.counter(replayed, t.Replayed, name)
	s.counter(recovered, t.Recovered, name)
	s.counter(uncertain, t.Uncertain, name)
	s.counter(refused, t.MasterDown, name)
	s.gauge(clients, float64(t.Clients), name)
	s.counter(accepted, t.Accepted, name)
	s.gauge(links, float64(t.Links), name)
}
