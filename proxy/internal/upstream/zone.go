package upstream

import (
	"net"
	"net/netip"
	"slices"
	"strings"
)

// isLocal reports whether a node is listed in our own zone, by address, host or network.
func (u *Upstream) isLocal(node *Node) bool {
	host, _, _ := net.SplitHostPort(node.Addr)
	return slices.ContainsFunc(u.Route().Settings.Zones[u.options.Zone], func(member string) bool {
		if network, err := netip.ParsePrefix(member); err == nil {
			return network.Contains(node.ip)
		}
		return strings.EqualFold(member, node.Addr) || strings.EqualFold(member, host) || member == node.ip.String()
	})
}
