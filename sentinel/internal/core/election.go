package core

import (
	"cmp"
	"slices"
	"strconv"
	"time"
)

const (
	// staggerStep separates the candidacies of our own voters. The time of a save is added.
	staggerStep = 30 * time.Millisecond
	// maxRetryDoublings bounds the random wait after lost elections.
	maxRetryDoublings = 6
	// reaffirmDelay leaves a leader the time to announce what came of its election.
	reaffirmDelay = 200 * time.Millisecond
	// operatorElectionTimeout bounds the election for a failover that goes ahead without one.
	operatorElectionTimeout = 500 * time.Millisecond
)

// vote is the last one that this process cast for a master.
type vote struct {
	epoch uint64
	// leader is empty after a restart: only the epoch is saved.
	leader string
	at     instant
	saved  bool
	gentle bool
}

// candidacy is this process's way to its next election.
type candidacy struct {
	// standAt is when to stand if nothing changes, or zero.
	standAt instant
	losses  int
	// notBefore is the end of the wait after an attempt that found no replica. The wait ends
	// early if one turns up.
	notBefore instant
	// strangerUntil is the end of the wait for an unknown leader that has this process's vote.
	strangerUntil instant
}

func (m *master) reportsDown() bool { return m.head.sdownSince != 0 && !m.c.tilted() }

func (m *master) electionWindow() time.Duration {
	return min(m.c.timers.ElectionTimeout, m.settings.FailoverTimeout)
}

// Vote answers SENTINEL is-master-down-by-addr. The answer must not be sent before the turn's
// save, nor with its vote if that save fails.
func (c *Core) Vote(addr Addr, epoch uint64, candidate string) Ballot {
	for _, m := range c.masters {
		if m.joining() || !c.same(addr, m.head.addr) {
			continue
		}
		if candidate == NoLeader {
			return Ballot{Down: m.reportsDown(), Leader: NoLeader}
		}
		if epoch >= c.epoch && epoch < maxEpoch {
			m.considerVote(candidate, epoch, false)
		}
		return m.ballot()
	}
	return Ballot{Leader: NoLeader}
}

const maxEpoch = 1 << 62

func (m *master) ballot() Ballot {
	ballot := Ballot{Down: m.reportsDown(), Leader: NoLeader}
	if !m.c.cfg.Voter || m.withholdsVote() || (!m.vote.saved && m.c.saveErr != nil) {
		return ballot
	}
	if !m.vote.saved {
		// Whoever is shown the vote must learn if its save fails.
		m.c.Flush()
	}
	ballot.Epoch = m.vote.epoch
	if m.vote.leader != "" {
		ballot.Leader = m.vote.leader
	}
	return ballot
}

// considerVote gives this process's one vote in an epoch to the first who asks. Epochs are
// compared master by master, so that one master's election does not void another's.
func (m *master) considerVote(candidate string, epoch uint64, gentle bool) {
	c := m.c
	if candidate == c.id {
		c.duplicateAt = c.now
		return
	}
	c.raiseEpoch(m, epoch)
	if !c.cfg.Voter || c.saveErr != nil || epoch <= m.vote.epoch || !isWord(candidate) {
		return
	}
	if f := m.failover; f != nil && f.stage < demoting {
		m.abort(abortNotElected, "a later election has begun")
	}
	m.castVote(candidate, epoch, gentle)
	if p := m.peer(candidate); p != nil {
		p.work = WorkNone
		p.setWork(WorkElecting)
		p.backed = true
	} else {
		m.strangerUntil = c.now + m.electionWindow()
	}
}

func (m *master) castVote(candidate string, epoch uint64, gentle bool) {
	c := m.c
	m.vote = vote{epoch: epoch, leader: candidate, at: c.now, gentle: gentle}
	m.urgentSince = c.now
	c.Flush()
	c.emit(m, Warning, "+vote-for-leader", candidate+" "+formatEpoch(epoch))
	m.touch()
}

// judgeAgreement decides whether the head is objectively down.
func (m *master) judgeAgreement() {
	c := m.c
	if c.tilted() || (m.head.sdownSince == 0 && m.odownSince == 0) {
		return
	}
	agreeing := m.count(func(p *peer) bool {
		// A stock Sentinel cannot see that a head has lost its data, and is slow to see that a
		// switchover or a restart has left it demoted, so it is not asked to.
		return p.answered() && (p.standing.Down || (p.breed == stock && (m.headEndangersData() || m.head.detached())))
	})
	switch down := m.head.sdownSince != 0 && agreeing >= m.quorum(); {
	case down && m.odownSince == 0:
		m.odownSince = c.now
		c.emit(m, Warning, "+odown", m.describe()+" #quorum "+strconv.Itoa(agreeing)+"/"+strconv.Itoa(m.quorum()))
	case !down && m.odownSince != 0:
		m.odownSince, m.losses, m.notBefore = 0, 0, 0
		m.emit("-odown")
	}
}

