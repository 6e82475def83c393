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
	rediscoveryTime       = 1200 * time.Millisecond
	subscriberCountPeriod = 100 * time.Millisecond
	surveyPeriod          = 250 * time.Millisecond
	maxHintHops           = 8
)

// startup holds what a process must find out before it acts on a group: its state file may be out of date,
// and it may not know the other voters yet.
type startup struct {
	seeds []*peer
	named config.Settings
	// joinError is the last refusal from a seed.
	joinError string
	// hint is true until the first address has been seen as a master's. Nothing is promoted meanwhile.
	hint bool
	// literal keeps a hint from being followed: whoever sent MONITOR may be about to promote that node.
	literal  bool
	hintHops int
	// firstAddr is where the hints began, and firstLedTo the address that its node gave.
	firstAddr, firstLedTo Addr
	// vouchedFor is true once a peer's hello has named the address that the hints have led to.
	vouchedFor bool

	startedAt      instant
	listeningSince instant
	remembersPeers bool
	// subscribers is the number of Sentinels on the master's hello channel, this one included.
	subscribers  int
	countedAt    instant
	calledRoll   bool
	introducedAt instant

	// knowsConfig is true once a newer configuration would have been heard of, which allows traffic.
	// knowsVoters is true once an unknown voter would have been, which allows standing for election.
	knowsConfig, knowsVoters bool
}

func (g *group) joining() bool { return g.master == nil }

func (g *group) join(seeds []Addr) {
	for _, addr := range seeds {
		g.seeds = append(g.seeds, g.c.newRemote(Peer{Addr: addr}).enlist(g))
	}
}

func (g *group) askSeeds(period time.Duration) {
	c := g.c
	for _, seed := range g.seeds {
		if seed.identified && !seed.polling && c.due(seed.pollSentAt+period) {
			seed.polling, seed.pollSentAt = true, c.now
			c.sendFor(&seed.cmd, Request{Op: OpSurvey, Poll: &Poll{Master: g.name}}, seed, 0)
		}
	}
}

func (p *peer) takeSurvey(reply *Reply) {
	g, c, survey := p.group, p.c, reply.Survey
	p.polling = false
	g.touch()
	if survey == nil {
		if reply.Err != g.joinError {
			g.joinError = reply.Err
			c.report(g, Warning, "-join-refused", g.name+" "+c.spell(p.addr)+" #"+reply.Err)
		}
		return
	}
	if !g.joining() {
		g.takeRoster(p, survey)
		return
	}
	if g.checkAddr(survey.Addr) != accepted {
		return
	}
	own := c.ownAddr(&p.cmd)
	peers := slices.DeleteFunc(survey.Peers, func(other Peer) bool {
		return !isID(other.ID) || c.same(other.Addr, own) || g.checkAddr(other.Addr) != accepted
	})
	replicas := slices.DeleteFunc(survey.Replicas, func(addr Addr) bool { return g.checkAddr(addr) != accepted })
	g.adoptSettings(survey)
	g.dropSeeds()
	g.configEpoch = survey.ConfigEpoch
	c.epoch = max(c.epoch, survey.ConfigEpoch)
	g.monitor(survey.Addr, replicas, peers)
}

func (g *group) dropSeeds() {
	for _, seed := range g.seeds {
		seed.drop()
	}
	g.seeds = nil
}

func (g *group) adoptSettings(survey *Survey) {
	if !g.named.Has(config.SettingQuorum) {
		g.settings.Quorum = survey.Quorum
	}
	if !g.named.Has(config.SettingDownAfter) {
		g.settings.DownAfter, g.settings.QuickDetection = survey.DownAfter, survey.QuickDetection
	}
	if !g.named.Has(config.SettingFailoverTimeout) {
		g.settings.FailoverTimeout = survey.FailoverTimeout
	}
	if !g.named.Has(config.SettingParallelSyncs) {
		g.settings.ParallelSyncs = survey.ParallelSyncs
	}
}

func (g *group) monitor(addr Addr, replicas []Addr, peers []Peer) {
	c := g.c
	g.master = g.newNode(addr)
	g.nodes = []*node{g.master}
	for _, replica := range replicas {
		if g.node(replica) == nil {
			g.nodes = append(g.nodes, g.newNode(replica))
		}
	}
	for _, identity := range peers {
		taken := slices.ContainsFunc(g.peers, func(p *peer) bool { return p.id == identity.ID || c.same(p.addr, identity.Addr) })
		if !taken && identity.ID != c.id {
			g.addPeer(identity)
		}
	}
	g.startedAt = c.now
	g.recheck()
	c.Flush()
	c.emit(g, Warning, "+monitor", g.describe()+" quorum "+strconv.Itoa(g.quorum()))
}

