package core

import (
	"slices"
	"time"
)

const maxLease = 2 * time.Second

// leases is a voter's side of require_majority.
//
// A lease is a promise to show no vote before it ends. Every majority of votes includes a voter
// of every majority of leases, so a lease from a majority ends before the next promotion. A voter
// that has voted grants no more until it knows what came of that epoch.
type leases struct {
	grantedUntil instant
	// asked is true once any process has wanted a lease.
	asked bool
}

func (g *group) leaseLength() time.Duration { return min(g.settings.DownAfter, maxLease) }

// unresolved reports whether a leader may hold this process's vote for a change not yet heard of.
func (g *group) unresolved() bool { return g.vote.epoch > g.configEpoch }

// grantLease returns the length of a lease that starts now, or zero. If the master has fallen silent, the
// lease ends when the master would be found down, so that the failover need not wait for it.
func (g *group) grantLease() time.Duration {
	c := g.c
	g.leases.asked = true
	// A master that answers with errors keeps its traffic until it is replaced.
	answers := g.master.refusing()
	if !c.cfg.Voter || g.unresolved() || (g.master.sdownSince != 0 && !answers) {
		return 0
	}
	until := c.now + g.leaseLength()
	if since := g.master.liveness.silentSince; since != 0 && !answers {
		until = min(until, since+g.settings.DownAfter)
	}
	g.leases.grantedUntil = max(g.leases.grantedUntil, until)
	return max(until-c.now, 0)
}

func (g *group) withholdsVote() bool {
	return g.unresolved() && !g.vote.gentle && !g.c.due(g.leases.grantedUntil)
}

// takeLease counts a lease from when it was asked for, less a margin for the rates of clocks.
// A stock Sentinel promises nothing: its agreement counts as a lease, for want of better.
func (p *peer) takeLease(askedAt instant) {
	length := p.standing.Lease
	if p.kind == stockPeer && p.agrees(askedAt) && !p.standing.Down && !p.leading() {
		length = p.group.leaseLength()
	}
	if length > 0 && askedAt >= p.group.master.restartedAt {
		p.leaseUntil = max(p.leaseUntil, askedAt+length-length/16)
	}
}

// dropLeases gives up the leases that this process holds, and takeLease refuses those on their way.
// A voter whose vote is open grants no new one.
func (g *group) dropLeases() {
	g.ownLeaseUntil = 0
	for _, p := range g.peers {
		p.leaseUntil = 0
	}
}

// leaseRenewalPeriod is short after a refusal that a vote's outcome will soon end.
func (p *peer) leaseRenewalPeriod() time.Duration {
	period := p.group.leaseLength() / 4
	if p.leaseUntil == 0 || p.standing.Unresolved {
		return p.c.backoff(p.group.urgentSince, urgentPollPeriod, period)
	}
	return period
}

// lease returns when the lease of a majority ends, or zero.
func (g *group) lease() instant {
	if !g.settings.RequireMajority || g.joining() {
		return 0
	}
	needed := g.majority()
	var buffer [8]instant
	ends := buffer[:0]
	if g.c.cfg.Voter {
		ends = append(ends, g.ownLease())
	}
	for _, p := range g.peers {
		ends = append(ends, p.leaseUntil)
	}
	if len(ends) < needed {
		return 0
	}
	slices.Sort(ends)
	return ends[len(ends)-needed]
}

// ownLease renews the lease that a voter grants itself, as often as it asks the others.
func (g *group) ownLease() instant {
	c, length := g.c, g.leaseLength()
	if c.due(g.ownLeaseUntil - length*3/4) {
		if granted := g.grantLease(); granted > 0 {
			g.ownLeaseUntil = max(g.ownLeaseUntil, c.now+granted)
		}
	}
	return g.ownLeaseUntil
}
