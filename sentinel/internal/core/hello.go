package core

import (
	"slices"
	"strconv"
	"time"
)

const (
	// maxPeers bounds what stray hellos can make this process connect to.
	maxPeers = 256
	// minHelloGap bounds the hellos that others can provoke.
	minHelloGap = 50 * time.Millisecond
)

// announces reports whether this process publishes hellos for the master. It does not spread an
// address that may yet turn out to be a replica's.
func (m *master) announces() bool { return m.c.cfg.Voter && !m.hint }

func (m *master) announceSoon() {
	for _, n := range m.nodes {
		n.helloAt = 0
	}
	for _, p := range m.peers {
		p.helloAt = 0
	}
	m.touch()
}

// introduceSelf spares a newcomer the wait for the next hello.
func (m *master) introduceSelf() {
	if m.c.now-m.introducedAt >= minHelloGap {
		m.introducedAt = m.c.now
		m.announceSoon()
	}
}

// ownAddr returns where those who share a link's network can reach this process.
func (c *Core) ownAddr(l *link) Addr {
	own := Addr{c.globals.AnnounceIP, c.globals.AnnouncePort}
	if own.Port == 0 {
		own.Port = c.cfg.Port
	}
	if own.Host != "" {
		return own
	}
	own.Host = l.localIP
	if ips := c.cfg.ListenIPs; len(ips) > 0 && !slices.Contains(ips, l.localIP) {
		own.Host = ips[max(0, slices.IndexFunc(ips, func(ip string) bool { return !c.isLoopback(ip) }))]
	}
	return own
}

func (m *master) sayHello(l *link, to Addr) {
	c := m.c
	own := c.ownAddr(l)
	if own.Host != l.localIP && c.isLoopback(own.Host) && !c.isLoopback(to.Host) {
		// Peers would remember for ever a voter that they cannot reach.
		m.record.unreachableAt = c.now
		return
	}
	if !slices.Contains(c.announced, own) {
		c.announced = append(c.announced, own)
	}
	hello := &Hello{
		From: Peer{c.id, own}, Epoch: c.epoch,
		Master: m.name, MasterAddr: c.shown(m.head.addr), ConfigEpoch: m.configEpoch,
	}
	c.send(l, Request{Op: OpPublish, Channel: HelloChannel, Message: &Message{Hello: hello}})
}

func (c *Core) isOwn(addr Addr) bool {
	return slices.ContainsFunc(c.announced, func(own Addr) bool { return c.same(own, addr) })
}

// HearHello takes a hello that was published on this process's own port, or on a node.
// It ignores nil, which is what ParseHello makes of a malformed one.
func (c *Core) HearHello(hello *Hello) {
	if hello == nil {
		return
	}
	m := c.monitored(hello.Master)
	if m == nil {
		return
	}
	if hello.From.ID == c.id {
		if !c.isOwn(hello.From.Addr) {
			c.duplicateAt = c.now
			m.learnConfig(hello.MasterAddr, hello.ConfigEpoch, nil)
		}
		return
	}
	p := m.peer(hello.From.ID)
	known := p != nil && c.same(p.addr, hello.From.Addr)
	sameHead := c.same(hello.MasterAddr, m.head.addr)
	if (!known && !m.admitsHello(hello, hello.From.Addr)) || (!sameHead && !m.admitsHello(hello, hello.MasterAddr)) {
		return
	}
	if !known {
		if p = m.meet(hello.From); p == nil {
			return
		}
	}
	p.heardAt = c.now
	if hello.Epoch > c.epoch {
		c.raiseEpoch(m, hello.Epoch)
		p.askAboutNewEpoch()
	}
	if hello.ConfigEpoch == m.configEpoch && !sameHead {
		m.settleConflict(hello.MasterAddr, p)
	}
	m.learnConfig(hello.MasterAddr, hello.ConfigEpoch, p)
}

// admitsHello judges one address in a hello, and puts the hello off if that needs a lookup.
func (m *master) admitsHello(hello *Hello, addr Addr) bool {
	verdict := m.admit(addr)
	if hosts := &m.c.hosts; verdict == unresolved && len(hosts.deferred) < maxDeferredHellos {
		hosts.deferred = append(hosts.deferred, hello)
	}
	return verdict == admitted
}

// meet records a peer that is new to this master, or has a new address.
func (m *master) meet(identity Peer) *peer {
	c := m.c
	p := m.peer(identity.ID)
	if c.isOwn(identity.Addr) || (p == nil && len(m.peers) >= maxPeers) {
		return nil
	}
	for _, r := range c.remotes {
		if r.id != "" && r.id != identity.ID && c.same(r.addr, identity.Addr) {
			for _, replaced := range r.users {
				replaced.emit(Notice, "+sentinel-invalid-addr")
				replaced.drop()
			}
		}
	}
	if r := c.remote(identity.ID); r != nil && !c.same(r.addr, identity.Addr) {
		r.move(m, identity.Addr)
	}
	if p == nil {
		p = m.addPeer(identity)
		p.emit(Notice, "+sentinel")
		m.introduceSelf()
	}
	return p
}

func (r *remote) move(m *master, addr Addr) {
	c := r.c
	r.disconnect()
	r.addr, r.pulse = canonical(addr), newPulse(c.now)
	c.Flush()
	p := m.peer(r.id)
	if p == nil {
		return
	}
	c.emit(m, Notice, "+sentinel-address-switch",
		m.describe()+" ip "+c.shown(addr).Host+" port "+strconv.Itoa(addr.Port)+" for "+r.id)
	if others := len(r.users) - 1; others > 0 {
		c.emit(m, Notice, "+sentinel-address-update",
			p.describe()+" "+strconv.Itoa(others)+" additional matching instances")
	}
}

// askAboutNewEpoch finds out whether a stock peer's new epoch is that of a forced failover.
func (p *peer) askAboutNewEpoch() {
	if p.breed != stock {
		return
	}
	for _, user := range p.users {
		if user.m.settings.Brisk {
			user.m.wantPolls(p.c.now)
			user.m.touch()
		}
	}
}