func (g *group) stepStartup() {
	if g.hint && !g.literal {
		g.retraceHints()
		g.followHint()
	}
	if g.knowsVoters {
		return
	}
	c := g.c
	if g.listeningSince == 0 && slices.ContainsFunc(g.nodes, func(n *node) bool { return n.firstInfoAt != 0 }) {
		g.listeningSince = c.now
	}
	g.askWhoIsThere()
	g.wantPolls(g.startedAt)
	heard := g.count(func(p *peer) bool { return p.askedAt != 0 })
	confirmed := len(g.peers) > 0 && heard > g.voters()/2
	listened := g.listeningSince != 0 && c.due(g.listeningSince+c.timers.PublishPeriod+helloSlack)
	g.knowsVoters = listened || (confirmed && g.remembersPeers) || (g.knowsEveryListener() && (confirmed || len(g.peers) == 0))
	g.knowsConfig = g.knowsConfig || g.knowsVoters || confirmed
}

// followHint moves on from a first address that is a replica's.
func (g *group) followHint() {
	master := g.master
	next := master.info.Master
	if !master.info.IsReplica || master.infoAskedAt < g.switchedAt || g.checkAddr(next) != accepted {
		return
	}
	g.c.report(g, Notice, "+follow-replica", g.describe()+" "+g.c.spell(next))
	if g.hintHops == 0 {
		g.firstAddr, g.firstLedTo = master.addr, next
	}
	g.takeHint(next, g.hintHops+1)
}

func (g *group) takeHint(addr Addr, hops int) {
	g.setMaster(addr)
	g.hint, g.hintHops, g.vouchedFor, g.subscribers = hops < maxHintHops, hops, false, 0
	g.recheck()
}

// onHearsay reports whether only a replica's word makes the present address the master's.
func (g *group) onHearsay() bool { return g.hint && g.hintHops > 0 && g.configEpoch == 0 }

// retraceHints starts again from the first address if the hints have led to a node that does not
// answer, and the first node has since been promoted by hand or given another master.
func (g *group) retraceHints() {
	first := g.node(g.firstAddr)
	if !g.onHearsay() || g.vouchedFor || g.master.reachable() || first == nil || !first.reachable() {
		return
	}
	if first.info.IsReplica && (first.detached() || first.info.Master == g.firstLedTo) {
		return
	}
	g.c.report(g, Notice, "+follow-replica", g.describe()+" "+g.c.spell(g.firstAddr))
	g.takeHint(g.firstAddr, 0)
	for _, n := range g.replicas() {
		g.dropNode(n)
	}
	g.masterData = masterData{}
	// What a replica said before the switch is not followed, so it is asked again.
	first.askInfo()
}

func (g *group) askWhoIsThere() {
	c, master := g.c, g.master
	if !master.subscribed || !master.pub.up {
		return
	}
	if !g.calledRoll {
		g.calledRoll = true
		master.publishNote(&Note{Kind: NoteRollCall, From: c.id}, 0)
	}
	if g.subscribers >= 0 && !master.cmd.awaits(OpCountSubscribers) && c.periodic(g.countedAt, subscriberCountPeriod) {
		g.countedAt = c.now
		c.send(&master.cmd, Request{Op: OpCountSubscribers})
	}
}

func (g *group) takeSubscriberCount(reply *Reply) {
	const refused = -1
	g.subscribers = reply.Count
	if reply.Err != "" {
		g.subscribers = refused
	}
}

// knowsEveryListener reports whether all the subscribers of the master's hello channel are known peers. On
// a node that has only just started and has no replica that proves nothing: it may be a deposed master, to
// which the others have yet to reconnect.
func (g *group) knowsEveryListener() bool {
	info := g.master.info
	established := len(info.Replicas) > 0 || info.Uptime > rediscoveryTime+time.Second ||
		g.countedAt > g.master.firstInfoAt+rediscoveryTime
	return !g.hint && established && g.subscribers > 0 && g.subscribers <= 1+len(g.peers)
}
