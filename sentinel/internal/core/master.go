package core

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
)

// briskPingPeriod bounds how late the silence of a frozen node is noticed.
const briskPingPeriod = 100 * time.Millisecond

// master is one monitored name: its nodes, its voters, and what is being done about it.
type master struct {
	c           *Core
	name        string
	noteChannel string
	settings    Settings

	// head is the elected master, and the first of nodes.
	head        *node
	nodes       []*node
	peers       []*peer
	configEpoch uint64
	// generation grows when the head changes or the process stalls, which voids the answers
	// to earlier polls.
	generation uint64
	switchedAt instant
	formerAddr Addr

	lineage
	startup
	trust
	candidacy
	mistake  mistake
	vote     vote
	leases   leases
	failover *failover
	// repointingSince is nonzero while this process, as leader, moves replicas to the new head.
	repointingSince instant
	hold            *hold
	// lastHoldEpoch keeps a late copy of a note from starting a hold again.
	lastHoldEpoch uint64
	// handedOverFrom is the run ID of a former head whose every write the present one has.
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

// MasterSpec is a master to monitor.
type MasterSpec struct {
	MasterState
	// Hint is true if Addr may be a replica that leads to the master.
	Hint bool
	// Seeds, when Addr is zero, are Sentinels to learn the master from. Their settings are taken
	// over, except those in Named.
	Seeds []Addr
	Named config.Settings
}

// Add starts to monitor a master. Its name must be new.
func (c *Core) Add(spec MasterSpec) {
	m := &master{
		c: c, name: spec.Name, noteChannel: NoteChannelPrefix + spec.Name, settings: spec.Settings,
		configEpoch: spec.ConfigEpoch,
		vote:        vote{epoch: spec.VotedEpoch, saved: true},
		lineage:     lineage{history: spec.History},
		startup:     startup{hint: spec.Hint, named: spec.Named, remembersPeers: len(spec.Peers) > 0},
	}
	m.settings.Brisk = m.settings.Brisk || c.fed[m.name]
	if spec.Settings.RequireMajority {
		// The leases of an earlier life are forgotten, not ended.
		m.leases.grantedUntil = c.now + m.leaseLength()
	}
	c.masters = append(c.masters, m)
	c.byName[m.name] = m
	c.epoch = max(c.epoch, spec.ConfigEpoch, spec.VotedEpoch)
	c.Flush()
	m.touch()
	if spec.Addr == (Addr{}) {
		m.join(spec.Seeds)
		return
	}
	m.monitor(spec.Addr, spec.Replicas, spec.Peers)
}

func (m *master) touch() {
	if !m.touched {
		m.touched = true
		m.c.touched = append(m.c.touched, m)
	}
}

func (m *master) step() {
	if m.joining() {
		m.stepJoin()
		m.publish()
		return
	}
	for _, n := range m.nodes {
		n.step()
	}
	for _, p := range m.peers {
		p.step()
	}
	m.stepStartup()
	m.stepTrust()
	m.judgeAgreement()
	if m.failover == nil {
		m.considerStanding()
	}
	if m.failover != nil {
		m.stepFailover()
	}
	m.stepHold()
	m.stepRepair()
	for _, p := range m.peers {
		p.poll()
	}
	m.reviewAlarms()
	m.publish()
}

func (m *master) replicas() []*node { return m.nodes[1:] }

func (m *master) node(addr Addr) *node {
	for _, n := range m.nodes {
		if m.c.same(n.addr, addr) {
			return n
		}
	}
	return nil
}

func (m *master) peer(id string) *peer {
	for _, p := range m.peers {
		if p.id == id {
			return p
		}
	}
	return nil
}

func (m *master) dropNode(n *node) {
	n.disconnect()
	m.nodes = slices.DeleteFunc(slices.Clone(m.nodes), func(other *node) bool { return other == n })
	m.c.Flush()
	m.touch()
}

// ownVotes is one for a voter and zero for an observer.
func (m *master) ownVotes() int {
	if m.c.cfg.Voter {
		return 1
	}
	return 0
}

func (m *master) voters() int { return m.ownVotes() + len(m.peers) }

func (m *master) majority() int { return max(m.voters(), m.c.cfg.ExpectedVoters)/2 + 1 }

func (m *master) quorum() int {
	if m.settings.Quorum > 0 {
		return m.settings.Quorum
	}
	return m.majority()
}

// count returns the number of peers for which a condition holds, plus this process if it votes.
func (m *master) count(holds func(*peer) bool) int {
	total := m.ownVotes()
	for _, p := range m.peers {
		if holds(p) {
			total++
		}
	}
	return total
}

func (m *master) pingPeriod() time.Duration {
	period := min(m.c.timers.PingPeriod, m.settings.DownAfter)
	if m.settings.Brisk {
		return max(min(period, briskPingPeriod, m.settings.DownAfter/4), time.Millisecond)
	}
	return period
}

// switchTo makes the node at addr the head. Links and all that is known of the nodes are kept.
func (m *master) switchTo(addr Addr) {
	c, former := m.c, m.head
	c.emit(m, Warning, "+switch-master", m.name+" "+c.spell(former.addr)+" "+c.spell(addr))
	m.dropFailover()
	m.record.switched(c.now)
	former.deposed, former.linkedAt = true, m.upAt
	m.setHead(addr)
	m.formerAddr = former.addr
	m.fork(c.now)
	for _, n := range m.replicas() {
		n.emit(Notice, "+slave")
	}
}

// setHead changes the head and voids all that was concluded about the former one.
func (m *master) setHead(addr Addr) {
	c := m.c
	head := m.node(addr)
	if head == nil {
		head = m.newNode(addr)
	}
	others := slices.DeleteFunc(slices.Clone(m.nodes), func(n *node) bool { return n == head })
	m.head, m.nodes = head, append([]*node{head}, others...)
	head.deposed, head.foreign = false, false
	for _, n := range m.nodes {
		n.sdownSince, n.rebootedAt, n.astraySince, n.repoint = 0, 0, 0, repointWaiting
		n.lostBelow = 0
	}
	for _, p := range m.peers {
		p.forgetStanding()
	}
	m.generation++
	m.switchedAt, m.urgentSince = c.now, c.now
	m.odownSince, m.repointingSince, m.handedOverFrom, m.hint = 0, 0, "", false
	m.candidacy, m.ownLeaseUntil = candidacy{}, 0
	m.trust = trust{checkSince: c.now, restarted: head.unsynced}
	m.announceSoon()
	c.Flush()
	m.touch()
}

// learnConfig takes a newer configuration from a peer, which may be nil.
func (m *master) learnConfig(addr Addr, epoch uint64, from *peer) {
	if epoch <= m.configEpoch || m.joining() {
		return
	}
	if m.node(addr) == nil && m.admit(addr) != admitted {
		return
	}
	m.c.raiseEpoch(m, epoch)
	m.configEpoch = epoch
	m.c.Flush()
	m.touch()
	if !m.c.same(addr, m.head.addr) {
		m.follow(addr, from)
	}
}

// follow switches to a master that another process has promoted.
func (m *master) follow(addr Addr, from *peer) {
	if from != nil {
		from.emit(Warning, "+config-update-from")
	}
	former := m.head.addr
	m.switchTo(addr)
	m.runReconfigScript("observer", former, addr)
}

func (m *master) state() MasterState {
	state := MasterState{
		Name: m.name, Addr: m.saved(m.head.addr), Settings: m.settings, QuorumInForce: m.quorum(),
		ConfigEpoch: m.configEpoch, VotedEpoch: m.vote.epoch, History: m.history,
	}
	for _, n := range m.replicas() {
		state.Replicas = append(state.Replicas, m.saved(n.addr))
	}
	for _, p := range m.peers {
		state.Peers = append(state.Peers, Peer{p.id, m.saved(p.addr)})
	}
	return state
}

// saved keeps a name, which outlasts its address, unless the file could not be loaded with it.
func (m *master) saved(addr Addr) Addr {
	if !m.c.globals.ResolveHostnames {
		if ip := m.c.ipOf(addr.Host); ip != "" {
			addr.Host = ip
		}
	}
	return addr
}
