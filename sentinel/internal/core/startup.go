package core

import (
	"slices"
	"strconv"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
)

const (
	// helloSlack is added to the publish period to be sure of hearing every live voter.
	helloSlack = 500 * time.Millisecond
	// rediscoveryTime is how long Sentinels may take to connect to a node that has restarted.
	rediscoveryTime = 1200 * time.Millisecond
	censusPeriod    = 100 * time.Millisecond
	surveyPeriod    = 250 * time.Millisecond
	maxHintHops     = 8
)

// startup is the caution of a process that has only just begun to monitor a master.
type startup struct {
	seeds []*peer
	named config.Settings
	// joinError is the last refusal from a seed.
	joinError string
	hint      bool
	hintHops  int

	startedAt      instant
	listeningSince instant
	remembersPeers bool
	// subscribers is the number of Sentinels on the head's hello channel, this one included.
	subscribers  int
	censusAt     instant
	calledRoll   bool
	introducedAt instant

	// informed allows traffic, and acquainted allows standing for election.
	informed, acquainted bool
}

func (m *master) joining() bool { return m.head == nil }

func (m *master) join(seeds []Addr) {
	for _, addr := range seeds {
		m.seeds = append(m.seeds, m.c.newRemote(Peer{Addr: addr}).enlist(m))
	}
}

func (m *master) stepJoin() {
	c := m.c
	for _, seed := range m.seeds {
		if seed.identified && !seed.polling && c.due(seed.pollSentAt+surveyPeriod) {
			seed.polling, seed.pollSentAt = true, c.now
			c.sendFor(&seed.cmd, Request{Op: OpSurvey, Poll: &Poll{Master: m.name}}, seed, 0)
		}
	}
}

func (p *peer) takeSurvey(reply *Reply) {
	m, c, survey := p.m, p.c, reply.Survey
	p.polling = false
	m.touch()
	if survey == nil {
		if reply.Err != m.joinError {
			m.joinError = reply.Err
			c.report(m, Warning, "-join-refused", m.name+" "+c.spell(p.addr)+" #"+reply.Err)
		}
		return
	}
	if m.admit(survey.Addr) != admitted {
		return
	}
	own := c.ownAddr(&p.cmd)
	peers := slices.DeleteFunc(survey.Peers, func(other Peer) bool {
		return !isID(other.ID) || c.same(other.Addr, own) || m.admit(other.Addr) != admitted
	})
	replicas := slices.DeleteFunc(survey.Replicas, func(addr Addr) bool { return m.admit(addr) != admitted })
	m.adoptSettings(survey)
	m.dropSeeds()
	m.configEpoch = survey.ConfigEpoch
	c.epoch = max(c.epoch, survey.ConfigEpoch)
	m.monitor(survey.Addr, replicas, peers)
}

func (m *master) dropSeeds() {
	for _, seed := range m.seeds {
		seed.drop()
	}
	m.seeds = nil
}

func (m *master) adoptSettings(survey *Survey) {
	if !m.named.Has(config.SettingQuorum) {
		m.settings.Quorum = survey.Quorum
	}
	if !m.named.Has(config.SettingDownAfter) {
		m.settings.DownAfter = survey.DownAfter
	}
	if !m.named.Has(config.SettingFailoverTimeout) {
		m.settings.FailoverTimeout = survey.FailoverTimeout
	}
	if !m.named.Has(config.SettingParallelSyncs) {
		m.settings.ParallelSyncs = survey.ParallelSyncs
	}
}

func (m *master) monitor(addr Addr, replicas []Addr, peers []Peer) {
	c := m.c
	m.head = m.newNode(addr)
	m.nodes = []*node{m.head}
	for _, replica := range replicas {
		if m.node(replica) == nil {
			m.nodes = append(m.nodes, m.newNode(replica))
		}
	}
	for _, identity := range peers {
		taken := slices.ContainsFunc(m.peers, func(p *peer) bool { return p.id == identity.ID || c.same(p.addr, identity.Addr) })
		if !taken && identity.ID != c.id {
			m.addPeer(identity)
		}
	}
	m.startedAt = c.now
	m.recheck()
	c.Flush()
	c.emit(m, Warning, "+monitor", m.describe()+" quorum "+strconv.Itoa(m.quorum()))
}

func (m *master) stepStartup() {
	if m.hint {
		m.followHint()
	}
	if m.acquainted {
		return
	}
	c := m.c
	if m.listeningSince == 0 && slices.ContainsFunc(m.nodes, func(n *node) bool { return n.greetedAt != 0 }) {
		m.listeningSince = c.now
	}
	m.askWhoIsThere()
	m.wantPolls(m.startedAt)
	heard := m.count(func(p *peer) bool { return p.askedAt != 0 })
	confirmed := len(m.peers) > 0 && heard > m.voters()/2
	listened := m.listeningSince != 0 && c.due(m.listeningSince+c.timers.PublishPeriod+helloSlack)
	m.acquainted = listened || (confirmed && m.remembersPeers) || (m.knowsEveryListener() && (confirmed || len(m.peers) == 0))
	m.informed = m.informed || m.acquainted || confirmed
}

// followHint moves on from a first address that is a replica's.
func (m *master) followHint() {
	head := m.head
	next := head.info.Master
	if !head.info.IsReplica || head.infoAskedAt < m.switchedAt || m.admit(next) != admitted {
		return
	}
	m.c.report(m, Notice, "+follow-replica", m.describe()+" "+m.c.spell(next))
	m.setHead(next)
	m.hintHops++
	m.hint = m.hintHops < maxHintHops
	m.subscribers = 0
	m.recheck()
}

func (m *master) askWhoIsThere() {
	c, head := m.c, m.head
	if !head.subscribed || !head.pub.up {
		return
	}
	if !m.calledRoll {
		m.calledRoll = true
		head.publishNote(&Note{Kind: NoteRollCall, From: c.id}, 0)
	}
	if m.subscribers >= 0 && !head.cmd.awaits(OpCensus) && c.periodic(m.censusAt, censusPeriod) {
		m.censusAt = c.now
		c.send(&head.cmd, Request{Op: OpCensus})
	}
}

func (m *master) takeCensus(reply *Reply) {
	const refused = -1
	if m.subscribers = reply.Count; reply.Err != "" {
		m.subscribers = refused
	}
}

// knowsEveryListener reports whether no unknown Sentinel watches the head. That proves nothing
// of a node that has only just started and has no replica: it may be a deposed master.
func (m *master) knowsEveryListener() bool {
	info := m.head.info
	established := len(info.Replicas) > 0 || info.Uptime > rediscoveryTime+time.Second ||
		m.censusAt > m.head.greetedAt+rediscoveryTime
	return !m.hint && established && m.subscribers > 0 && m.subscribers <= 1+len(m.peers)
}
