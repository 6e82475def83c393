package core

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

// The errors of an operator's calls.
var (
	ErrNoSuchMaster    = errors.New("no such master")
	ErrDuplicateMaster = errors.New("duplicate master name")
	ErrBadAddress      = errors.New("invalid IP address or host name")
	ErrBadPort         = errors.New("invalid port number")
	ErrInProgress      = errors.New("a failover is already in progress")
	ErrNoGoodReplica   = errors.New("no suitable replica to promote")
	ErrObserver        = errors.New("an observer leads no failover: ask a voter")
	ErrStopping        = errors.New("this voter is shutting down: ask another")
	ErrNoSuchInstance  = errors.New("no such peer or replica")
	ErrStillAlive      = errors.New("it still answers, and would be found again: stop it first")
)

// ID returns the identity of this process.
func (c *Core) ID() string { return c.id }

// Epoch returns the current epoch.
func (c *Core) Epoch() uint64 { return c.epoch }

// IsVoter is false for an observer.
func (c *Core) IsVoter() bool { return c.cfg.Voter }

// Tilt reports whether the process is in TILT mode, and for how long it has been.
func (c *Core) Tilt() (since time.Duration, on bool) {
	return c.age(c.tiltSince), c.tilted()
}

// Globals returns the settings that all groups share.
func (c *Core) Globals() Globals { return c.globals }

// SetGlobals changes them, and logs in to the peers again if it must.
func (c *Core) SetGlobals(globals Globals) {
	if globals.SentinelUser != c.globals.SentinelUser || globals.SentinelPass != c.globals.SentinelPass {
		for _, r := range c.remotes {
			r.disconnect()
		}
	}
	c.globals = globals
	c.Flush()
	c.touchAll()
}

// SetExpectedVoters changes Config.ExpectedVoters.
func (c *Core) SetExpectedVoters(voters int) {
	c.cfg.ExpectedVoters = voters
	c.touchAll()
}

// Timers returns the periods in force.
func (c *Core) Timers() Timers { return c.timers }

// SetTimers changes the periods, which must all be positive. They are not saved.
func (c *Core) SetTimers(timers Timers) {
	c.timers = timers
	c.touchAll()
}

// CrashPoints returns where the process will crash on purpose.
func (c *Core) CrashPoints() CrashPoints { return c.crashPoints }

// SetCrashPoints changes them.
func (c *Core) SetCrashPoints(points CrashPoints) { c.crashPoints = points }

// monitored returns a group that has an address.
func (c *Core) monitored(name string) *group {
	if g := c.byName[name]; g != nil && !g.joining() {
		return g
	}
	return nil
}

// Monitor adds a group with the default settings. A host name must have been given to Resolved.
func (c *Core) Monitor(name string, addr Addr, quorum int) error {
	switch {
	case !isLiteral(addr.Host) && (!c.globals.ResolveHostnames || c.ipOf(addr.Host) == ""):
		return ErrBadAddress
	case addr.Port <= 0 || addr.Port > 65535:
		return ErrBadPort
	case c.byName[name] != nil:
		return ErrDuplicateMaster
	}
	options := sentinelconf.Options{
		Quorum: quorum, DownAfter: c.timers.DefaultDownAfter, FailoverTimeout: c.timers.DefaultFailoverTimeout,
		ParallelSyncs: sentinelconf.DefaultParallelSyncs,
	}
	// Tools move a group with REMOVE and MONITOR. What those commands cannot say, such as write_acks,
	// must survive that, because the data path still relies on it.
	settings := c.removed[name]
	settings.Options, settings.QuickDetection = options, false
	c.AddLater(MasterSpec{MasterState: MasterState{Name: name, Addr: addr, Settings: settings}, Hint: true})
	c.byName[name].literal = true
	return nil
}

// AddLater is Add for a group that the saved state did not hold. It gets no vote in the current
// epoch, as one may have been cast for it before it was removed.
func (c *Core) AddLater(spec MasterSpec) {
	spec.VotedEpoch = c.epoch
	c.Add(spec)
}

// Remove stops monitoring a group. The peers are not told.
func (c *Core) Remove(name string) error {
	g := c.byName[name]
	if g == nil {
		return ErrNoSuchMaster
	}
	if c.proxied[name] {
		c.removed[name] = g.settings
	}
	g.dropSeeds()
	if !g.joining() {
		g.emit("-monitor")
		g.forgetAll()
	}
	g.knowsConfig = false
	g.publish()
	g.removed = true
	delete(c.byName, name)
	c.groups = slices.DeleteFunc(c.groups, func(other *group) bool { return other == g })
	c.Flush()
	return nil
}

func (g *group) forgetAll() {
	if f := g.failover; f != nil && f.kind == planned {
		g.abort(abortNotElected, "the operator has reset the master")
	}
	g.failover, g.hold, g.repointingSince = nil, nil, 0
	for _, n := range g.replicas() {
		g.dropNode(n)
	}
	for _, p := range g.peers {
		p.drop()
	}
	g.master.disconnect()
}

