package commands

import (
	"errors"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/wire"
)

func (d *Driver) publish(call *port.Call) error {
	if call.Args[1] != topology.HelloChannel {
		return port.Errorf("Only HELLO messages are accepted by Sentinel instances.")
	}
	// The reply waits until the core has taken the hello, so that one client cannot fill the core's
	// queue. If the save that follows fails, the sender is not told: it could do nothing about it.
	err := d.Do(call.Context, func(c *core.Core) { c.HearHello(core.ParseHello(call.Args[2])) })
	if err != nil && !errors.Is(err, ErrSaveFailed) {
		return err
	}
	call.Int(1)
	return nil
}

// vote answers a peer's pipelined requests after one save, so that many masters that fail together
// do not cost one disk flush each. A vote that could not be saved is not given.
func (d *Driver) vote(calls []*port.Call) []error {
	ballots, errs := make([]core.Ballot, len(calls)), make([]error, len(calls))
	err := d.Do(calls[0].Context, func(c *core.Core) {
		for i, call := range calls {
			addr, validPort := parseAddr(call.Args[2], call.Args[3])
			epoch, validEpoch := port.ParseInt(call.Args[4])
			if !validPort || !validEpoch || epoch < 0 {
				errs[i] = port.ErrNotInteger
				continue
			}
			ballots[i] = c.Vote(addr, uint64(epoch), call.Args[5])
		}
	})
	if err != nil && !errors.Is(err, ErrSaveFailed) {
		return slices.Repeat([]error{err}, len(calls))
	}
	for i, ballot := range ballots {
		if err != nil {
			ballot.Leader, ballot.Epoch = core.NoLeader, 0
		}
		calls[i].Array(3)
		calls[i].Int(int64(oneIf(ballot.Down)))
		calls[i].Bulk(ballot.Leader)
		calls[i].Int(int64(ballot.Epoch))
	}
	return errs
}

func (d *Driver) exchange(calls []*port.Call) []error {
	errs := make([]error, len(calls))
	err := d.Do(calls[0].Context, func(c *core.Core) {
		for i, call := range calls {
			var answer []string
			answer, errs[i] = wire.Exchange(c, call.Args[2:])
			call.Strings(answer...)
		}
	})
	if err != nil {
		return slices.Repeat([]error{err}, len(calls))
	}
	return errs
}

// parseAddr leaves the port's range to the core.
func parseAddr(host, portText string) (core.Addr, bool) {
	number, ok := port.ParseInt(portText)
	return core.Addr{Host: host, Port: clampInt(number)}, ok
}
