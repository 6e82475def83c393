package core

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"time"
)

const (
	// Names are looked up again at each dial, but no more often than minLookupGap, and all that
	// are in use every hostRefreshPeriod.
	minLookupGap      = 250 * time.Millisecond
	hostRefreshPeriod = 10 * time.Second
	maxHosts          = 1 << 14
	maxDeferredHellos = 256
)

// hostTable keeps the last good address of each host name.
type hostTable struct {
	byName      map[string]*host
	refreshedAt instant
	// deferred holds hellos that wait for the first lookup of a name in them.
	deferred []*Hello
}

type host struct {
	ip string
	// formerIP is the address that the name has last left.
	formerIP string
	askedAt  instant
	asking   bool
	// checkedAt is when the last lookup that has ended was begun.
	checkedAt instant
	// tried is true once a lookup has ended, well or not.
	tried bool
	// savedIP is the state file's address. It stands in for failed lookups until one has succeeded.
	savedIP string
}

func isLiteral(name string) bool {
	_, err := netip.ParseAddr(name)
	return err == nil
}

// canonical spells an IP address or a name in one way, so that addresses compare as strings.
func canonical(addr Addr) Addr {
	if ip, err := netip.ParseAddr(addr.Host); err == nil {
		return Addr{ip.Unmap().String(), addr.Port}
	}
	return addr
}

// ipOf returns the last good address of a host, or nothing.
func (c *Core) ipOf(name string) string {
	if isLiteral(name) {
		return canonical(Addr{Host: name}).Host
	}
	if h := c.hosts.byName[strings.ToLower(name)]; h != nil {
		return h.ip
	}
	return ""
}

// same reports whether two addresses are known to be one. Two unresolved names are not.
func (c *Core) same(a, b Addr) bool {
	if a.Port != b.Port {
		return false
	}
	if strings.EqualFold(a.Host, b.Host) {
		return true
	}
	ip := c.ipOf(a.Host)
	return ip != "" && ip == c.ipOf(b.Host)
}

// shown returns an address as announce-hostnames wants it.
func (c *Core) shown(addr Addr) Addr {
	if c.globals.AnnounceHostnames || len(c.hosts.byName) == 0 {
		return addr
	}
	if ip := c.ipOf(addr.Host); ip != "" {
		addr.Host = ip
	}
	return addr
}

// lookUp asks for a name's address. It reports whether an earlier lookup has ended.
func (c *Core) lookUp(name string) (tried bool) {
	if isLiteral(name) {
		return true
	}
	name = strings.ToLower(name)
	h := c.hosts.byName[name]
	if h == nil {
		if len(c.hosts.byName) >= maxHosts {
			return false
		}
		h = &host{}
		c.hosts.byName[name] = h
		c.wakeShared()
	}
	if !h.asking && c.now-h.askedAt >= minLookupGap {
		h.asking, h.askedAt = true, c.now
		c.out.Lookups = append(c.out.Lookups, name)
	}
	return h.tried
}

// lookedUpSince reports whether a name has been looked up at t or later, and asks if it has not.
func (c *Core) lookedUpSince(name string, t instant) bool {
	if h := c.hosts.byName[strings.ToLower(name)]; h != nil && h.checkedAt >= t {
		return true
	}
	c.lookUp(name)
	return isLiteral(name)
}

// addrVerdict is the verdict on an address that a node or a peer has named.
type addrVerdict uint8

const (
	accepted addrVerdict = iota
	// unresolved means that the name's first lookup has not ended.
	unresolved
	rejected
)

func (g *group) checkAddr(addr Addr) addrVerdict {
	c := g.c
	switch {
	case addr.Port == 0 || (!c.globals.ResolveHostnames && !isLiteral(addr.Host)):
		return rejected
	case !c.lookUp(addr.Host):
		return unresolved
	case len(g.settings.AllowedNetworks) == 0:
		return accepted
	}
	ip, _ := netip.ParseAddr(c.ipOf(addr.Host))
	if slices.ContainsFunc(g.settings.AllowedNetworks, func(p netip.Prefix) bool { return p.Contains(ip) }) {
		return accepted
	}
	return rejected
}

// Resolved gives a lookup's results, the preferred one first. There are none after a failure.
func (c *Core) Resolved(name string, ips ...string) {
	name = strings.ToLower(name)
	h := c.hosts.byName[name]
	if h == nil {
		h = &host{askedAt: c.now}
		c.hosts.byName[name] = h
	}
	// A saved address may since have passed to any other master, however settled.
	stays := h.savedIP == "" && c.leadsToSettledMaster(name, ips)
	if len(ips) > 0 {
		h.savedIP = ""
	} else if h.savedIP != "" {
		ips = []string{h.savedIP}
	}
	first, moved := !h.tried, len(ips) > 0 && !slices.Contains(ips, h.ip) && !stays
	h.tried, h.asking, h.checkedAt = true, false, h.askedAt
	if moved {
		h.ip, h.formerIP = ips[0], h.ip
		c.redial(name)
		if c.savesIPs() {
			c.Flush()
		}
	}
	if first || moved {
		deferred := c.hosts.deferred
		c.hosts.deferred = nil
		for _, hello := range deferred {
			c.HearHello(hello)
		}
		for _, g := range c.groups {
			g.reconsiderNames()
		}
		c.touchAll()
	}
}

