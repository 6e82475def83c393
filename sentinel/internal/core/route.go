package core

import (
	"maps"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// route is what the data path was last told.
type route struct {
	facts   routeFacts
	nodes   []routeNode
	renamed map[string]string
}

// routeFacts and routeNode hold what a snapshot says, in a form that is cheap to compare.
type routeFacts struct {
	epoch          uint64
	state          topology.MasterState
	holdEpoch      uint64
	handedOverFrom string
	lease          instant
	downAfter      time.Duration
	user, password string
}

type routeNode struct {
	node  *node
	runID string
	down  bool
}

func (n *node) routed() routeNode { return routeNode{n, n.info.RunID, n.sdownSince != 0 || n.foreign} }

func (n *node) topology() topology.Node {
	return topology.Node{Addr: n.addr.String(), RunID: n.info.RunID, Down: n.routed().down}
}

// publish gives the data path a new snapshot if anything in it has changed.
func (m *master) publish() {
	facts := routeFacts{
		epoch: m.configEpoch, state: m.headState(), handedOverFrom: m.handedOverFrom, lease: m.lease(),
		downAfter: m.settings.DownAfter, user: m.settings.AuthUser, password: m.settings.AuthPass,
	}
	if m.hold != nil {
		facts.holdEpoch = m.hold.epoch
	}
	if facts.state == topology.MasterUp && m.hold == nil {
		m.record.troubleSince = 0
	} else if m.upAt != 0 {
		m.record.troubled(m.head.pulse.silentSince, m.c.now)
	}
	r := &m.route
	changed := facts != r.facts || !maps.Equal(m.settings.RenamedCommands, r.renamed) || len(r.nodes) != len(m.nodes)
	for i := 0; !changed && i < len(m.nodes); i++ {
		changed = m.nodes[i].routed() != r.nodes[i]
	}
	if !changed {
		return
	}
	m.c.lastSeq++
	r.facts, r.nodes, r.renamed = facts, r.nodes[:0], m.settings.RenamedCommands
	for _, n := range m.nodes {
		r.nodes = append(r.nodes, n.routed())
	}
	m.c.out.Snapshots = append(m.c.out.Snapshots, Publication{m.name, m.snapshot()})
}

func (m *master) snapshot() *topology.Snapshot {
	facts := &m.route.facts
	snapshot := &topology.Snapshot{
		Seq: m.c.lastSeq, Epoch: facts.epoch, State: facts.state,
		Hold: facts.holdEpoch != 0, HandedOverFrom: facts.handedOverFrom,
		DownAfter: facts.downAfter, Username: facts.user, Password: config.Secret(facts.password),
		RenamedCommands: m.route.renamed,
	}
	if facts.lease != 0 {
		snapshot.Lease = m.c.wallTime(facts.lease)
	}
	if !m.joining() {
		snapshot.Master = m.head.topology()
		for _, n := range m.replicas() {
			snapshot.Replicas = append(snapshot.Replicas, n.topology())
		}
	}
	return snapshot
}

// Attach says that a data path takes a master's snapshots and reports when it has settled.
func (c *Core) Attach(name string) {
	c.fed[name] = true
	if m := c.byName[name]; m != nil {
		m.settings.Brisk = true
		m.touch()
		c.wakeShared()
	}
}

// Suspect brings forward the probes of a node about which the data path has doubts.
func (c *Core) Suspect(name, addr string) {
	m := c.byName[name]
	if m == nil {
		return
	}
	for _, n := range m.nodes {
		if n.addr.String() != addr {
			continue
		}
		if !n.cmd.awaits(OpInfo) && c.now-n.infoSentAt >= urgentPollPeriod {
			n.askInfo()
		}
		if n.isHead() && c.now-m.pollsWantedAfter >= urgentPollPeriod {
			m.wantPolls(c.now)
		}
		m.touch()
	}
}
