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

// Globals returns the settings that all masters share.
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

// monitored returns a master that has an address.
func (c *Core) monitored(name string) *master {
	if m := c.byName[name]; m != nil && !m.joining() {
		return m
	}
	return nil
}

// Monitor adds a master with the default settings. A host name must have been given to Resolved.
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
	c.AddLater(MasterSpec{MasterState: MasterState{Name: name, Addr: addr, Settings: Settings{Options: options}}})
	return nil
}

// AddLater is Add for a master that the saved state did not hold. It gets no vote in the current
// epoch, as one may have been cast for it before it was removed.
func (c *Core) AddLater(spec MasterSpec) {
	spec.VotedEpoch = c.epoch
	c.Add(spec)
}

// Remove stops monitoring a master. The peers are not told.
func (c *Core) Remove(name string) error {
	m := c.byName[name]
	if m == nil {
		return ErrNoSuchMaster
	}
	if m.joining() {
		m.dropSeeds()
	} else {
		m.emit("-monitor")
		m.forgetAll()
	}
	m.informed = false
	m.publish()
	m.removed = true
	delete(c.byName, name)
	c.masters = slices.DeleteFunc(c.masters, func(other *master) bool { return other == m })
	c.Flush()
	return nil
}

func (m *master) forgetAll() {
	if f := m.failover; f != nil && f.kind == planned {
		m.abort(abortNotElected, "the operator has reset the master")
	}
	m.failover, m.hold, m.repointingSince = nil, nil, 0
	for _, n := range m.replicas() {
		m.dropNode(n)
	}
	for _, p := range m.peers {
		p.drop()
	}
	m.head.disconnect()
}

// Reset forgets a master's replicas, peers and failover. They are found again if they are alive.
func (c *Core) Reset(name string) error {
	m := c.monitored(name)
	if m == nil {
		return ErrNoSuchMaster
	}
	m.forgetAll()
	m.head = m.newNode(m.head.addr)
	m.nodes = []*node{m.head}
	m.generation++
	m.odownSince, m.candidacy, m.trust, m.record.emptyAt = 0, candidacy{}, trust{}, 0
	// With its peers forgotten it would be a majority of one.
	m.startup = startup{startedAt: c.now, informed: m.informed}
	m.recheck()
	m.emit("+reset-master")
	return nil
}

// Settings returns a master's settings, also while it is joining.
func (c *Core) Settings(name string) (Settings, bool) {
	if m := c.byName[name]; m != nil {
		return m.settings, true
	}
	return Settings{}, false
}

// Configure changes a master's settings.
func (c *Core) Configure(name string, settings Settings) error {
	m := c.byName[name]
	if m == nil {
		return ErrNoSuchMaster
	}
	if settings.AuthUser != m.settings.AuthUser || settings.AuthPass != m.settings.AuthPass ||
		!maps.Equal(settings.RenamedCommands, m.settings.RenamedCommands) {
		for _, n := range m.nodes {
			n.disconnect()
			n.refusal, n.reported = "", ""
		}
	}
	m.settings = settings
	m.settings.Brisk = settings.Brisk || c.fed[name]
	c.Flush()
	c.wakeShared()
	m.touch()
	return nil
}

// NoteSet emits +set for one option and its values.
func (c *Core) NoteSet(name, setting string) {
	if m := c.monitored(name); m != nil {
		c.emit(m, Warning, "+set", m.describe()+" "+setting)
	}
}

// Failover begins a switchover to target, or to the best replica if target is zero. If the master
// does not answer, the failover is forced, and a named target is promoted whatever its data.
func (c *Core) Failover(name string, target Addr) error {
	m := c.monitored(name)
	switch {
	case m == nil:
		return ErrNoSuchMaster
	case !c.cfg.Voter:
		return ErrObserver
	case (m.failover != nil && m.failover.kind != reaffirming) || m.repointingSince != 0 || m.hold != nil:
		return ErrInProgress
	}
	kind := planned
	if head := m.head; !head.reachable() || head.sdownSince != 0 || head.info.IsReplica || head.info.Loading {
		kind = forced
	}
	wanted, err := m.operatorTarget(target, kind)
	if err != nil {
		return err
	}
	m.begin(kind, wanted)
	return nil
}

func (m *master) operatorTarget(target Addr, kind failoverKind) (*node, error) {
	if target == (Addr{}) {
		if best, _ := m.choose(true); best == nil {
			return nil, ErrNoGoodReplica
		}
		return nil, nil
	}
	n := m.node(target)
	var reason string
	switch {
	case n == nil || (n.isHead() && !n.info.IsReplica):
		reason = "it is not a replica of " + m.name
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

// ForgetPeer removes one dead voter from a master, which lowers its majority.
func (c *Core) ForgetPeer(name, id string) error {
	m := c.monitored(name)
	if m == nil {
		return ErrNoSuchMaster
	}
	switch p := m.peer(id); {
	case p == nil:
		return ErrNoSuchInstance
	case !p.absent():
		return ErrStillAlive
	default:
		c.report(m, Notice, "-sentinel", p.describe())
		p.drop()
		return nil
	}
}

// ForgetReplica removes one replica that is dead or belongs elsewhere.
func (c *Core) ForgetReplica(name string, addr Addr) error {
	m := c.monitored(name)
	if m == nil {
		return ErrNoSuchMaster
	}
	switch n := m.node(addr); {
	case n == nil || n.isHead():
		return ErrNoSuchInstance
	case m.failover != nil:
		return ErrInProgress
	case n.reachable() && n.follows():
		return ErrStillAlive
	default:
		c.report(m, Notice, "-slave", n.describe())
		m.dropNode(n)
		// The head's last INFO may still list it.
		info := *m.head.info
		info.Replicas = nil
		m.head.info = &info
		return nil
	}
}
