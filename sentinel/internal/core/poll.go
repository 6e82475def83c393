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
func (m *master) wantPolls(t instant) { m.pollsWantedAfter = max(m.pollsWantedAfter, t) }

// peersAnsweredSince reports whether every peer has answered a poll sent at t or later, or has
// had its chance.
func (m *master) peersAnsweredSince(t instant) bool {
	m.wantPolls(t)
	for _, p := range m.peers {
		if p.askedAt < t && !p.absent() && !m.c.due(t+answerPatience+2*p.roundTrip) {
			return false
		}
	}
	return true
}

func (p *peer) poll() {
	m, c := p.m, p.c
	if !p.identified || p.polling || !p.pollDue() {
		return
	}
	poll := &Poll{
		Kin: p.breed == kin, Master: m.name, Addr: c.shown(m.head.addr), ConfigEpoch: m.configEpoch,
		Epoch: c.epoch, WantsLease: m.settings.RequireMajority,
	}
	if f := m.failover; f != nil && f.stage == electing {
		poll.Candidate, poll.Epoch, poll.Gentle = c.id, f.epoch, f.gentle()
	}
	p.polling, p.pollSentAt = true, c.now
	c.sendFor(&p.cmd, Request{Op: OpPoll, Poll: poll}, p, m.generation)
}

func (p *peer) pollDue() bool {
	m, c := p.m, p.c
	if p.pollSentAt < m.pollsWantedAfter || (p.work != WorkNone && p.pollSentAt < p.workSince) {
		return true
	}
	period := farFuture
	switch {
	case m.head.sdownSince != 0 || (m.failover != nil && m.failover.stage == electing):
		period = c.backoff(max(m.urgentSince, p.workSince), urgentPollPeriod, c.timers.AskPeriod)
	case p.work != WorkNone:
		period = c.backoff(p.workSince, urgentPollPeriod, c.timers.AskPeriod)
	case m.checkSince != 0 && m.head.info.IsReplica:
		period = c.backoff(m.urgentSince, urgentPollPeriod, c.timers.AskPeriod)
	case !c.cfg.Voter:
		// No peer sends its hello straight to an observer.
		period = c.timers.InfoPeriod
	}
	if m.settings.RequireMajority {
		period = min(period, p.leaseRenewalPeriod())
	}
	return period != farFuture && c.due(p.pollSentAt+period)
}

func (p *peer) takeStanding(standing *Standing, asked call) {
	m, c := p.m, p.c
	p.polling = false
	m.touch()
	if standing == nil {
		return
	}
	shown := standing.Addr != Addr{}
	if shown {
		m.learnConfig(standing.Addr, standing.ConfigEpoch, p)
		if asked.sentAt >= p.workSince {
			p.takeWork(standing)
		}
	}
	if asked.tag != m.generation {
		p.pollSentAt = 0
		return
	}
	previous := p.standing.Ballot
	p.standing, p.askedAt, p.answeredAt = *standing, asked.sentAt, c.now
	if standing.Leader == NoLeader && standing.Epoch == 0 {
		p.standing.Leader, p.standing.Epoch = previous.Leader, previous.Epoch
	}
	// The next candidacy must begin above every vote that has been seen.
	c.raiseEpoch(m, standing.Epoch)
	if m.settings.RequireMajority {
		p.takeLease(asked.sentAt)
	}
}

func (p *peer) takeWork(standing *Standing) {
	if p.c.same(standing.Addr, p.m.head.addr) {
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
	p.m.touch()
}

func (p *peer) forgetStanding() {
	p.standing = Standing{Ballot: Ballot{Leader: p.standing.Leader, Epoch: p.standing.Epoch}}
	p.askedAt, p.answeredAt, p.pollSentAt, p.leaseUntil = 0, 0, 0, 0
	p.work, p.backed = WorkNone, false
}

// working reports whether the peer's last known work may still be going on. A stock Sentinel that
// has gone quiet is given its whole election window: a new epoch within it can elect two leaders.
func (p *peer) working() bool {
	if p.work == WorkNone {
		return false
	}
	patience := leaderPatience + 2*p.roundTrip
	if p.breed != kin && !p.pulse.refused {
		patience = max(patience, p.m.electionWindow())
	}
	return !p.c.due(p.workAt + patience)
}

// leading reports whether the peer may be about to change the master.
func (p *peer) leading() bool { return p.work != WorkRepointing && p.working() }

// agrees reports whether the peer has confirmed this process's configuration since t.
func (p *peer) agrees(t instant) bool {
	return p.askedAt >= t && p.standing.ConfigEpoch == p.m.configEpoch && p.c.same(p.standing.Addr, p.m.head.addr)
}

// answered reports whether the peer's last answer has not expired.
func (p *peer) answered() bool { return !p.c.due(p.answeredAt + 5*p.c.timers.AskPeriod) }

// Answer is this process's side of a Poll from one of its own kind.
func (c *Core) Answer(poll *Poll) Standing {
	standing := Standing{Ballot: Ballot{Leader: NoLeader}}
	m := c.byName[poll.Master]
	if m == nil || m.joining() {
		return standing
	}
	m.learnConfig(poll.Addr, poll.ConfigEpoch, m.peer(poll.Candidate))
	if c.same(poll.Addr, m.head.addr) {
		standing.Down = m.reportsDown()
		if poll.Candidate != "" && poll.ConfigEpoch == m.configEpoch && poll.Epoch > m.configEpoch {
			m.considerVote(poll.Candidate, poll.Epoch, poll.Gentle)
			standing.Ballot, standing.Withheld = m.ballot(), m.withholdsVote()
		}
		if poll.WantsLease && poll.ConfigEpoch == m.configEpoch {
			standing.Lease = m.grantLease()
		}
	}
	standing.Addr, standing.ConfigEpoch = c.shown(m.head.addr), m.configEpoch
	standing.Work, standing.Unresolved = m.work(), m.unresolved()
	return standing
}

func (m *master) work() Work {
	switch f := m.failover; {
	case f == nil && m.repointingSince != 0:
		return WorkRepointing
	case f == nil:
		return WorkNone
	case f.kind == planned:
		return WorkHandover
	case f.stage == electing:
		return WorkElecting
	}
	return WorkPromoting
}
