// Package upstream is the data path's view of one master and its replicas. It follows the Sentinel,
// checks each node before it gets traffic, keeps the read pool informed, and publishes the result
// as a Route. It owns the proxy's own connections to the nodes: everything that blocks happens here,
// off the event loops. It calls readpool, proof, command and the Sentinel's feed, and knows no client.
package upstream

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/proof"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// Options are what an Upstream is made of.
type Options struct {
	Settings config.Master
	Zone     string
	Feed     topology.Feed
	TLS      *tlsconf.Client
	Log      *slog.Logger
	// Loops is the number of event loops that report to Settled.
	Loops int
	// Notify is called, and must not block, when the route has changed or replicas have caught up.
	Notify func()
}

// Upstream is safe for concurrent use.
type Upstream struct {
	// Carried is what applications have set up on the master, for its successors.
	Carried Carried

	options      Options
	route        atomic.Pointer[Route]
	reconfigured chan struct{}
	// last is nil until StopFollowing.
	last atomic.Pointer[topology.Snapshot]
	// staleCommands asks for the command table to be read again.
	staleCommands atomic.Bool
	refusals      refusals
	logins        logins
	// consultations has a place for each command that may be out to the replicas at once.
	consultations chan struct{}

	// These serve replay. trails counts those that were begun.
	channel   string
	trails    atomic.Uint64
	listeners listeners
	inquirer  inquirer

	mu      sync.Mutex
	settled []uint64
}

// New returns an upstream that has no master until it runs.
func New(options Options) *Upstream {
	u := &Upstream{
		options: options, reconfigured: make(chan struct{}, 1), consultations: make(chan struct{}, maxConsultations),
		settled: make([]uint64, options.Loops), channel: newChannel(),
	}
	u.listeners = listeners{upstream: u, byAddr: map[string]*listener{}, hearing: map[*listener]proof.Kinds{}}
	u.inquirer = inquirer{upstream: u, asked: make(chan struct{}, 1), open: map[*Trail]struct{}{}}
	route := &Route{Settings: &options.Settings, DownAfter: options.Settings.DownAfter}
	// A client may send a renamed MULTI before Run has seen its first snapshot.
	route.setCommands(command.Builtin(), options.Feed.Latest().RenamedCommands)
	u.route.Store(route)
	return u
}

// Route returns the newest route.
func (u *Upstream) Route() *Route { return u.route.Load() }

// StopFollowing keeps to the nodes as they are now, for when the Sentinel is about to forget them.
func (u *Upstream) StopFollowing() { u.last.Store(u.options.Feed.Latest()) }

func (u *Upstream) snapshot() *topology.Snapshot {
	latest := u.options.Feed.Latest()
	return cmp.Or(u.last.Load(), latest)
}

// Expects reports whether the Sentinel has named that process as the master, and has not found it down.
func (u *Upstream) Expects(runID string) bool {
	snapshot := u.snapshot()
	return snapshot.Master.RunID == runID && snapshot.State != topology.MasterDown
}

// Suspect tells the Sentinel that a node is worth a look.
func (u *Upstream) Suspect(node *Node) { u.options.Feed.Suspect(node.Addr) }

// RefreshCommands is for when the server has accepted a command that the table lacks.
func (u *Upstream) RefreshCommands() { u.staleCommands.Store(true) }

// Settled records that one loop has done its part of a hold, and reports once all have.
func (u *Upstream) Settled(loop int, seq uint64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	before := slices.Min(u.settled)
	u.settled[loop] = seq
	if after := slices.Min(u.settled); after > before {
		u.options.Feed.Settled(after)
	}
}

// Configure changes the settings of a running upstream.
func (u *Upstream) Configure(settings config.Master) {
	u.update(func(r *Route) {
		if r.Term != nil && r.Settings.Reads != settings.Reads {
			// Writes were not marked under the other modes.
			var everything readpool.Keys
			everything.AddAll()
			r.Term.NoteWrite(&everything)
		}
		r.Settings = &settings
	})
	wait.Wake(u.reconfigured)
}

func (u *Upstream) update(change func(*Route)) {
	u.mu.Lock()
	route := *u.route.Load()
	change(&route)
	u.route.Store(&route)
	u.mu.Unlock()
	u.options.Notify()
}

// updateTerm drops the change if the term has ended meanwhile.
func (u *Upstream) updateTerm(term *Term, change func(*Route)) {
	u.update(func(r *Route) {
		if r.Term == term {
			change(r)
		}
	})
}

// Run follows the Sentinel until ctx ends.
func (u *Upstream) Run(ctx context.Context) {
	f := follower{upstream: u, verified: make(chan *Term)}
	defer f.goroutines.Wait()
	f.goroutines.Go(func() { u.inquirer.run(ctx) })
	var verified *Term
	for {
		f.follow(ctx, u.snapshot(), verified)
		verified = nil
		select {
		case <-ctx.Done():
			return
		case <-u.options.Feed.Changed():
		case <-u.reconfigured:
		case verified = <-f.verified:
		}
	}
}
