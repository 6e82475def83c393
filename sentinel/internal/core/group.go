package core

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// fastPingPeriod bounds how late the silence of a frozen node is noticed.
const fastPingPeriod = 100 * time.Millisecond

// group is one monitored name: its nodes, its voters, and what is being done about it.
type group struct {
	c           *Core
	name        string
	noteChannel string
	settings    Settings

	// master is the elected master, and the first of nodes.
	master      *node
	nodes       []*node
	peers       []*peer
	configEpoch uint64
	// generation grows when the master changes or the process stalls. An answer to a poll that was sent in
	// an earlier generation is ignored.
	generation uint64
	switchedAt instant
	formerAddr Addr

	masterData
	startup
	trust
	candidacy
	following
	mistake  mistake
	vote     vote
	leases   leases
	failover *failover
	// repointingSince is nonzero while this process, as leader, moves replicas to the new master.
	repointingSince instant
	hold            *hold
	// lastHoldEpoch keeps a late copy of a note from starting a hold again.
	lastHoldEpoch uint64
	// handedOverFrom is the run ID of a former master whose every write the present one has.
	handedOverFrom string

	odownSince instant
	// urgentSince is when polls and probes last had a reason to be frequent.
	urgentSince instant
	// pollsWantedAfter asks for an answer from every peer to a poll sent no earlier.
	pollsWantedAfter instant

	// ownLeaseUntil is the end of the lease that this process has from itself.
	ownLeaseUntil instant

	route  route
	record record

	wake             instant
	touched, removed bool
}

// MasterSpec is a group to monitor.
type MasterSpec struct {
	MasterState
	// Hint is true if Addr may be a replica that leads to the master.
	Hint bool
	// Seeds, when Addr is zero, are Sentinels to learn the master from. Their settings are taken
	// over, except those in Named. An observer asks them again whenever it has lost its voters.
	Seeds []Addr
	Named config.Settings
}

// Add starts to monitor a group. Its name must be new.
func (c *Core) Add(spec MasterSpec) {
	g := &group{
		c: c, name: spec.Name, noteChannel: topology.NoteChannelPrefix + spec.Name, settings: spec.Settings,
		configEpoch: spec.ConfigEpoch,
		vote:        vote{epoch: spec.VotedEpoch, saved: true},
		masterData:  masterData{history: spec.History, savedHistory: spec.History, sighting: c.recallSighting(spec.SeenAt)},
		following:   following{seedAddrs: spec.Seeds},
		startup:     startup{hint: spec.Hint, named: spec.Named, remembersPeers: len(spec.Peers) > 0},
	}
	g.settings.FastProbes = g.settings.FastProbes || c.proxied[g.name]
	if spec.Settings.RequireMajority {
		// The leases of an earlier life are forgotten, not ended.
		g.leases.grantedUntil = c.now + g.leaseLength()
	}
	c.recallIPs(spec.IPs)
	c.groups = append(c.groups, g)
	c.byName[g.name] = g
	c.epoch = max(c.epoch, spec.ConfigEpoch, spec.VotedEpoch)
	c.Flush()
	g.touch()
	if spec.Addr == (Addr{}) {
		g.join(spec.Seeds)
		return
	}
	g.monitor(spec.Addr, spec.Replicas, spec.Peers)
}

func (g *group) touch() {
	if !g.touched {
		g.touched = true
		g.c.touched = append(g.c.touched, g)
	}
}

func (g *group) step() {
	if g.joining() {
		g.askSeeds(surveyPeriod)
		g.publish()
		return
	}
	for _, n := range g.nodes {
		n.step()
	}
	for _, p := range g.peers {
		p.step()
	}
	g.stepStartup()
	g.leaveStrayName()
	g.stepObserver()
	g.stepTrust()
	g.confirmMaster()
	g.confirmReplicas()
	g.judgeAgreement()
	if g.failover == nil {
		g.considerStanding()
	}
	if g.failover != nil {
		g.stepFailover()
	}
	g.stepHold()
	g.stepRepair()
	for _, p := range g.peers {
		p.poll()
	}
	g.stepStop()
	g.reviewAlarms()
	g.publish()
}

func (g *group) replicas() []*node { return g.nodes[1:] }

func (g *group) peer(id string) *peer {
	for _, p := range g.peers {
		if p.id == id {
			return p
		}
	}
	return nil
}

func (g *group) hasStockPeer() bool {
	return slices.ContainsFunc(g.peers, func(p *peer) bool { return p.kind == stockPeer })
}

func (g *group) mayHaveStockPeer() bool {
	return slices.ContainsFunc(g.peers, func(p *peer) bool { return p.kind != ownPeer })
}

func (g *group) dropNode(n *node) {
	n.disconnect()
	g.nodes = slices.DeleteFunc(slices.Clone(g.nodes), func(other *node) bool { return other == n })
	g.c.Flush()
	g.touch()
}

// ownVotes is one for a voter and zero for an observer.
func (g *group) ownVotes() int {
	if g.c.cfg.Voter {
		return 1
	}
	return 0
}

func (g *group) voters() int { return g.ownVotes() + len(g.peers) }

func (g *group) majority() int { return max(g.voters(), g.c.cfg.ExpectedVoters)/2 + 1 }

