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

// vote is the last one that this process cast for a group. A gentle one is for an election that leaves no
// old master taking writes, so it need not wait for leases to end.
type vote struct {
	epoch uint64
	// leader is empty after a restart: only the epoch is saved.
	leader string
	at     instant
	saved  bool
	gentle bool
}

// candidacy holds the waits before this process next stands for election.
type candidacy struct {
	// standAt is when to stand if nothing changes, or zero.
	standAt instant
	losses  int
	// notBefore is the end of the wait after an attempt that found no replica. The wait ends
	// early if one turns up.
	notBefore instant
	// unknownLeaderUntil is the end of the wait for an unknown leader that has this process's vote.
	unknownLeaderUntil instant
}

// reportsDown is this process's opinion of the master, as it counts towards a quorum.
func (g *group) reportsDown() bool {
	return g.master.sdownSince != 0 && !g.c.tilted() && !g.masterOnlyShutsUsOut()
}

func (g *group) electionWindow() time.Duration {
	return min(g.c.timers.ElectionTimeout, g.settings.FailoverTimeout)
}

// Vote answers SENTINEL is-master-down-by-addr. The answer must not be sent before the turn's
// save, nor with its vote if that save fails.
func (c *Core) Vote(addr Addr, epoch uint64, candidate string) Ballot {
	for _, g := range c.groups {
		if g.joining() || !g.master.isAt(addr) {
			continue
		}
		if candidate == NoLeader {
			return Ballot{Down: g.reportsDown(), Leader: NoLeader}
		}
		switch p := g.peer(candidate); {
		case epoch < c.epoch || epoch >= maxEpoch:
		case g.barsStockLeaders() && (p == nil || p.kind != ownPeer):
			c.raiseEpoch(g, epoch)
		default:
			g.considerVote(candidate, epoch, false)
		}
		return g.ballot()
	}
	return Ballot{Leader: NoLeader}
}

const maxEpoch = 1 << 62

// barsStockLeaders reports whether stock candidates get no vote. A stock leader promotes the best
// replica that it can see, though one that it cannot see may have acknowledged more. So under
// write_acks our voters keep the lead, unless the stock ones could elect a leader without them, or
// none of ours can stand, because the only one that answers has never seen the master.
func (g *group) barsStockLeaders() bool {
	if g.hint && !slices.ContainsFunc(g.peers, func(p *peer) bool { return p.kind == ownPeer && p.responsive() }) {
		return false
	}
	own := g.count(func(p *peer) bool { return p.kind == ownPeer })
	return g.settings.WriteAcks > 0 && g.voters()-own < g.majority()
}

func (g *group) ballot() Ballot {
	ballot := Ballot{Down: g.reportsDown(), Leader: NoLeader}
	if !g.c.cfg.Voter || g.withholdsVote() || (!g.vote.saved && g.c.saveErr != nil) {
		return ballot
	}
	if !g.vote.saved {
		// A vote binds only once it is on the disk. Asking for a save holds this answer back until then,
		// and turns it into an error if the save fails.
		g.c.Flush()
	}
	ballot.Epoch = g.vote.epoch
	if g.vote.leader != "" {
		ballot.Leader = g.vote.leader
	}
	return ballot
}

// considerVote gives this process's one vote in an epoch to the first who asks. Epochs are
// compared group by group, so that one group's election does not void another's.
func (g *group) considerVote(candidate string, epoch uint64, gentle bool) {
	c := g.c
	if candidate == c.id {
		c.duplicateAt = c.now
		return
	}
	c.raiseEpoch(g, epoch)
	// The candidate spares the links of all who answer it, and may never be heard from again.
	g.recallOrders()
	if !c.cfg.Voter || c.saveErr != nil || epoch <= g.vote.epoch || !isWord(candidate) {
		return
	}
	if f := g.failover; f != nil && f.stage < demoting {
		g.abort(abortNotElected, "a later election has begun")
	}
	g.castVote(candidate, epoch, gentle)
	if p := g.peer(candidate); p != nil {
		p.work = WorkNone
		p.setWork(WorkElecting)
		p.backed = true
	} else {
		g.unknownLeaderUntil = c.now + g.electionWindow()
	}
}

func (g *group) castVote(candidate string, epoch uint64, gentle bool) {
	c := g.c
	g.vote = vote{epoch: epoch, leader: candidate, at: c.now, gentle: gentle}
	g.urgentSince = c.now
	c.Flush()
	c.emit(g, Warning, "+vote-for-leader", candidate+" "+formatEpoch(epoch))
	g.touch()
}

// judgeAgreement decides whether the master is objectively down.
func (g *group) judgeAgreement() {
	c := g.c
	if c.tilted() || (g.master.sdownSince == 0 && g.odownSince == 0) {
		return
	}
	agreeing := g.count(func(p *peer) bool {
		// A stock Sentinel cannot see that a master has lost its data, and is slow to see that a
		// switchover or a restart has left it demoted, so it is not asked to.
		return p.answered() && (p.standing.Down || (p.kind == stockPeer && (g.masterEndangersData() || g.master.detached())))
	})
	if g.reportsDown() && agreeing >= g.majority() {
		g.noteEnd(c.now)
	}
	switch down := g.reportsDown() && agreeing >= g.quorum(); {
	case down && g.odownSince == 0:
		g.odownSince = c.now
		c.emit(g, Warning, "+odown", g.describe()+" #quorum "+strconv.Itoa(agreeing)+"/"+strconv.Itoa(g.quorum()))
	case !down && g.odownSince != 0:
		g.odownSince, g.losses, g.notBefore = 0, 0, 0
		g.emit("-odown")
	}
}

