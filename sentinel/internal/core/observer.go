package core

import (
	"slices"
	"time"
)

// An observer has no say, so it follows what its voters agree on, even into a lower epoch. Sentinels
// start again at epoch zero when they restart from a template, or are sent REMOVE and MONITOR.

const (
	// spreadPeriods is how many hello periods a new configuration may take to reach every voter.
	spreadPeriods = 2
	// rosterPeriod is how often an observer that has lost its voters asks who they are now.
	rosterPeriod = time.Second
	// retirementDelay is how long a replica is down before an observer asks whether the voters still know it.
	retirementDelay = 10 * time.Second
)

// configuration is a master's address, and the epoch in which it was elected.
type configuration struct {
	addr  Addr
	epoch uint64
}

// following is an observer's state.
type following struct {
	// configuredAt is when the configuration last changed, or zero if it is the first.
	configuredAt instant
	// overruled is the configuration that a majority has last given up. A voter that was left behind
	// with it must not bring it back by its higher epoch.
	overruled configuration
	// movedOn holds the IDs of the voters that have been seen with another configuration since.
	movedOn []string
	// seedAddrs are the Sentinels that the configuration names.
	seedAddrs []Addr
}

// isOverruled reports whether a configuration is a leftover. It is not if it comes from a voter that has
// given it up too: after a reset, failovers count through the same epochs and masters again.
func (g *group) isOverruled(addr Addr, epoch uint64, from *peer) bool {
	if from != nil && slices.Contains(g.movedOn, from.id) {
		return false
	}
	return epoch == g.overruled.epoch && g.c.same(addr, g.overruled.addr)
}

func (g *group) stepObserver() {
	if g.c.cfg.Voter {
		return
	}
	g.refreshRoster()
	for _, p := range g.peers {
		if p.agrees(g.configuredAt) && len(g.movedOn) < maxPeers && !slices.Contains(g.movedOn, p.id) {
			g.movedOn = append(g.movedOn, p.id)
		}
	}
	if agreed, found := g.votersConfiguration(); found && g.hold == nil {
		g.adopt(agreed)
	}
}

// dissents reports whether the peer has settled on another configuration than this process's.
func (p *peer) dissents() bool {
	g, s := p.group, &p.standing
	spreadAt := g.configuredAt + spreadPeriods*p.c.timers.PublishPeriod
	settled := s.Addr != Addr{} && s.Work == WorkNone && (!s.Unresolved || !g.strict())
	// An alias of the master differs too: the voters may not know the two addresses for one node.
	differs := s.ConfigEpoch != g.configEpoch || !p.c.same(s.Addr, g.master.addr)
	return settled && p.askedAt >= spreadAt && differs && p.answered()
}

// votersConfiguration returns another configuration than this process's, if a majority has it.
func (g *group) votersConfiguration() (agreed configuration, found bool) {
	for _, p := range g.peers {
		if !p.dissents() {
			continue
		}
		agreed = configuration{p.standing.Addr, p.standing.ConfigEpoch}
		alike := func(other *peer) bool { return other.dissents() && g.c.same(other.standing.Addr, agreed.addr) }
		if g.count(alike) >= g.majority() {
			return agreed, true
		}
	}
	return configuration{}, false
}

func (g *group) adopt(agreed configuration) {
	c, n := g.c, g.node(agreed.addr)
	if n == nil && g.checkAddr(agreed.addr) != accepted {
		return
	}
	if n != nil && n.plainlyReplica() {
		// The voters' template is out of date. Nobody can write to that node, so leaving a working
		// master for it would only stop the traffic.
		g.record.conflictAt = c.now
		return
	}
	g.overruled, g.movedOn, g.configuredAt = configuration{g.master.addr, g.configEpoch}, nil, c.now
	g.configEpoch, g.lastHoldEpoch = agreed.epoch, 0
	c.Flush()
	c.report(g, Warning, "+config-reset", g.name+" "+c.spell(agreed.addr)+" epoch "+formatEpoch(agreed.epoch))
	if n == g.master {
		n.preferAddr(agreed.addr)
	} else {
		g.follow(agreed.addr, nil)
	}
	if n == nil {
		// The group may have moved to other servers altogether. Its replicas are found again.
		for _, former := range g.replicas() {
			g.dropNode(former)
		}
		g.masterData, g.owedHistory = masterData{}, ""
	}
	g.touch()
}

func (p *peer) useful() bool {
	return p.sdownSince == 0 && (p.askedAt == 0 || p.standing.Addr != Addr{})
}

func (g *group) lacksVoters() bool { return g.count((*peer).useful) < g.majority() }

// mayBeRetired reports whether a replica has long been down beside a master that serves.
func (n *node) mayBeRetired() bool {
	return n.sdownSince != 0 && !n.reachable() && n.group.checkSince == 0 && n.group.c.due(n.sdownSince+retirementDelay)
}

// refreshRoster asks who the members are while too few of the known voters answer for the group, or a replica
// may be gone for good. Sentinels that restart from a template come back with new IDs, and often at new addresses.
func (g *group) refreshRoster() {
	switch {
	case !g.lacksVoters() && g.countNodes((*node).mayBeRetired) == 0:
		g.dropSeeds()
		return
	case !g.c.due(g.startedAt + spreadPeriods*g.c.timers.PublishPeriod):
		return
	}
	addrs := slices.Clone(g.seedAddrs)
	for _, p := range g.peers {
		if p.useful() {
			addrs = append(addrs, p.addr)
		}
	}
	for _, addr := range addrs {
		if len(g.seeds) < maxPeers && !slices.ContainsFunc(g.seeds, func(seed *peer) bool { return seed.addr == canonical(addr) }) {
			g.join([]Addr{addr})
		}
	}
	g.askSeeds(rosterPeriod)
}

// forgetRetired forgets the dead replicas that a voter has forgotten. Observers come and go, so nobody can
// tell each of them.
func (g *group) forgetRetired(survey *Survey) {
	if survey.ConfigEpoch != g.configEpoch || !g.master.isAt(survey.Addr) {
		return
	}
	for _, n := range g.replicas() {
		if n.mayBeRetired() && !slices.ContainsFunc(survey.Replicas, n.isAt) && !slices.ContainsFunc(g.master.info.Replicas, n.isAt) {
			g.c.report(g, Notice, "-slave", n.describe())
			g.dropNode(n)
		}
	}
}

// takeRoster meets the voters that a Sentinel knows, and forgets the dead ones that it does not.
func (g *group) takeRoster(from *peer, survey *Survey) {
	g.forgetRetired(survey)
	if !g.lacksVoters() {
		return
	}
	roster := survey.Peers
	if len(roster)+1 < survey.Quorum {
		// It has only just started, and has yet to find the others.
		return
	}
	if len(roster) == 0 {
		roster = []Peer{{ID: from.reportedID, Addr: from.addr}}
	}
	for _, voter := range roster {
		if isID(voter.ID) && voter.ID != g.c.id && g.peer(voter.ID) == nil && g.checkAddr(voter.Addr) == accepted {
			g.meet(voter)
		}
	}
	// A voter that is merely cut off still votes. Without it, a minority could grant a lease.
	if g.settings.RequireMajority {
		return
	}
	for _, p := range g.peers {
		listed := p.id == from.reportedID || slices.ContainsFunc(roster, func(voter Peer) bool { return voter.ID == p.id })
		if !listed && p.sdownSince != 0 {
			g.c.report(g, Notice, "-sentinel", p.describe())
			p.drop()
		}
	}
}