func (g *group) quorum() int {
	if g.settings.Quorum > 0 {
		return g.settings.Quorum
	}
	return g.majority()
}

// count returns the number of peers for which a condition holds, plus this process if it votes.
func (g *group) count(holds func(*peer) bool) int {
	total := g.ownVotes()
	for _, p := range g.peers {
		if holds(p) {
			total++
		}
	}
	return total
}

func (g *group) pingPeriod() time.Duration {
	period := min(g.c.timers.PingPeriod, g.settings.DownAfter)
	if g.settings.FastProbes {
		return max(min(period, fastPingPeriod, g.settings.DownAfter/4), time.Millisecond)
	}
	return period
}

// switchTo makes the node at addr the master. Links and all that is known of the nodes are kept.
func (g *group) switchTo(addr Addr) {
	c, former := g.c, g.master
	c.emit(g, Warning, "+switch-master", g.name+" "+c.spell(former.addr)+" "+c.spell(addr))
	g.dropFailover()
	g.recallOrders()
	if n := g.node(addr); n != nil && n.deposed && g.unannounced && g.settings.WriteAcks > 0 {
		// The majority has kept the master before. What forked from that one must not pass for a later history.
		g.history = ""
	}
	g.record.switched(c.now)
	former.deposed, former.linkedAt = true, g.upAt
	g.setMaster(addr)
	g.formerAddr = former.addr
	g.fork(c.now)
	for _, n := range g.replicas() {
		n.emit(Notice, "+slave")
	}
}

// setMaster changes the master and voids all that was concluded about the former one.
func (g *group) setMaster(addr Addr) {
	c := g.c
	master := g.node(addr)
	if master == nil {
		master = g.newNode(addr)
	}
	// Every Sentinel must name the master by the same one of its addresses.
	master.preferAddr(addr)
	master.hastenTrial()
	owed := g.historyAtRisk()
	if g.odownSince != 0 && master.unsynced {
		g.record.lostData(c.now, lossPromotedFromDisk)
	}
	others := slices.DeleteFunc(slices.Clone(g.nodes), func(n *node) bool { return n == master })
	g.master, g.nodes = master, append([]*node{master}, others...)
	master.deposed, master.tookOver = false, false
	master.setStrange(false)
	for _, n := range g.nodes {
		n.sdownSince, n.rebootedAt, n.misplacedSince, n.repoint = 0, 0, 0, repointWaiting
		n.lostBelow = 0
	}
	for _, p := range g.peers {
		p.forgetStanding()
	}
	g.generation++
	g.switchedAt, g.urgentSince = c.now, c.now
	g.odownSince, g.repointingSince, g.handedOverFrom, g.hint = 0, 0, "", false
	g.candidacy, g.ownLeaseUntil = candidacy{}, 0
	g.trust = trust{checkSince: c.now, restarted: master.unsynced, owedHistory: owed, unannounced: true}
	g.configuredAt = c.now
	g.announceSoon()
	c.Flush()
	g.touch()
}

// learnConfig takes a newer configuration from a peer, which may be nil.
func (g *group) learnConfig(addr Addr, epoch uint64, from *peer) {
	if epoch <= g.configEpoch || g.joining() || g.isOverruled(addr, epoch, from) {
		return
	}
	if g.node(addr) == nil && g.checkAddr(addr) != accepted {
		return
	}
	g.c.raiseEpoch(g, epoch)
	g.configEpoch, g.configuredAt = epoch, g.c.now
	g.c.Flush()
	g.touch()
	if g.master.isAt(addr) {
		g.renameMaster(addr)
	} else {
		g.follow(addr, from)
	}
}

// follow switches to a master that another process has promoted.
func (g *group) follow(addr Addr, from *peer) {
	if from != nil {
		from.emit(Warning, "+config-update-from")
	}
	former := g.master.addr
	g.switchTo(addr)
	g.runReconfigScript("observer", former, addr)
}

func (g *group) state() MasterState {
	state := MasterState{
		Name: g.name, Addr: g.saved(g.master.addr), Settings: g.settings, QuorumInForce: g.quorum(),
		ConfigEpoch: g.configEpoch, VotedEpoch: g.vote.epoch, History: g.history, SeenAt: g.sighting.date,
	}
	for _, n := range g.replicas() {
		state.Replicas = append(state.Replicas, g.saved(n.addr))
	}
	for _, n := range g.nodes {
		state.Replicas = append(state.Replicas, n.doubtfulNames()...)
	}
	if g.onHearsay() {
		// After a restart the address would pass for a master's, and its replica could be promoted beside it.
		state.Addr, state.Replicas, state.History = g.saved(g.firstAddr), nil, ""
	}
	for _, p := range g.peers {
		state.Peers = append(state.Peers, Peer{p.id, g.saved(p.addr)})
	}
	state.IPs = g.c.ipsToSave(&state)
	return state
}

// saved returns an address as the state file holds it. A host name is kept, unless resolve-hostnames is
// off: a file with a name in it would then not load.
func (g *group) saved(addr Addr) Addr {
	if !g.c.globals.ResolveHostnames {
		if ip := g.c.ipOf(addr.Host); ip != "" {
			addr.Host = ip
		}
	}
	return addr
}
