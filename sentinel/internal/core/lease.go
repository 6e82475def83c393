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

func (m *master) leaseLength() time.Duration { return min(m.settings.DownAfter, maxLease) }

// unresolved reports whether a leader may hold this process's vote for a change not yet heard of.
func (m *master) unresolved() bool { return m.vote.epoch > m.configEpoch }

// grantLease returns the length of a lease that starts now, or zero. None outlasts the moment at
// which a silent head is found down, so in the usual failover no vote waits for one.
func (m *master) grantLease() time.Duration {
	c := m.c
	m.leases.asked = true
	if !c.cfg.Voter || m.unresolved() || m.head.sdownSince != 0 {
		return 0
	}
	until := c.now + m.leaseLength()
	if since := m.head.pulse.silentSince; since != 0 {
		until = min(until, since+m.settings.DownAfter)
	}
	m.leases.grantedUntil = max(m.leases.grantedUntil, until)
	return max(until-c.now, 0)
}

func (m *master) withholdsVote() bool {
	return m.unresolved() && !m.vote.gentle && !m.c.due(m.leases.grantedUntil)
}

// takeLease counts a lease from when it was asked for, less a margin for the rates of clocks.
// A stock Sentinel promises nothing: its agreement counts as a lease, for want of better.
func (p *peer) takeLease(askedAt instant) {
	length := p.standing.Lease
	if p.breed == stock && p.agrees(askedAt) && !p.standing.Down && !p.leading() {
		length = p.m.leaseLength()
	}
	if length > 0 {
		p.leaseUntil = max(p.leaseUntil, askedAt+length-length/16)
	}
}

// leaseRenewalPeriod is short after a refusal that a vote's outcome will soon end.
func (p *peer) leaseRenewalPeriod() time.Duration {
	period := p.m.leaseLength() / 4
	if p.leaseUntil == 0 || p.standing.Unresolved {
		return p.c.backoff(p.m.urgentSince, urgentPollPeriod, period)
	}
	return period
}

// lease returns when the lease of a majority ends, or zero.
func (m *master) lease() instant {
	if !m.settings.RequireMajority || m.joining() {
		return 0
	}
	needed := m.majority()
	var buffer [8]instant
	ends := buffer[:0]
	if m.c.cfg.Voter {
		ends = append(ends, m.ownLease())
	}
	for _, p := range m.peers {
		ends = append(ends, p.leaseUntil)
	}
	if len(ends) < needed {
		return 0
	}
	slices.Sort(ends)
	return ends[len(ends)-needed]
}

// ownLease renews the lease that a voter grants itself, as often as it asks the others.
func (m *master) ownLease() instant {
	c, length := m.c, m.leaseLength()
	if c.due(m.ownLeaseUntil - length*3/4) {
		if granted := m.grantLease(); granted > 0 {
			m.ownLeaseUntil = max(m.ownLeaseUntil, c.now+granted)
		}
	}
	return m.ownLeaseUntil
}
