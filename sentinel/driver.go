package sentinel

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/links"
)

const (
	// queueLength bounds the inputs that wait for the driver, and those of one turn.
	queueLength   = 1024
	lookupTimeout = 5 * time.Second
	// stopTimeout bounds the time to finish a failover at shutdown. A switchover needs less.
	stopTimeout = 3 * time.Second
	// simulatedCrash is the exit status of SENTINEL SIMULATE-FAILURE.
	simulatedCrash = 99
)

var (
	errSaveFailed = errors.New("the state could not be saved")
	errStopped    = errors.New("the Sentinel has stopped")
)

// call is a function to run on the core, in the driver's turn.
type call struct {
	run  func(*core.Core)
	done chan error
	// changed is true if run changed what is saved.
	changed bool
}

// do runs a function on the core, and returns once what it changed is on the disk. If that fails
// it returns errSaveFailed, and the change stays in force.
func (s *Sentinel) do(ctx context.Context, run func(*core.Core)) error {
	done := make(chan error, 1)
	select {
	case s.calls <- call{run: run, done: done}:
	case <-ctx.Done():
		return ctx.Err()
	case <-s.stopped:
		return errStopped
	}
	select {
	case err := <-done:
		return err
	case <-s.stopped:
		return errStopped
	}
}

// driver gives the core its sockets, its disk and its clock.
type driver struct {
	*Sentinel
	links   *links.Set
	news    chan links.News
	lookups sync.WaitGroup
	// finished is true once the core, asked to stop, has no work left.
	finished bool

	// The inputs of the coming turn.
	gatheredNews  []links.News
	gatheredCalls []call
}

func (s *Sentinel) drive(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	d := &driver{Sentinel: s, news: make(chan links.News, queueLength)}
	d.links = links.NewSet(ctx, d.news, s.tls, s.file.Server.BindSourceAddr)
	defer d.lookups.Wait()
	defer d.links.Close()
	defer cancel()
	defer close(s.stopped)
	timer := time.NewTimer(0)
	defer timer.Stop()
	var (
		timerAt   time.Time
		stopAsked = s.stopAsked
		outOfTime <-chan time.Time
	)
	for !d.finished {
		select {
		case news := <-d.news:
			d.gatheredNews = append(d.gatheredNews, news)
		case c := <-s.calls:
			d.gatheredCalls = append(d.gatheredCalls, c)
		case <-timer.C:
			timerAt = time.Time{}
		case <-s.poked:
		case <-stopAsked:
			stopAsked, outOfTime = nil, time.After(stopTimeout)
			d.gatheredCalls = append(d.gatheredCalls, call{run: (*core.Core).Stop})
		case <-outOfTime:
			s.log.Warn("stopping with a failover unfinished")
			return
		}
		d.gather()
		// The timer is moved only to an earlier time. One that fires too early costs an empty turn, which
		// is cheaper than a reset after every turn.
		if wake := d.turn(ctx); timerAt.IsZero() || wake.Before(timerAt) {
			timerAt = wake
			timer.Reset(time.Until(wake))
		}
	}
}

// gather takes all that is waiting, so that many changes share one save.
func (d *driver) gather() {
	for range len(d.news) {
		d.gatheredNews = append(d.gatheredNews, <-d.news)
	}
	for range len(d.calls) {
		d.gatheredCalls = append(d.gatheredCalls, <-d.calls)
	}
}

// turn is the cycle that package core describes. It returns when the next one is due.
func (d *driver) turn(ctx context.Context) time.Time {
	d.mu.Lock()
	defer d.mu.Unlock()
	c := d.core
	c.Advance(time.Now())
	for i := range d.gatheredNews {
		d.links.Tell(c, &d.gatheredNews[i])
	}
	for i := range d.gatheredCalls {
		before := c.Changes()
		d.gatheredCalls[i].run(c)
		d.gatheredCalls[i].changed = c.Changes() != before
	}
	d.feeds.tell(c)
	c.Step()
	var result error
	for c.Unsaved() {
		if d.save() != nil {
			result = errSaveFailed
		}
		c.Advance(time.Now())
		c.Step()
	}
	d.carryOut(ctx, c.Drain())
	for _, call := range d.gatheredCalls {
		if call.changed && call.done != nil {
			call.done <- result
		} else if call.done != nil {
			call.done <- nil
		}
	}
	clear(d.gatheredNews)
	clear(d.gatheredCalls)
	d.gatheredNews, d.gatheredCalls = d.gatheredNews[:0], d.gatheredCalls[:0]
	d.finished = c.Stopped()
	return c.NextWake()
}

func (d *driver) carryOut(ctx context.Context, out *core.Output) {
	if !out.Crash {
		for _, action := range out.Actions {
			if dial := action.Dial; dial != nil && dial.Peer && dial.Password == "" {
				dial.User, dial.Password = "", d.port.peerPassword()
			}
		}
		d.feeds.publish(out.Snapshots)
		d.links.Perform(out.Actions)
	}
	for _, event := range out.Events {
		d.emit(event)
	}
	if out.Crash {
		d.log.Warn("Sentinel CRASH because of SENTINEL simulate-failure")
		// The log may be written in the background.
		time.Sleep(100 * time.Millisecond)
		os.Exit(simulatedCrash)
	}
	for _, script := range out.Scripts {
		d.port.runScript(script.Path, script.Args...)
	}
	for _, host := range out.Lookups {
		d.lookups.Go(func() { d.lookUpForCore(ctx, host) })
	}
}

func (d *driver) lookUpForCore(ctx context.Context, host string) {
	ips, err := d.lookUpAll(ctx, host)
	if err != nil && ctx.Err() == nil {
		d.log.Warn("cannot resolve a host name", "host", host, "error", err)
	}
	var found []string
	for _, ip := range ips {
		// The core keeps any address that is still listed. One of IPv6 may only have stood in for a lost answer.
		if ip.Is4() == ips[0].Is4() {
			found = append(found, ip.String())
		}
	}
	select {
	case d.calls <- call{run: func(c *core.Core) { c.Resolved(host, found...) }}:
	case <-ctx.Done():
	}
}

// lookup returns a host's lowest address.
func (s *Sentinel) lookup(ctx context.Context, host string) (netip.Addr, error) {
	ips, err := s.lookUpAll(ctx, host)
	if err != nil {
		return netip.Addr{}, err
	}
	return ips[0], nil
}

// lookUpAll sorts a host's addresses, so that the answer does not depend on the order of the
// records. That prefers IPv4.
func (s *Sentinel) lookUpAll(ctx context.Context, host string) ([]netip.Addr, error) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	ips, err := s.resolve(ctx, host)
	if err != nil {
		return nil, err
	}
	if len(ips) == 0 {
		return nil, errors.New("no address")
	}
	for i := range ips {
		ips[i] = ips[i].Unmap()
	}
	slices.SortFunc(ips, netip.Addr.Compare)
	return ips, nil
}

func resolveHost(ctx context.Context, host string) ([]netip.Addr, error) {
	return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
}
