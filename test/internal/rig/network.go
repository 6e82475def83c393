package rig

import (
	"bytes"
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

const (
	chunkSize = 16 << 10
	// ownerPatience allows for a process that connects before the group has noted its start.
	ownerPatience = 200 * time.Millisecond
)

// Network carries all traffic between the members of a deployment. Each member announces the
// address of a relay in place of its own, and the relay asks the kernel which process is calling.
// So any two members can be parted, with no privilege.
type Network struct {
	group   *localredis.Group
	closed  context.Context
	close   context.CancelFunc
	workers sync.WaitGroup

	mu          sync.Mutex
	impairments []*impairment
	// changed is closed and replaced whenever impairments changes.
	changed  chan struct{}
	flows    map[*flow]struct{}
	tripwire *tripwire
	// unplaced is why the last connection could not be traced to a member.
	unplaced error
}

// Damage is what happens to traffic between two sides.
type Damage struct {
	// Delay slows it.
	Delay time.Duration
	// Stall holds it back, as lost packets do. Open connections deliver it all afterwards.
	Stall bool
	// Reset closes the connections, and each new one.
	Reset bool
	// RepliesOnly spares what the caller of each connection sends.
	RepliesOnly bool
}

type impairment struct {
	Damage
	one, other []*Member
}

func (i *impairment) affects(f *flow) bool {
	has := func(side []*Member, p *localredis.Process) bool {
		return slices.ContainsFunc(side, func(m *Member) bool { return m.Process == p })
	}
	return has(i.one, f.from) && has(i.other, f.to) || has(i.one, f.to) && has(i.other, f.from)
}

// flow is one connection.
type flow struct {
	from, to *localredis.Process
	end      context.CancelFunc
}

type direction uint8

const (
	requests direction = iota
	replies
)

type tripwire struct {
	text   []byte
	action func(sender *localredis.Process)
}

func newNetwork(group *localredis.Group) *Network {
	n := &Network{group: group, changed: make(chan struct{}), flows: map[*flow]struct{}{}}
	n.closed, n.close = context.WithCancel(context.Background())
	return n
}

func (n *Network) shutDown() {
	n.close()
	n.workers.Wait()
}

// Impair damages the traffic between two sides, both ways, until heal is called.
func (n *Network) Impair(damage Damage, one, other []*Member) (heal func()) {
	added := &impairment{Damage: damage, one: one, other: other}
	n.change(func() {
		n.impairments = append(n.impairments, added)
		for f := range n.flows {
			if damage.Reset && added.affects(f) {
				f.end()
			}
		}
	})
	return func() {
		n.change(func() {
			n.impairments = slices.DeleteFunc(n.impairments, func(i *impairment) bool { return i == added })
		})
	}
}

func (n *Network) change(apply func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	apply()
	close(n.changed)
	n.changed = make(chan struct{})
}

func (n *Network) damageTo(f *flow, way direction) (total Damage, changed <-chan struct{}) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, i := range n.impairments {
		if i.affects(f) && (way == replies || !i.RepliesOnly) {
			total = Damage{Delay: total.Delay + i.Delay, Stall: total.Stall || i.Stall, Reset: total.Reset || i.Reset}
		}
	}
	return total, n.changed
}

// intercept runs action once, when a member next sends a request that contains text, and before
// the request travels on. disarm reports whether that has not happened, and now never will.
func (n *Network) intercept(text string, action func(sender *localredis.Process)) (disarm func() bool) {
	wire := &tripwire{text: []byte(text), action: action}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.tripwire = wire
	return func() bool {
		n.mu.Lock()
		defer n.mu.Unlock()
		armed := n.tripwire == wire
		if armed {
			n.tripwire = nil
		}
		return armed
	}
}

func (n *Network) inspect(f *flow, request []byte) {
	n.mu.Lock()
	wire := n.tripwire
	if wire == nil || !bytes.Contains(request, wire.text) {
		n.mu.Unlock()
		return
	}
	n.tripwire = nil
	n.mu.Unlock()
	wire.action(f.from)
}

// open starts a member's relay, and returns the function that makes its port refuse connections.
func (n *Network) open(m *Member) (shut func(), err error) {
	var listener net.Listener
	ctx, cancel := context.WithTimeout(n.closed, time.Minute)
	defer cancel()
	// A child between fork and exec may hold the former listener for a moment.
	err = localredis.Poll(ctx, func() (err error) {
		listener, err = new(net.ListenConfig).Listen(ctx, "tcp", m.Public)
		return err
	})
	if err != nil {
		return nil, err
	}
	shut = func() { _ = listener.Close() }
	context.AfterFunc(n.closed, shut)
	n.workers.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			n.workers.Go(func() { n.serve(conn, m) })
		}
	})
	return shut, nil
}

func (n *Network) serve(caller net.Conn, m *Member) {
	defer caller.Close()
	from, err := n.ownerOf(caller)
	ctx, end := context.WithCancel(n.closed)
	defer end()
	f := &flow{from: from, to: m.Process, end: end}
	n.mu.Lock()
	if err != nil {
		n.unplaced = err
		n.mu.Unlock()
		return
	}
	n.flows[f] = struct{}{}
	n.mu.Unlock()
	defer func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.flows, f)
	}()

	// Across a partition no connection would have been made, so nothing of this one may arrive.
	if damage, _ := n.damageTo(f, requests); damage.Stall || damage.Reset {
		n.await(ctx, f, requests)
		return
	}
	callee, err := new(net.Dialer).DialContext(ctx, "tcp", m.private)
	if err != nil {
		return
	}
	defer callee.Close()
	n.workers.Go(func() { n.carry(ctx, f, requests, caller, callee) })
	n.workers.Go(func() { n.carry(ctx, f, replies, callee, caller) })
	<-ctx.Done()
}

func (n *Network) ownerOf(conn net.Conn) (owner *localredis.Process, err error) {
	name, err := socketName(conn)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(n.closed, ownerPatience)
	defer cancel()
	err = localredis.Poll(ctx, func() error {
		for _, owner = range n.group.Processes() {
			if owner.Running() && holdsSocket(owner.PID(), name) {
				return nil
			}
		}
		return errors.New("no member holds the connection")
	})
	return owner, err
}

func (n *Network) carry(ctx context.Context, f *flow, way direction, from, to net.Conn) {
	defer f.end()
	buffer := make([]byte, chunkSize)
	for {
		size, readErr := from.Read(buffer)
		if way == requests {
			n.inspect(f, buffer[:size])
		}
		if !n.await(ctx, f, way) {
			return
		}
		if _, err := to.Write(buffer[:size]); err != nil || readErr != nil {
			return
		}
	}
}

// await waits out stalls and delays, and reports whether the flow has lasted.
func (n *Network) await(ctx context.Context, f *flow, way direction) bool {
	for ctx.Err() == nil {
		damage, changed := n.damageTo(f, way)
		if damage.Reset {
			return false
		}
		if !damage.Stall {
			time.Sleep(damage.Delay)
			return ctx.Err() == nil
		}
		select {
		case <-ctx.Done():
		case <-changed:
		}
	}
	return false
}
