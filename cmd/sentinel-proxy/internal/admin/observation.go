package admin

import (
	"slices"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

// Observation is all that the endpoint shows, taken at one moment.
type Observation struct {
	Version string
	Uptime  time.Duration
	// NotReady says why the process should get no clients. It is empty if it should.
	NotReady     string
	ReloadFailed bool
	Config       config.Config
	Sentinel     topology.Status
	Traffic      traffic.Stats
}

func (o Observation) role() config.Role {
	if o.Sentinel.Voter {
		return config.Voter
	}
	return config.Observer
}

// trafficOf returns nil for a master that is not proxied.
func (o Observation) trafficOf(name string) *traffic.Master {
	if i := slices.IndexFunc(o.Traffic.Masters, func(m traffic.Master) bool { return m.Name == name }); i >= 0 {
		return &o.Traffic.Masters[i]
	}
	return nil
}

// poolView returns the zero value for a replica that the data path does not use.
func poolView(t *traffic.Master, addr string) traffic.Replica {
	if t != nil {
		if i := slices.IndexFunc(t.Replicas, func(r traffic.Replica) bool { return r.Addr == addr }); i >= 0 {
			return t.Replicas[i]
		}
	}
	return traffic.Replica{}
}

// alarmsOf adds to the Sentinel's alarms the refusals that only the data path has met.
func alarmsOf(m topology.MasterStatus, t *traffic.Master) []topology.Alarm {
	if t == nil {
		return m.Alarms
	}
	alarms := slices.Clone(m.Alarms)
	for _, refusal := range t.Refusals {
		known := func(a topology.Alarm) bool {
			return a.Kind == topology.AlarmNodeRefuses && strings.Contains(a.Detail, refusal.Addr)
		}
		if !slices.ContainsFunc(alarms, known) {
			detail := refusal.Addr + " refuses the proxy's new links: " + refusal.Words
			alarms = append(alarms, topology.Alarm{Kind: topology.AlarmNodeRefuses, Detail: detail})
		}
	}
	return alarms
}

func votersNeeded(m topology.MasterStatus) int { return max(m.Quorum, m.Majority) }

// report gives empty lists, never null, to whoever reads the JSON.
func (o Observation) report() status.Report {
	report := status.Report{
		Version: o.Version, UptimeSeconds: o.Uptime.Seconds(), Ready: o.NotReady == "",
		ID: o.Sentinel.ID, Role: string(o.role()), Epoch: o.Sentinel.Epoch, Tilt: o.Sentinel.Tilt, Top: o.Config.Admin.Top,
		Masters: []status.Master{}, Events: []status.Event{},
	}
	for _, m := range o.Sentinel.Masters {
		report.Masters = append(report.Masters, o.masterReport(m))
	}
	for _, e := range o.Sentinel.Events {
		report.Events = append(report.Events, status.Event{Time: e.Time, Name: e.Name, Payload: e.Payload})
	}
	return report
}

func (o Observation) masterReport(m topology.MasterStatus) status.Master {
	t := o.trafficOf(m.Name)
	report := status.Master{
		Name: m.Name, Listen: []string{}, State: m.State.String(), Epoch: m.Epoch,
		FailingOver: m.FailingOver, Failovers: m.Failovers, LastFailoverSeconds: m.LastFailoverDuration.Seconds(),
		Nodes:  nodeReports(m, t),
		Quorum: status.Quorum{Voters: m.Voters, Usable: m.UsableVoters, Needed: votersNeeded(m), Peers: []status.Peer{}},
		Alarms: []status.Alarm{},
	}
	for _, peer := range m.Peers {
		report.Quorum.Peers = append(report.Quorum.Peers, status.Peer{ID: peer.ID, Address: peer.Addr, Down: peer.Down, Stock: peer.Stock})
	}
	for _, alarm := range alarmsOf(m, t) {
		report.Alarms = append(report.Alarms, status.Alarm{Kind: string(alarm.Kind), Detail: alarm.Detail})
	}
	if t == nil {
		return report
	}
	report.Listen = append(report.Listen, t.Listen...)
	report.Traffic = &status.Traffic{
		Clients: t.Clients, Held: t.Holding, Replayed: t.Replayed, Recovered: t.Recovered, Uncertain: t.Uncertain, Refused: t.MasterDown,
		CacheHits: t.CacheHits,
	}
	for route := range t.Latency {
		report.Traffic.Commands += t.Latency[route].Count()
	}
	for _, settings := range o.Config.Masters {
		if settings.Name == m.Name {
			report.Traffic.ReadMode = string(settings.Reads)
		}
	}
	return report
}

func nodeReports(m topology.MasterStatus, t *traffic.Master) []status.Node {
	nodes := []status.Node{}
	if m.Master.Addr != "" {
		master := status.Node{Address: m.Master.Addr, Role: "master", Down: m.Master.Down, Refusal: m.Refusal}
		if t != nil {
			for _, reads := range t.MasterReads {
				master.Reads += reads
			}
		}
		nodes = append(nodes, master)
	}
	for _, r := range m.Replicas {
		view := poolView(t, r.Addr)
		node := status.Node{Address: r.Addr, Role: "replica", Down: r.Down, NotPromotable: r.NotPromotable, InPool: view.InPool, Reads: view.Reads}
		node.Refusal = r.Refusal
		node.Differs = view.Difference
		if view.LagKnown {
			node.LagSeconds = new(view.Lag.Seconds())
		}
		nodes = append(nodes, node)
	}
	return nodes
}