func (m *master) votesNeeded() int { return max(m.majority(), m.quorum()) }

// considerStanding begins an election when one is called for, can be won, and is this voter's turn.
func (m *master) considerStanding() {
	c := m.c
	kind, called := m.electionCalledFor()
	if !called || !m.mayStand() {
		m.standAt = 0
		return
	}
	if m.standAt == 0 {
		m.standAt = c.now + m.stagger()
	}
	if c.due(m.standAt) {
		m.standAt = 0
		m.begin(kind, nil)
	}
}

func (m *master) electionCalledFor() (failoverKind, bool) {
	if m.odownSince == 0 {
		return reaffirming, m.needsReaffirming()
	}
	if !m.c.due(m.notBefore) {
		best, _ := m.choose(false)
		return automatic, best != nil
	}
	return automatic, true
}

// strict reports whether guarantees rest on knowing the outcome of every election.
func (m *master) strict() bool { return m.settings.WriteAcks > 0 || m.leased() }

func (m *master) leased() bool { return m.settings.RequireMajority || m.leases.asked }

// needsReaffirming reports whether an election that keeps the head is called for: to correct a
// peer, or to close one that seems to have changed nothing, whose leader could return with a promotion.
func (m *master) needsReaffirming() bool {
	unclosed := m.unresolved() && m.strict()
	if !unclosed && !m.peerIsMistaken() || m.checkSince != 0 || m.hold != nil || !m.c.due(m.vote.at+reaffirmDelay) {
		return false
	}
	m.wantPolls(m.c.now - m.c.now%m.c.timers.AskPeriod)
	// Without leases, that leader may have had writes acknowledged by replicas that are out of sight.
	return !unclosed || m.leased() || m.countNodes((*node).inHistory) >= m.witnessesNeeded()
}

func (m *master) mayStand() bool {
	c := m.c
	if !c.cfg.Voter || c.tilted() || c.saveErr != nil || !m.acquainted || m.hint || m.hold != nil || !c.due(m.strangerUntil) {
		return false
	}
	if slices.ContainsFunc(m.peers, (*peer).leading) {
		return false
	}
	return m.count(func(p *peer) bool { return p.responsive() && p.answered() && p.askedAt >= m.head.sdownSince }) >= m.votesNeeded()
}

// stagger returns how long to leave the election to our own voters that rank first for this master.
func (m *master) stagger() time.Duration {
	var wait, slowest time.Duration
	own, step := rank(m.c.id, m.name), staggerStep+m.c.saveTook
	for _, p := range m.peers {
		if !p.responsive() {
			continue
		}
		slowest = max(slowest, p.roundTrip)
		if p.breed == kin && rank(p.id, m.name) < own {
			wait += step + p.roundTrip
		}
	}
	if m.losses > 0 {
		spread := (step + slowest) << min(m.losses-1, maxRetryDoublings)
		wait += time.Duration(m.c.cfg.Rand.Int64N(int64(spread)))
	}
	return wait
}

// rank orders the voters differently for each master. It is FNV-1a.
func rank(id, name string) uint32 {
	hash := uint32(2166136261)
	for _, text := range [...]string{name, id} {
		for i := range len(text) {
			hash = (hash ^ uint32(text[i])) * 16777619
		}
	}
	return hash
}

// outcome is the state of a count.
type outcome uint8

const (
	undecided outcome = iota
	won
	lost
)

// tally counts the votes of the failover's own epoch, and no others.
func (m *master) tally(f *failover) outcome {
	c := m.c
	granted, open, withheld := 0, 0, m.withholdsVote()
	switch {
	case m.vote.epoch != f.epoch || (!m.vote.saved && c.saveErr != nil):
		return lost
	case !m.vote.saved:
		return undecided
	case withheld:
		open++
	default:
		granted++
	}
	for _, p := range m.peers {
		switch {
		case p.standing.Epoch == f.epoch && p.standing.Leader == c.id:
			granted++
		case p.askedAt >= f.stageAt && !p.standing.Withheld:
			f.refusedAt = cmp.Or(f.refusedAt, c.now)
			f.contested = f.contested || p.standing.Epoch >= f.epoch
		case !p.pulse.refused:
			open++
			withheld = withheld || (p.standing.Withheld && p.responsive())
		}
	}
	needed := m.votesNeeded()
	switch {
	case granted >= needed:
		return won
	case granted+open < needed || c.due(f.stageAt+m.electionTimeout(f)):
		return lost
	case f.refusedAt != 0 && !withheld && c.due(2*f.refusedAt-f.stageAt+2*staggerStep):
		// Some have refused, and those that could still decide are far slower than they were.
		return lost
	}
	return undecided
}

func (m *master) electionTimeout(f *failover) time.Duration {
	switch f.kind {
	case planned:
		return operatorElectionTimeout
	case forced:
		return operatorElectionTimeout + m.leaseLength()
	default:
		return m.electionWindow()
	}
}
