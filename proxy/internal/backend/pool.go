package backend

import (
	"context"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/proof"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// retryPause is how long a master that failed or refused is left alone.
const retryPause = 5 * time.Millisecond

// Host is told what concerns all the clients of a Pool.
type Host interface {
	// LinkSettled is called when a shared link that was opening has become ready or has failed.
	LinkSettled()
	// LinkDrained is called when a congested or quiet link takes commands again.
	LinkDrained()
	// Revoked is called when the master no longer takes an identity's credentials.
	Revoked(*Identity)
	// InputGrew is called with the most by which a read may have grown a link's buffers.
	InputGrew(bytes int)
	// WakeAt asks for waiting clients to be looked at again by then.
	WakeAt(time.Time)
}

// Pool is one loop's links to one master and its replicas.
type Pool struct {
	loop     *Loop
	host     Host
	upstream *upstream.Upstream
	route    *upstream.Route

	links          map[*Link]struct{}
	idle, retiring int
	identities     identities
	// replicaLogin stands in for masterLogin while the master is away.
	masterLogin, replicaLogin loginLinks
	// retryAt is when the master is tried again after it failed or refused.
	retryAt time.Time
	refusal refusal
	hearing hearing

	// These make fences and beacons of each kind, under the nodes' names. ownWire is space to encode one.
	fenceCommands   [len(fenceCommands)][]string
	publishCommands [proof.AllKinds]string
	ownWire         []byte
}

// NewPool returns a pool without links.
func NewPool(loop *Loop, u *upstream.Upstream, route *upstream.Route, host Host) *Pool {
	p := &Pool{loop: loop, host: host, upstream: u, route: route, links: map[*Link]struct{}{}, identities: newIdentities()}
	p.Follow(route)
	return p
}

func (p *Pool) now() time.Time { return p.loop.Events.Now }

// Encode returns a command of the proxy's own, ready to send.
func (p *Pool) Encode(args ...string) []byte {
	return resp.AppendCommand(nil, p.route.Renames.Apply(args)...)
}

// InBackground does work that blocks, off the loop, and then runs then on the loop. The work must
// end soon after its context does.
func (p *Pool) InBackground(work func(context.Context), then func()) {
	ctx := p.route.Term.Context()
	p.loop.Budget.goroutines.Go(func() {
		work(ctx)
		p.loop.Events.Post(then)
	})
}

// Len returns the number of links.
func (p *Pool) Len() int { return len(p.links) }

// Links returns all the links.
func (p *Pool) Links() iter.Seq[*Link] { return maps.Keys(p.links) }

// Retiring returns how many links still wait for a former master's last replies.
func (p *Pool) Retiring() int { return p.retiring }

// Follow adopts a new route, and ends the links to nodes that it no longer has.
func (p *Pool) Follow(route *upstream.Route) {
	old := p.route
	p.route = route
	for kind := echoFence; kind <= sureFence; kind++ {
		p.fenceCommands[kind] = route.Renames.Apply(fenceCommands[kind])
	}
	for kind := proof.Sharded; kind <= proof.Plain; kind <<= 1 {
		p.publishCommands[kind] = route.Renames.Apply([]string{kind.Publish()})[0]
	}
	if route.Term != old.Term {
		p.retryAt, p.refusal = time.Time{}, refusal{}
		p.leave(old.Term)
	} else if !slices.Equal(route.Replicas, old.Replicas) {
		p.dropLostReplicas()
	}
	p.openProbeLinks()
}

// leave ends all links of a former term. After a switchover they may finish what they were doing.
// After a failover they are cut, because what a deposed master acknowledges is lost. Only a reply that a
// replica has begun to stream goes on.
func (p *Pool) leave(former *upstream.Term) {
	for l := range p.links {
		switch {
		case former.Lineage == p.route.Term.Lineage:
			l.retire()
		case l.ToReplica() && l.reader.streaming:
			l.recallBehindStream()
			l.retire()
		default:
			l.Close()
		}
	}
}

// dropLostReplicas leaves a link open for as long as it has slow reads, which may be the very reason
// why its replica has stopped answering.
func (p *Pool) dropLostReplicas() {
	for l := range p.links {
		if !l.ToReplica() || l.state == retiring || slices.Contains(p.route.Replicas, l.node) {
			continue
		}
		l.withdraw()
		if l.watchdog.recall(func(r Request) bool { return r.Grace() == 0 }) == 0 {
			l.Close()
		}
	}
}

// Tick enforces the time limits of links and identities.
func (p *Pool) Tick() {
	p.openProbeLinks()
	p.forgetUnusedIdentities()
	for l := range p.links {
		l.watchdog.tick()
	}
}

// Close closes all links.
func (p *Pool) Close() {
	for l := range p.links {
		l.Close()
	}
}

// MasterReachable reports whether links to the master may be opened and set up.
func (p *Pool) MasterReachable() bool { return p.route.Open(p.now()) && !p.BackingOff() }

// BackingOff reports whether the master has just failed or refused, and is being left alone.
func (p *Pool) BackingOff() bool { return !p.retryAt.IsZero() && p.now().Before(p.retryAt) }

// BackOff leaves the master alone for a moment.
func (p *Pool) BackOff() {
	p.retryAt = p.now().Add(retryPause)
	p.host.WakeAt(p.retryAt)
}

// WakeAfterBackOff has the host woken when the master may be tried again.
func (p *Pool) WakeAfterBackOff() {
	if p.BackingOff() {
		p.host.WakeAt(p.retryAt)
	}
}