func (g *group) votesNeeded() int { return max(g.majority(), g.quorum()) }

// considerStanding begins an election when one is called for, can be won, and is this voter's turn.
func (g *group) considerStanding() {
	c := g.c
	kind, called := g.electionCalledFor()
	if !called || !g.mayStand() {
		g.standAt = 0
		return
	}
	if g.standAt == 0 {
		g.standAt = c.now + g.stagger()
	}
	if c.due(g.standAt) {
		g.standAt = 0
		g.begin(kind, nil)
	}
}

func (g *group) electionCalledFor() (failoverKind, bool) {
	if g.odownSince == 0 {
		return reaffirming, g.needsReaffirming()
	}
	// A master that answers with errors is still serving. An election that can promote nobody would
	// only interrupt it.
	refusing := g.master.refusing()
	if !refusing && g.c.due(g.notBefore) {
		return automatic, true
	}
	if best, _ := g.choose(false); best != nil {
		return automatic, true
	}
	return reaffirming, refusing && g.needsReaffirming()
}

// strict reports whether guarantees rest on knowing the outcome of every election.
func (g *group) strict() bool { return g.settings.WriteAcks > 0 || g.leased() }

func (g *group) leased() bool { return g.settings.RequireMajority || g.leases.asked }

// needsReaffirming reports whether to hold an election that keeps the master and only raises the epoch.
// That corrects a mistaken peer. It also closes an election whose result never came: its leader could
// still announce a promotion, which the higher epoch then outranks. No write has been acknowledged under
// that promotion, or one of the voters would know of it and refuse. See confirmMaster.
func (g *group) needsReaffirming() bool {
	unclosed := g.unresolved() && g.strict()
	if !unclosed && !g.peerIsMistaken() {
		return false
	}
	if g.checkSince != 0 || g.hold != nil || !g.c.due(g.vote.at+reaffirmDelay) {
		return false
	}
	g.wantPolls(g.c.now - g.c.now%g.c.timers.AskPeriod)
	return true
}

func (g *group) mayStand() bool {
	c := g.c
	fit := c.cfg.Voter && !c.tilted() && !c.stopping && c.saveErr == nil
	informed := g.knowsVoters && !g.hint
	if !fit || !informed || g.hold != nil || !c.due(g.unknownLeaderUntil) {
		return false
	}
	// A stock candidate that gets no vote of ours would keep trying for its whole election window.
	barred := func(p *peer) bool { return p.kind == stockPeer && p.work == WorkElecting && g.barsStockLeaders() }
	if slices.ContainsFunc(g.peers, func(p *peer) bool { return p.leading() && !barred(p) }) {
		return false
	}
	return g.count(func(p *peer) bool { return p.responsive() && p.answered() && p.askedAt >= g.master.sdownSince }) >= g.votesNeeded()
}

// stagger returns how long to wait before standing. Our own voters go in order of rank, so that they do
// not split the vote.
func (g *group) stagger() time.Duration {
	var wait, slowest time.Duration
	own, step := rank(g.c.id, g.name), staggerStep+g.c.saveTook
	for _, p := range g.peers {
		if !p.responsive() {
			continue
		}
		slowest = max(slowest, p.roundTrip)
		if p.kind == ownPeer && rank(p.id, g.name) < own {
			wait += step + p.roundTrip
		}
	}
	if g.losses > 0 {
		spread := (step + slowest) << min(g.losses-1, maxRetryDoublings)
		wait += time.Duration(g.c.cfg.Rand.Int64N(int64(spread)))
	}
	return wait
}

// rank orders the voters differently for each group. It is FNV-1a.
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
func (g *group) tally(f *failover) outcome {
	c := g.c
	granted, open, withheld := 0, 0, g.withholdsVote()
	switch {
	case g.vote.epoch != f.epoch || (!g.vote.saved && c.saveErr != nil):
		return lost
	case !g.vote.saved:
		return undecided
	case withheld:
		open++
	default:
		granted++
	}
	for _, p := range g.peers {
		switch {
		case p.standing.Epoch == f.epoch && p.standing.Leader == c.id:
			granted++
		case p.askedAt >= f.stageAt && !p.standing.Withheld:
			f.refusedAt = cmp.Or(f.refusedAt, c.now)
			f.contested = f.contested || p.standing.Epoch >= f.epoch
		case !p.liveness.refused:
			open++
			withheld = withheld || (p.standing.Withheld && p.responsive())
		}
	}
	needed := g.votesNeeded()
	switch {
	case granted >= needed:
		return won
	case granted+open < needed || c.due(f.stageAt+g.electionTimeout(f)):
		return lost
	case f.refusedAt != 0 && !withheld && c.due(2*f.refusedAt-f.stageAt+2*staggerStep):
		// Some voters have refused, and the undecided ones have taken twice as long as those did. Trying
		// again is quicker than waiting for them.
		return lost
	}
	return undecided
}

func (g *group) electionTimeout(f *failover) time.Duration {
	switch f.kind {
	case planned:
		return operatorElectionTimeout
	case forced:
		return operatorElectionTimeout + g.leaseLength()
	default:
		return g.electionWindow()
	}
}
