package core

import "time"

const (
	// urgentPollPeriod is the gap between polls just after something has happened.
	urgentPollPeriod = 10 * time.Millisecond
	// answerPatience is how long a check waits for a server that is connected and says nothing.
	answerPatience = 250 * time.Millisecond
	// leaderPatience is how long one of our own leaders counts as at work after its last answer.
	leaderPatience = time.Second
)

// wantPolls has every peer polled once more, unless it has been since t.
func (g *group) wantPolls(t instant) { g.pollsWantedAfter = max(g.pollsWantedAfter, t) }

// peersAnsweredSince reports whether every peer has answered a poll sent at t or later, or has
// had its chance.
func (g *group) peersAnsweredSince(t instant) bool {
	g.wantPolls(t)
	for _, p := range g.peers {
		if p.askedAt < t && !p.absent() && !g.c.due(t+answerPatience+2*p.roundTrip) {
			return false
		}
	}
	return true
}

func (p *peer) poll() {
	g, c := p.group, p.c
	if !p.identified || p.polling || !p.pollDue() {
		return
	}
	poll := &Poll{
		OwnKind: p.kind == ownPeer, Master: g.name, Addr: c.shown(g.master.addr), ConfigEpoch: g.configEpoch,
		Epoch: c.epoch, WantsLease: g.settings.RequireMajority, FromObserver: !c.cfg.Voter,
	}
	if f := g.failover; f != nil && f.stage == electing {
		poll.Candidate, poll.Epoch, poll.Gentle = c.id, f.epoch, f.gentle()
	}
	p.polling, p.pollSentAt = true, c.now
	c.sendFor(&p.cmd, Request{Op: OpPoll, Poll: poll}, p, g.generation)
}

func (p *peer) pollDue() bool {
	g, c := p.group, p.c
	if p.pollSentAt < g.pollsWantedAfter || (p.work != WorkNone && p.pollSentAt < p.workSince) {
		return true
	}
	period := farFuture
	switch {
	case g.master.sdownSince != 0 || (g.failover != nil && g.failover.stage == electing):
		period = c.backoff(max(g.urgentSince, p.workSince), urgentPollPeriod, c.timers.AskPeriod)
	case p.work != WorkNone:
		period = c.backoff(p.workSince, urgentPollPeriod, c.timers.AskPeriod)
	case g.checkSince != 0 && g.master.info.IsReplica:
		period = c.backoff(g.urgentSince, urgentPollPeriod, c.timers.AskPeriod)
	case !c.cfg.Voter && g.settings.FastProbes:
		// No peer sends its hello straight to an observer.
		period = c.timers.AskPeriod
	case !c.cfg.Voter:
		period = c.timers.InfoPeriod
	}
	if g.settings.RequireMajority {
		period = min(period, p.leaseRenewalPeriod())
	}
	return period != farFuture && c.due(p.pollSentAt+period)
}

func (p *peer) takeStanding(standing *Standing, asked call) {
	g, c := p.group, p.c
	p.polling = false
	g.touch()
	if standing == nil {
		return
	}
	p.reachedAt = asked.sentAt
	shown := standing.Addr != Addr{}
	if shown {
		g.learnConfig(standing.Addr, standing.ConfigEpoch, p)
		if asked.sentAt >= p.workSince {
			p.takeWork(standing)
		}
	}
	if asked.tag != g.generation {
		p.pollSentAt = 0
		return
	}
	previous := p.standing.Ballot
	p.standing, p.askedAt, p.answeredAt = *standing, asked.sentAt, c.now
	if standing.Leader == NoLeader && standing.Epoch == 0 {
		p.standing.Leader, p.standing.Epoch = previous.Leader, previous.Epoch
	}
	// The next candidacy must begin above every vote that has been seen.
	c.raiseEpoch(g, standing.Epoch)
	if g.settings.RequireMajority {
		p.takeLease(asked.sentAt)
	}
}

func (p *peer) takeWork(standing *Standing) {
	if p.group.master.isAt(standing.Addr) {
		p.setWork(standing.Work)
	} else {
		p.setWork(WorkNone)
	}
}

func (p *peer) setWork(work Work) {
	if work != p.work {
		p.work, p.workSince = work, p.c.now
		p.backed = p.backed && work != WorkNone
	}
	p.workAt = p.c.now
	p.group.touch()
}

func (p *peer) forgetStanding() {
	p.standing = Standing{Ballot: Ballot{Leader: p.standing.Leader, Epoch: p.standing.Epoch}}
	p.askedAt, p.answeredAt, p.pollSentAt, p.leaseUntil = 0, 0, 0, 0
	p.work, p.backed = WorkNone, false
}

// working reports whether the peer's last known work may still be going on. A stock Sentinel that has gone
// quiet is given its whole election window, because it could still win its epoch while we win the next,
// and both would promote.
func (p *peer) working() bool {
	if p.work == WorkNone {
		return false
	}
	patience := leaderPatience + 2*p.roundTrip
	if p.kind != ownPeer && !p.liveness.refused {
		patience = max(patience, p.group.electionWindow())
	}
	return !p.c.due(p.workAt + patience)
}

// leading reports whether the peer may be about to change the master.
func (p *peer) leading() bool { return p.work != WorkRepointing && p.working() }

// agrees reports whether the peer has confirmed this process's configuration since t.
func (p *peer) agrees(t instant) bool {
	return p.askedAt >= t && p.standing.ConfigEpoch == p.group.configEpoch && p.group.master.isAt(p.standing.Addr)
}

// answered reports whether the peer's last answer has not expired.
func (p *peer) answered() bool { return !p.c.due(p.answeredAt + 5*p.c.timers.AskPeriod) }

// Answer is this process's side of a Poll from one of its own kind.
func (c *Core) Answer(poll *Poll) Standing {
	standing := Standing{Ballot: Ballot{Leader: NoLeader}}
	g := c.byName[poll.Master]
	if g == nil || g.joining() {
		return standing
	}
	if !poll.FromObserver {
		g.learnConfig(poll.Addr, poll.ConfigEpoch, g.peer(poll.Candidate))
	}
	if g.master.isAt(poll.Addr) {
		standing.Down, standing.SeenAgo = g.reportsDown(), c.age(g.lastSight())
		if poll.Candidate != "" && poll.ConfigEpoch == g.configEpoch && poll.Epoch > g.configEpoch {
			g.considerVote(poll.Candidate, poll.Epoch, poll.Gentle)
			standing.Ballot, standing.Withheld = g.ballot(), g.withholdsVote()
		}
		if poll.WantsLease && poll.ConfigEpoch == g.configEpoch {
			standing.Lease = g.grantLease()
		}
	}
	standing.Addr, standing.ConfigEpoch = c.shown(g.master.addr), g.configEpoch
	standing.Work, standing.Unresolved, standing.Accepted = g.work(), g.unresolved(), g.acceptedRunID
	standing.ServesAccepted = g.checkSince == 0 && g.master.reachable() && g.master.info.RunID == g.acceptedRunID
	return standing
}

func (g *group) work() Work {
	switch f := g.failover; {
	case f == nil && g.repointingSince != 0:
		return WorkRepointing
	case f == nil:
		return WorkNone
	case f.kind == planned:
		return WorkSwitchover
	case f.stage == electing:
		return WorkElecting
	}
	return WorkPromoting
}
