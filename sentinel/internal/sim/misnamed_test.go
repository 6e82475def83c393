package sim

import (
	"errors"
	"slices"
	"testing"
	"time"
)

// These tests let the elected master's name lead to another process, because DNS is late.

// moveTo restarts a node on another host, and leaves its name as it is.
func (p *play) moveTo(n *node, h *host) {
	if n.node == n {
		n.kill()
		n.node = &node{host: n.host}
	}
	n.host, h.node, p.history.staleNames = h, n, true
	n.restart(fromSnapshot)
}

// keepsWritesOf requires that what a master has taken by now outlasts the repair of the names.
func (p *play) keepsWritesOf(n *node, repair func()) {
	p.t.Helper()
	before := len(n.writes)
	p.run(3 * time.Second)
	p.require(n.isMaster() && len(n.writes) > before, "%s takes no writes", n.ip)
	last := n.writes[len(n.writes)-1]
	repair()
	p.run(15 * time.Second)
	p.within(recoveryBound, p.converged)
	p.require(slices.Contains(p.sentinels[0].target(p.group).writes, last), "the writes of %s are lost", n.ip)
}

func TestProxyWithALateResolverKeepsAwayFromTheDeposedMaster(t *testing.T) {
	for name, depose := range map[string]func(p *play, vacated *host){
		"which returns on its successor's former IP": func(p *play, vacated *host) {
			p.master.kill()
			p.run(3 * downAfter)
			p.moveTo(p.master, vacated)
		},
		"which it has known by both names": func(p *play, vacated *host) {
			p.moveTo(p.master, vacated)
			p.dns[p.master.name] = p.master.ip
			p.run(12 * time.Second)
			for _, s := range p.sentinels[:3] {
				s.blindTo = vacated
			}
			p.run(3 * downAfter)
		},
	} {
		t.Run(name, func(t *testing.T) {
			script(t, func(l *layout) { l.named, l.observers, l.settings.RequireMajority = true, 1, true }, func(p *play) {
				observer, vacated := p.sentinels[3], p.first.host
				observer.cachedIPs = map[string]string{p.first.name: vacated.ip}
				p.first.priority = 1
				p.moveTo(p.first, p.newHost("10.1.9.9"))
				p.dns[p.first.name] = p.first.ip
				p.run(3 * time.Second)
				depose(p, vacated)
				p.within(0, writesTo(p.sentinels[0], p.first))
				p.throughout(10*time.Second, func() error {
					if observer.target(p.group) == p.master {
						return errors.New("the deposed master gets traffic")
					}
					return nil
				})
				observer.cachedIPs, p.dns[p.master.name] = nil, p.master.ip
				p.within(11*time.Second, writesTo(observer, p.first))
			})
		})
	}
}

func TestMasterKeepsItsWritesWhenItsNameMovesToAReplica(t *testing.T) {
	script(t, func(l *layout) { l.named = true }, func(p *play) {
		vacated := p.first.host
		p.second.kill()
		p.moveTo(p.first, p.newHost("10.1.9.9"))
		p.moveTo(p.master, vacated)
		p.within(recoveryBound, p.saw("+promoted-slave"))
		p.keepsWritesOf(p.master, func() {
			p.dns[p.first.name] = p.first.ip
			p.second.restart(fromSnapshot)
			p.run(10 * time.Second)
			p.dns[p.master.name] = p.master.ip
		})
	})
}

func TestMasterKeepsItsWritesWhenItsNameMovesToItsPredecessor(t *testing.T) {
	script(t, func(l *layout) { l.named = true }, func(p *play) {
		vacated := p.master.host
		p.second.priority = 0
		p.moveTo(p.master, p.newHost("10.1.9.9"))
		p.moveTo(p.first, vacated)
		p.within(2*p.settings.FailoverTimeout, p.saw("+promoted-slave"))
		p.keepsWritesOf(p.first, func() {
			p.dns[p.first.name] = p.first.ip
			p.run(11 * time.Second)
			p.dns[p.master.name] = p.master.ip
		})
	})
}

func TestVotersThatNeverSawTheMasterPromoteItUnderItsOwnName(t *testing.T) {
	script(t, func(l *layout) { l.named = true }, func(p *play) {
		leader, a, b := p.sentinels[0], p.first.host, p.second.host
		leader.cachedIPs = map[string]string{p.first.name: a.ip, p.second.name: b.ip}
		p.second.kill()
		p.moveTo(p.first, b)
		p.moveTo(p.second, a)
		p.dns[p.first.name], p.dns[p.second.name] = b.ip, a.ip
		p.run(8 * time.Second)
		p.require(leader.failover(p.group, p.first.addr()) == nil, "the switchover was refused")
		p.keepsWritesOf(p.second, func() { leader.cachedIPs = nil })
	})
}