// savesIPs is true where a stock Sentinel saves IPs in place of names, and so starts without DNS. Names are
// announced where IPs do not last.
func (c *Core) savesIPs() bool { return c.globals.ResolveHostnames && !c.globals.AnnounceHostnames }

// ipsToSave returns the last good address of each name in a group's state.
func (c *Core) ipsToSave(state *MasterState) map[string]string {
	if !c.savesIPs() || len(c.hosts.byName) == 0 {
		return nil
	}
	addrs := append([]Addr{state.Addr}, state.Replicas...)
	for _, p := range state.Peers {
		addrs = append(addrs, p.Addr)
	}
	ips := map[string]string{}
	for _, addr := range addrs {
		name := strings.ToLower(addr.Host)
		if h := c.hosts.byName[name]; h != nil && cmp.Or(h.ip, h.savedIP) != "" {
			ips[name] = cmp.Or(h.ip, h.savedIP)
		}
	}
	return ips
}

func (c *Core) recallIPs(ips map[string]string) {
	for name, ip := range ips {
		if c.savesIPs() && c.hosts.byName[name] == nil && isLiteral(ip) {
			c.hosts.byName[name] = &host{savedIP: ip}
		}
	}
}

// leadsToSettledMaster reports whether the name's present address is that of a master which serves, and with
// which DNS is not just catching up. To follow the name would make a second master, and have the replicas copy that.
func (c *Core) leadsToSettledMaster(name string, listed []string) bool {
	return slices.ContainsFunc(c.groups, func(g *group) bool {
		master := g.master
		if g.joining() || !strings.EqualFold(master.addr.Host, name) || !master.reachable() {
			return false
		}
		// After a stall the master is checked again just as the lookups fall due.
		serves := g.checkSince == 0 || (g.seen && !g.restarted && !master.info.IsReplica && !g.peerServesAnother())
		left := master.addressesLeftByAliases()
		swapped := slices.ContainsFunc(left, func(ip string) bool { return slices.Contains(listed, ip) })
		return serves && !swapped && (master.info.Uptime > nameLag || (len(left) == 0 && g.masterIsEstablished()))
	})
}

// addressesLeftByAliases returns those from which other names have moved to this node. Such a move is the sign
// that a replica was promoted under a name that was out of date, and that the other name is its own.
func (n *node) addressesLeftByAliases() (left []string) {
	for _, alias := range n.aliases {
		if h := n.group.c.hosts.byName[strings.ToLower(alias.Host)]; h != nil && h.formerIP != "" {
			left = append(left, h.formerIP)
		}
	}
	return left
}

// masterIsEstablished reports whether a young master feeds its keys to a replica, with no sign that it has taken over
// the IP of the one that was elected.
func (g *group) masterIsEstablished() bool {
	master := g.master
	replaced := master.restartedAt > g.switchedAt || (g.switchedAt == 0 && g.savedHistory != "" && g.savedHistory != g.history)
	return !replaced && master.info.Keys > 0 && g.countNodes((*node).linked) > 0
}

// redial leaves the old address of a name that has moved.
func (c *Core) redial(name string) {
	for _, g := range c.groups {
		g.nameMoved(name)
	}
	for _, r := range c.remotes {
		if strings.EqualFold(r.addr.Host, name) {
			r.disconnect()
		}
	}
}

// reconsiderNames merges nodes that have turned out to share an address, and takes up the replicas
// that were put off until their names had been looked up.
func (g *group) reconsiderNames() {
	if g.joining() {
		return
	}
	g.mergeByAddress()
	g.discoverReplicas()
}

// refreshHosts looks up the names in use, and forgets the others.
func (c *Core) refreshHosts() {
	if len(c.hosts.byName) == 0 || !c.periodic(c.hosts.refreshedAt, hostRefreshPeriod) {
		return
	}
	c.hosts.refreshedAt = c.now
	for _, g := range c.groups {
		for _, n := range g.nodes {
			n.lookUpNames()
		}
	}
	for _, r := range c.remotes {
		c.lookUp(r.addr.Host)
	}
	for name, h := range c.hosts.byName {
		if !h.asking && c.now-h.askedAt > 6*hostRefreshPeriod {
			delete(c.hosts.byName, name)
		}
	}
}

func (c *Core) isLoopback(name string) bool {
	ip, err := netip.ParseAddr(c.ipOf(name))
	return err == nil && ip.IsLoopback()
}