// Reset forgets a group's replicas, peers and failover. They are found again if they are alive.
func (c *Core) Reset(name string) error {
	g := c.monitored(name)
	if g == nil {
		return ErrNoSuchMaster
	}
	g.forgetAll()
	g.dropSeeds()
	addr := g.master.addr
	if g.onHearsay() {
		addr = g.firstAddr
	}
	g.master = g.newNode(addr)
	g.nodes = []*node{g.master}
	g.generation++
	g.odownSince, g.candidacy, g.trust, g.record.lossAt = 0, candidacy{}, trust{}, 0
	// With its peers forgotten it would be a majority of one.
	g.startup = startup{startedAt: c.now, knowsConfig: g.knowsConfig, hint: g.hint, literal: g.literal}
	g.recheck()
	g.emit("+reset-master")
	return nil
}

// Settings returns a group's settings, also while it is joining.
func (c *Core) Settings(name string) (Settings, bool) {
	if g := c.byName[name]; g != nil {
		return g.settings, true
	}
	return Settings{}, false
}

// Configure changes a group's settings.
func (c *Core) Configure(name string, settings Settings) error {
	g := c.byName[name]
	if g == nil {
		return ErrNoSuchMaster
	}
	if settings.AuthUser != g.settings.AuthUser || settings.AuthPass != g.settings.AuthPass ||
		!maps.Equal(settings.RenamedCommands, g.settings.RenamedCommands) {
		for _, n := range g.nodes {
			n.disconnect()
			n.orderRefusal, n.reported = "", ""
			n.refusals.ofNewcomers, n.refusals.text = "", ""
			n.refusals.kind = noRefusal
		}
	}
	g.settings = settings
	g.settings.FastProbes = settings.FastProbes || c.proxied[name]
	c.Flush()
	c.wakeShared()
	g.touch()
	return nil
}

// NoteSet emits +set for one option and its values.
func (c *Core) NoteSet(name, setting string) {
	if g := c.monitored(name); g != nil {
		c.emit(g, Warning, "+set", g.describe()+" "+setting)
	}
}

// Failover begins a switchover to target, or to the best replica if target is zero. If the master
// does not answer, the failover is forced, and a named target is promoted whatever its data.
func (c *Core) Failover(name string, target Addr) error {
	g := c.monitored(name)
	switch {
	case g == nil:
		return ErrNoSuchMaster
	case !c.cfg.Voter:
		return ErrObserver
	case c.stopping:
		return ErrStopping
	case (g.failover != nil && g.failover.kind != reaffirming) || g.repointingSince != 0 || g.hold != nil:
		return ErrInProgress
	}
	kind := planned
	if master := g.master; !master.reachable() || master.sdownSince != 0 || master.info.IsReplica || master.info.Loading {
		kind = forced
	}
	wanted, err := g.operatorTarget(target, kind)
	if err != nil {
		return err
	}
	g.begin(kind, wanted)
	return nil
}

func (g *group) operatorTarget(target Addr, kind failoverKind) (*node, error) {
	if target == (Addr{}) {
		if best, _ := g.choose(true); best == nil {
			return nil, ErrNoGoodReplica
		}
		return nil, nil
	}
	n := g.node(target)
	var reason string
	switch {
	case n == nil || (n.isMaster() && !n.info.IsReplica):
		reason = "it is not a replica of " + g.name
	case kind == planned:
		reason = n.objection()
	default:
		reason = n.unavailability()
	}
	if reason != "" {
		return nil, fmt.Errorf("%w: %s: %s", ErrNoGoodReplica, target, reason)
	}
	return n, nil
}

// ForgetPeer removes one dead voter from a group, which lowers its majority.
func (c *Core) ForgetPeer(name, id string) error {
	g := c.monitored(name)
	if g == nil {
		return ErrNoSuchMaster
	}
	switch p := g.peer(id); {
	case p == nil:
		return ErrNoSuchInstance
	case !p.absent():
		return ErrStillAlive
	default:
		c.report(g, Notice, "-sentinel", p.describe())
		p.drop()
		return nil
	}
}

// ForgetReplica removes one replica that is dead or belongs elsewhere.
func (c *Core) ForgetReplica(name string, addr Addr) error {
	g := c.monitored(name)
	if g == nil {
		return ErrNoSuchMaster
	}
	switch n := g.node(addr); {
	case n == nil || n.isMaster():
		return ErrNoSuchInstance
	case g.failover != nil:
		return ErrInProgress
	case n.reachable() && n.follows():
		return ErrStillAlive
	default:
		c.report(g, Notice, "-slave", n.describe())
		g.dropNode(n)
		// The master's last INFO may still list it.
		info := *g.master.info
		info.Replicas = nil
		g.master.info = &info
		return nil
	}
}
