package discovery

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// Master is one that the proxy serves.
type Master struct {
	Name string
	// Listen and ReplicaListen are its addresses as bound. Announce is empty unless it was configured.
	Listen, ReplicaListen []string
	Announce              string
	// OtherVoters and Quorum are those of the real Sentinel. Some libraries demand a number of voters.
	OtherVoters, Quorum int
}

// place is where a client is sent.
type place struct{ host, port string }

func (p place) String() string { return net.JoinHostPort(p.host, p.port) }

// reachable returns the bound address that suits a client who came to host. Unix sockets suit none.
func reachable(bound []string, host string) (best place, found bool) {
	for _, text := range bound {
		addr, err := netip.ParseAddrPort(text)
		if err != nil {
			continue
		}
		at := place{addr.Addr().String(), strconv.Itoa(int(addr.Port()))}
		if addr.Addr().IsUnspecified() || at.host == host {
			return place{host, at.port}, true
		}
		best, found = cmp.Or(best, at), true
	}
	return best, found
}

// offer is a master as one client sees it.
type offer struct {
	Master
	master, replica place
}

func (c *conversation) offers() (all []offer) {
	for _, m := range c.masters() {
		at, found := reachable(m.Listen, c.host)
		if m.Announce != "" {
			at.host, at.port, _ = net.SplitHostPort(m.Announce)
		} else if !found {
			continue
		}
		replica, found := reachable(m.ReplicaListen, c.host)
		if !found {
			replica = at
		} else if m.Announce != "" {
			replica.host = at.host
		}
		all = append(all, offer{m, at, replica})
	}
	return all
}

func (c *conversation) sentinel(args []string) []byte {
	if len(args) == 0 {
		return refuse("wrong number of arguments for 'sentinel' command")
	}
	offers, question := c.offers(), strings.ToLower(args[0])
	switch question {
	case "masters", "primaries":
		list := resp.AppendHeader(nil, resp.Array, len(offers))
		for _, o := range offers {
			list = append(list, c.describeMaster(o)...)
		}
		return list
	case "get-master-addr-by-name", "get-primary-addr-by-name", "master", "primary", "replicas", "slaves", "sentinels":
		if len(args) != 2 {
			return refuse("wrong number of arguments for 'sentinel|%s' command", question)
		}
		return c.about(question, offers, args[1])
	default:
		return refuse("this is sentinel-proxy's discovery port, which is read-only; send '%.64s' to the Sentinel port", args[0])
	}
}

func (c *conversation) about(question string, offers []offer, name string) []byte {
	i := slices.IndexFunc(offers, func(o offer) bool { return o.Name == name })
	asksAddress := strings.HasPrefix(question, "get-")
	switch {
	case i < 0 && asksAddress:
		return c.protocol.AppendNullArray(nil)
	case i < 0:
		return refuse("No such master with that name")
	case asksAddress:
		return resp.AppendCommand(nil, offers[i].master.host, offers[i].master.port)
	case question == "master" || question == "primary":
		return c.describeMaster(offers[i])
	case question == "sentinels":
		// A library would add them to its list, and then be told of the real master.
		return resp.AppendHeader(nil, resp.Array, 0)
	default:
		return append(resp.AppendHeader(nil, resp.Array, 1), c.describeReplica(offers[i])...)
	}
}

// describeMaster never calls it down: the proxy holds commands while the real one is.
func (c *conversation) describeMaster(o offer) []byte {
	return c.fields("name", o.Name, "ip", o.master.host, "port", o.master.port, "runid", "", "flags", "master", "role-reported", "master",
		"config-epoch", "0", "num-slaves", "1", "num-other-sentinels", strconv.Itoa(o.OtherVoters), "quorum", strconv.Itoa(o.Quorum))
}

func (c *conversation) describeReplica(o offer) []byte {
	return c.fields("name", o.replica.String(), "ip", o.replica.host, "port", o.replica.port, "runid", "", "flags", "slave",
		"role-reported", "slave", "master-link-status", "ok", "master-host", o.master.host, "master-port", o.master.port,
		"slave-priority", "100", "slave-repl-offset", "0", "replica-announced", "1")
}

func (c *conversation) fields(namesAndValues ...string) []byte {
	reply := c.protocol.AppendMap(nil, len(namesAndValues)/2)
	for _, text := range namesAndValues {
		reply = resp.AppendBulk(reply, text)
	}
	return reply
}

func (c *conversation) role() []byte {
	var names []string
	for _, o := range c.offers() {
		names = append(names, o.Name)
	}
	return resp.AppendCommand(resp.AppendBulk(resp.AppendHeader(nil, resp.Array, 2), "sentinel"), names...)
}

func (c *conversation) info() []byte {
	offers := c.offers()
	var text strings.Builder
	fmt.Fprintf(&text, "# Server\r\nredis_version:%s\r\nredis_mode:sentinel\r\n\r\n# Sentinel\r\nsentinel_masters:%d\r\n",
		topology.SentinelVersion, len(offers))
	for i, o := range offers {
		fmt.Fprintf(&text, "master%d:name=%s,status=ok,address=%s,slaves=1,sentinels=%d\r\n", i, o.Name, o.master, o.OtherVoters+1)
	}
	return c.protocol.AppendVerbatim(nil, text.String())
}
