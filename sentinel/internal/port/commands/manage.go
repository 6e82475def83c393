package commands

import (
	"context"
	"errors"
	"math"
	"net/netip"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/glob"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port"
)

const (
	// maxPatternLength bounds the time that matching takes from the core.
	maxPatternLength = 1024

	errBadHost       port.Error = "ERR Invalid IP address or hostname specified"
	errInProgress    port.Error = "INPROG Failover already in progress"
	errNoGoodReplica port.Error = "NOGOODSLAVE No suitable replica to promote"
	errLongPattern   port.Error = "ERR the pattern is too long"
)

func clampInt(n int64) int { return int(min(max(n, math.MinInt32), math.MaxInt32)) }

func (d *Driver) monitor(call *port.Call) error {
	quorum, validQuorum := port.ParseInt(call.Args[5])
	addr, validPort := parseAddr(call.Args[3], call.Args[4])
	switch {
	case !validQuorum:
		return port.Errorf("Invalid quorum")
	case !validPort:
		return port.Errorf("Invalid port")
	case quorum <= 0:
		return port.Errorf("Quorum must be 1 or greater.")
	}
	ip, err := d.resolveName(call.Context, addr.Host)
	if err != nil {
		return err
	}
	return d.onCore(func(c *core.Core, call *port.Call) error {
		if ip.IsValid() {
			c.Resolved(addr.Host, ip.String())
		}
		switch err := c.Monitor(call.Args[2], addr, clampInt(quorum)); {
		case errors.Is(err, core.ErrDuplicateMaster):
			return port.Errorf("Duplicate master name.")
		case errors.Is(err, core.ErrBadAddress):
			return errBadHost
		case errors.Is(err, core.ErrBadPort):
			return port.Errorf("Invalid port number.")
		case err != nil:
			return err
		}
		return call.OK()
	})(call)
}

// resolveName looks a host up away from the core. It returns the zero value for an IP address.
func (d *Driver) resolveName(ctx context.Context, host string) (netip.Addr, error) {
	if _, err := netip.ParseAddr(host); err == nil {
		return netip.Addr{}, nil
	}
	var allowed bool
	if err := d.Do(ctx, func(c *core.Core) { allowed = c.Globals().ResolveHostnames }); err != nil {
		return netip.Addr{}, err
	}
	if !allowed {
		return netip.Addr{}, errBadHost
	}
	ip, err := d.Lookup(ctx, host)
	if err != nil {
		return netip.Addr{}, errBadHost
	}
	return ip, nil
}

func remove(c *core.Core, call *port.Call) error {
	if err := c.Remove(call.Args[2]); err != nil {
		return err
	}
	return call.OK()
}

func reset(c *core.Core, call *port.Call) error {
	if len(call.Args[2]) > maxPatternLength {
		return errLongPattern
	}
	var count int64
	for _, m := range c.Masters() {
		if glob.Match(call.Args[2], m.Name) && c.Reset(m.Name) == nil {
			count++
		}
	}
	call.Int(count)
	return nil
}

func flush(c *core.Core, call *port.Call) error {
	c.Flush()
	return call.OK()
}

func failover(c *core.Core, call *port.Call) error {
	var target core.Addr
	for options := call.Args[3:]; len(options) > 0; {
		switch option := strings.ToLower(options[0]); {
		case option == "coordinated":
			// Valkey's word for what every failover by command does here.
			options = options[1:]
		case option == "to" && len(options) >= 3:
			var ok bool
			target, ok = parseAddr(options[1], options[2])
			if !ok || target.Port <= 0 {
				return port.Errorf("Invalid port")
			}
			options = options[3:]
		default:
			return call.ArityError()
		}
	}
	switch err := c.Failover(call.Args[2], target); {
	case errors.Is(err, core.ErrInProgress):
		return errInProgress
	case errors.Is(err, core.ErrNoGoodReplica) && target == core.Addr{}:
		return errNoGoodReplica
	case errors.Is(err, core.ErrNoGoodReplica):
		return port.Error("NOGOODSLAVE " + err.Error())
	case err != nil:
		return err
	}
	return call.OK()
}

func forget(c *core.Core, call *port.Call) error {
	name, kind, which := call.Args[2], strings.ToLower(call.Args[3]), call.Args[4:]
	var addr core.Addr
	var isAddr bool
	if len(which) == 2 {
		addr, isAddr = parseAddr(which[0], which[1])
	}
	var err error
	switch {
	case kind == "replica" && isAddr:
		err = c.ForgetReplica(name, addr)
	case kind == "sentinel" && isAddr:
		err = c.ForgetPeer(name, peerAt(c, name, addr))
	case kind == "sentinel" && len(which) == 1:
		err = c.ForgetPeer(name, which[0])
	default:
		err = port.ErrSyntax
	}
	if err != nil {
		return err
	}
	return call.OK()
}

// peerAt returns the ID of the peer that SENTINEL SENTINELS shows at addr, or an empty one.
func peerAt(c *core.Core, master string, addr core.Addr) string {
	views, _ := c.Peers(master)
	for _, peer := range views {
		if peer.Addr.Port == addr.Port && strings.EqualFold(peer.Addr.Host, addr.Host) {
			return peer.Name
		}
	}
	return ""
}

func simulateFailure(c *core.Core, call *port.Call) error {
	const afterElection, afterPromotion = "crash-after-election", "crash-after-promotion"
	c.SetCrashPoints(0)
	for _, arg := range call.Args[2:] {
		switch strings.ToLower(arg) {
		case afterElection:
			c.SetCrashPoints(c.CrashPoints() | core.CrashAfterElection)
		case afterPromotion:
			c.SetCrashPoints(c.CrashPoints() | core.CrashAfterPromotion)
		case "help":
			call.Strings(afterElection, afterPromotion)
			return nil
		default:
			return port.Errorf("Unknown failure simulation specified")
		}
	}
	return call.OK()
}
