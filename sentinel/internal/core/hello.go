package core

import (
	"slices"
	"strconv"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

const (
	// maxPeers bounds what stray hellos can make this process connect to.
	maxPeers = 256
	// minHelloGap bounds the hellos that others can provoke.
	minHelloGap = 50 * time.Millisecond
)

// announces reports whether this process publishes hellos for the group. It does not spread an
// address that may yet turn out to be a replica's.
func (g *group) announces() bool { return g.c.cfg.Voter && !g.hint }

func (g *group) announceSoon() {
	for _, n := range g.nodes {
		n.helloAt = 0
	}
	for _, p := range g.peers {
		p.helloAt = 0
	}
	g.touch()
}

// introduceSelf spares a newcomer the wait for the next hello.
func (g *group) introduceSelf() {
	if g.c.now-g.introducedAt >= minHelloGap {
		g.introducedAt = g.c.now
		g.announceSoon()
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

func (g *group) sayHello(l *link, to Addr) {
	c := g.c
	own := c.ownAddr(l)
	if own.Host != l.localIP && c.isLoopback(own.Host) && !c.isLoopback(to.Host) {
		// Peers would remember for ever a voter that they cannot reach.
		g.record.unreachableAt = c.now
		return
	}
	if !slices.Contains(c.announced, own) {
		c.announced = append(c.announced, own)
	}
	hello := &Hello{
		From: Peer{c.id, own}, Epoch: c.epoch,
		Master: g.name, MasterAddr: c.shown(g.master.addr), ConfigEpoch: g.configEpoch,
	}
	c.send(l, Request{Op: OpPublish, Channel: topology.HelloChannel, Message: &Message{Hello: hello}})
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
	g := c.monitored(hello.Master)
	if g == nil {
		return
	}
	if hello.From.ID == c.id {
		if !c.isOwn(hello.From.Addr) {
			c.duplicateAt = c.now
			g.learnConfig(hello.MasterAddr, hello.ConfigEpoch, nil)
		}
		return
	}
	p := g.peer(hello.From.ID)
	known := p != nil && c.same(p.addr, hello.From.Addr)
	sameMaster := g.master.isAt(hello.MasterAddr)
	if (!known && !g.acceptsHello(hello, hello.From.Addr)) || (!sameMaster && !g.acceptsHello(hello, hello.MasterAddr)) {
		return
	}
	if !known {
		p = g.meet(hello.From)
		if p == nil {
			return
		}
	}
	p.heardAt = c.now
	g.vouchedFor = g.vouchedFor || sameMaster
	if hello.Epoch > c.epoch {
		c.raiseEpoch(g, hello.Epoch)
		p.askAboutNewEpoch()
	}
	disagrees := !sameMaster || hello.ConfigEpoch < g.configEpoch
	if disagrees && !c.cfg.Voter && c.now-g.pollsWantedAfter >= minHelloGap {
		// The voters may have been reset. See stepObserver.
		g.wantPolls(c.now)
		g.touch()
	}
	if hello.ConfigEpoch == g.configEpoch && !sameMaster && !g.isOverruled(hello.MasterAddr, hello.ConfigEpoch, p) {
		g.settleConflict(hello.MasterAddr, p)
	}
	if hello.ConfigEpoch == g.configEpoch && sameMaster {
		g.settleAlias(hello.MasterAddr)
	}
	g.learnConfig(hello.MasterAddr, hello.ConfigEpoch, p)
}

// acceptsHello judges one address in a hello, and puts the hello off if that needs a lookup.
func (g *group) acceptsHello(hello *Hello, addr Addr) bool {
	verdict := g.checkAddr(addr)
	if hosts := &g.c.hosts; verdict == unresolved && len(hosts.deferred) < maxDeferredHellos {
		hosts.deferred = append(hosts.deferred, hello)
	}
	return verdict == accepted
}

// meet records a peer that is new to this group, or has a new address.
func (g *group) meet(identity Peer) *peer {
	c := g.c
	p := g.peer(identity.ID)
	if c.isOwn(identity.Addr) || (p == nil && len(g.peers) >= maxPeers) {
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
		r.move(g, identity.Addr)
	}
	if p == nil {
		p = g.addPeer(identity)
		p.emit(Notice, "+sentinel")
		g.introduceSelf()
	}
	return p
}

func (r *remote) move(g *group, addr Addr) {
	c := r.c
	r.disconnect()
	r.addr, r.liveness = canonical(addr), newLiveness(c.now)
	c.Flush()
	p := g.peer(r.id)
	if p == nil {
		return
	}
	c.emit(g, Notice, "+sentinel-address-switch",
		g.describe()+" ip "+c.shown(addr).Host+" port "+strconv.Itoa(addr.Port)+" for "+r.id)
	if others := len(r.users) - 1; others > 0 {
		c.emit(g, Notice, "+sentinel-address-update",
			p.describe()+" "+strconv.Itoa(others)+" additional matching instances")
	}
}

// askAboutNewEpoch finds out whether a stock peer's new epoch is that of a forced failover.
func (p *peer) askAboutNewEpoch() {
	if p.kind != stockPeer {
		return
	}
	for _, user := range p.users {
		if user.group.settings.FastProbes {
			user.group.wantPolls(p.c.now)
			user.group.touch()
		}
	}
}
