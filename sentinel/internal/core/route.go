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
	refusal        string
}

type routeNode struct {
	addr  Addr
	ip    string
	runID string
	down  bool
}

// down is false for a node that answers with errors, which may still serve some commands.
func (n *node) down() bool { return (n.sdownSince != 0 && !n.refusing()) || n.foreign }

// routed hides a replica from the data path for as long as it must not acknowledge writes.
func (n *node) routed() routeNode {
	// Until a new link has shown the run ID, the process may be another.
	unconfirmed := n.unconfirmedSince != 0 || n.group.unannounced || (n.firstInfoAt == 0 && !n.refusing())
	hidden := unconfirmed && !n.isMaster() && n.group.settings.WriteAcks > 0
	return routeNode{n.addr, n.ip(), n.info.RunID, n.down() || hidden}
}

// ip returns where the node's process is found, with the port of the address that it is known by.
func (n *node) ip() string {
	if n.infoFrom.ip != "" && n.infoFrom.addr != n.addr {
		// The link still leads to what is now an alias, whose port may differ.
		return n.group.c.ipOf(n.addr.Host)
	}
	return n.infoFrom.ip
}

func (r routeNode) topology() topology.Node {
	return topology.Node{Addr: r.addr.String(), IP: r.ip, RunID: r.runID, Down: r.down}
}

func (n *node) topology() topology.Node {
	return routeNode{n.addr, n.ip(), n.info.RunID, n.down()}.topology()
}

// publish gives the data path a new snapshot if anything in it has changed.
func (g *group) publish() {
	facts := routeFacts{
		epoch: g.configEpoch, state: g.masterState(), handedOverFrom: g.handedOverFrom, lease: g.lease(),
		downAfter: g.settings.DownAfter, user: g.settings.AuthUser, password: g.settings.AuthPass,
	}
	if !g.joining() {
		facts.refusal = g.master.refusal()
	}
	if g.hold != nil {
		facts.holdEpoch = g.hold.epoch
	}
	if facts.state == topology.MasterUp && g.hold == nil {
		g.record.troubleSince = 0
	} else if g.upAt != 0 {
		g.record.troubled(g.master.liveness.silentSince, g.c.now)
	}
	r := &g.route
	changed := facts != r.facts || !maps.Equal(g.settings.RenamedCommands, r.renamed) || len(r.nodes) != len(g.nodes)
	for i := 0; !changed && i < len(g.nodes); i++ {
		changed = g.nodes[i].routed() != r.nodes[i]
	}
	if !changed {
		return
	}
	g.c.lastSeq++
	r.facts, r.nodes, r.renamed = facts, r.nodes[:0], g.settings.RenamedCommands
	for _, n := range g.nodes {
		r.nodes = append(r.nodes, n.routed())
	}
	g.c.out.Snapshots = append(g.c.out.Snapshots, Publication{g.name, g.snapshot()})
}

func (g *group) snapshot() *topology.Snapshot {
	facts := &g.route.facts
	snapshot := &topology.Snapshot{
		Seq: g.c.lastSeq, Epoch: facts.epoch, State: facts.state, Refusal: facts.refusal,
		Hold: facts.holdEpoch != 0, HandedOverFrom: facts.handedOverFrom,
		DownAfter: facts.downAfter, Username: facts.user, Password: config.Secret(facts.password),
		RenamedCommands: g.route.renamed,
	}
	if facts.lease != 0 {
		snapshot.Lease = g.c.wallTime(facts.lease)
	}
	if !g.joining() {
		snapshot.Master = g.master.topology()
		for _, n := range g.replicas() {
			snapshot.Replicas = append(snapshot.Replicas, n.routed().topology())
		}
	}
	return snapshot
}

// Attach says that a data path takes a group's snapshots and reports when it has settled.
func (c *Core) Attach(name string) {
	c.proxied[name] = true
	if g := c.byName[name]; g != nil {
		g.settings.FastProbes = true
		g.touch()
		c.wakeShared()
	}
}

// Suspect brings forward the probes of a node about which the data path has doubts.
func (c *Core) Suspect(name, addr string) {
	g := c.byName[name]
	if g == nil {
		return
	}
	for _, n := range g.nodes {
		if n.addr.String() != addr {
			continue
		}
		if !n.cmd.awaits(OpInfo) && c.now-n.infoSentAt >= urgentPollPeriod {
			n.askInfo()
		}
		n.hastenTrial()
		if n.isMaster() && c.now-g.pollsWantedAfter >= urgentPollPeriod {
			g.wantPolls(c.now)
		}
		g.touch()
	}
}
