package core

import (
	"math"
	"math/rand/v2"
	"time"
)

// instant is a time on the core's own clock. Zero stands for never, and lies in the distant past.
type instant = time.Duration

const (
	clockStart instant = 10000 * time.Hour
	farFuture  instant = math.MaxInt64

	// A wake-up that is later than stallThreshold means that this process was not running.
	stallThreshold = 100 * time.Millisecond
	// longStall is a stall after which peers may have stopped waiting for this process.
	longStall = time.Second
	// saveRetryGap counts from the end of a failed save, or a slow one would leave time for nothing else.
	saveRetryGap = time.Second
)

// Config holds what stays fixed for the life of a Core.
type Config struct {
	// Voter is false for an observer.
	Voter          bool
	ExpectedVoters int
	// ListenIPs and Port are where peers can reach this process. No IP means every address.
	ListenIPs []string
	Port      int
	Rand      *rand.Rand
}

// Core is one Sentinel. It is not safe for concurrent use.
type Core struct {
	cfg         Config
	id          string
	epoch       uint64
	globals     Globals
	timers      Timers
	crashPoints CrashPoints

	groups  []*group
	byName  map[string]*group
	remotes []*remote
	links   map[LinkID]*link
	lastID  LinkID
	hosts   hostTable
	// announced holds every address that this process has given as its own.
	announced   []Addr
	duplicateAt instant

	origin time.Time
	now    instant
	// date is now on the wall clock, which may have been set since origin.
	date time.Time
	// wake is the earliest time at which anything has work to do. soonest collects the same for the one
	// group that is being stepped: see due.
	wake, soonest instant
	tiltSince     instant
	touched       []*group

	changes, savedChanges uint64
	saveErr               error
	// saveTook is how long the last save lasted, measured by the Advance that follows it.
	saveTook    time.Duration
	justSaved   bool
	saveRetryAt instant

	// proxied holds the groups whose snapshots a data path takes.
	proxied map[string]bool
	lastSeq uint64
	// removed holds the settings of proxied groups that an operator has removed and may add again.
	removed map[string]Settings

	// stopping is true after Stop, and busyAt is when some work was last unfinished since then.
	stopping bool
	busyAt   instant

	stepped bool
	out     Output
	drained bool
}

// New returns a Sentinel with the identity and globals of state. Its groups are given to Add.
func New(cfg Config, state State, now time.Time) *Core {
	return &Core{
		cfg:     cfg,
		id:      state.ID,
		epoch:   state.Epoch,
		globals: state.Globals,
		timers:  DefaultTimers(),
		byName:  map[string]*group{},
		proxied: map[string]bool{},
		removed: map[string]Settings{},
		links:   map[LinkID]*link{},
		hosts:   hostTable{byName: map[string]*host{}},
		origin:  now,
		date:    now,
		now:     clockStart,
		wake:    clockStart,
	}
}

// Advance begins a turn. The time must come from a monotonic clock.
func (c *Core) Advance(now time.Time) {
	if c.drained {
		c.out.reset()
		c.drained = false
	}
	previous, promised := c.now, c.nextWake()
	c.now, c.date = max(clockStart+now.Sub(c.origin), previous+1), now
	if c.justSaved {
		c.saveTook, c.justSaved = c.now-previous, false
		c.saveRetryAt += c.saveTook
	}
	if late := c.now - promised; late > stallThreshold {
		c.forgiveStall(late)
	}
	switch {
	case c.stepped && c.now-previous > c.timers.TiltTrigger:
		c.tiltSince = c.now
		c.emit(nil, Warning, "+tilt", "#tilt mode entered")
	case c.tilted() && c.now-c.tiltSince >= c.timers.TiltPeriod:
		c.tiltSince = 0
		c.emit(nil, Warning, "-tilt", "#tilt mode exited")
		c.touchAll()
	}
}

// forgiveStall keeps time in which this process did not run from counting as another's silence.
func (c *Core) forgiveStall(late time.Duration) {
	for _, r := range c.remotes {
		r.liveness.forgive(late, c.now)
	}
	for _, g := range c.groups {
		for _, n := range g.nodes {
			if n.sdownSince == 0 {
				n.liveness.forgive(late, c.now)
			}
			n.diagnosis.forgive(late, c.now)
			n.refusals.heardAt = min(n.refusals.heardAt+late, c.now)
		}
		if f := g.failover; f != nil && f.stage == aligning && f.offset < 0 {
			// A switchover is forced if the master does not answer in time, and a forced one loses writes.
			// This process's own stall must not cause that.
			f.stageAt = min(f.stageAt+late, c.now)
		}
		if late > min(longStall, g.settings.DownAfter) {
			g.distrustView()
		}
	}
}

func (c *Core) tilted() bool { return c.tiltSince != 0 }

// Step does all that the inputs and the time call for.
func (c *Core) Step() {
	c.stepped = true
	if c.now >= c.wake {
		c.wake = farFuture
		c.stepShared()
		for _, g := range c.groups {
			if c.now >= g.wake {
				g.touch()
			} else {
				c.wake = min(c.wake, g.wake)
			}
		}
	}
	for i := 0; i < len(c.touched); i++ { //nolint:intrange // A step may touch further groups.
		g := c.touched[i]
		g.touched = false
		if g.removed {
			continue
		}
		c.soonest = farFuture
		g.step()
		g.wake = c.soonest
		c.wake = min(c.wake, g.wake)
	}
	c.touched = c.touched[:0]
}

// stepShared steps what belongs to no one group.
func (c *Core) stepShared() {
	c.soonest = farFuture
	for _, r := range c.remotes {
		r.step()
	}
	c.refreshHosts()
	if c.saveErr != nil && c.due(c.saveRetryAt) {
		c.Flush()
	}
	c.wake = c.soonest
}

// wakeShared has stepShared run at the next Step.
func (c *Core) wakeShared() { c.wake = min(c.wake, c.now) }

// due reports whether a time has come. If not, it books a step for that time, so that no caller needs a
// timer of its own.
func (c *Core) due(t instant) bool {
	if c.now >= t {
		return true
	}
	c.soonest = min(c.soonest, t)
	return false
}

// periodic is due for work that was last done at last. Periods lie on one grid, so that the
// work for many groups shares one wake-up.
func (c *Core) periodic(last instant, period time.Duration) bool {
	if c.due(last - last%period + period) {
		c.due(c.now - c.now%period + period)
		return true
	}
	return false
}

// backoff returns a period that is short just after since and grows to ceiling.
func (c *Core) backoff(since instant, floor, ceiling time.Duration) time.Duration {
	const ageToPeriod = 32
	period := floor
	for period < ceiling && 2*period*ageToPeriod <= c.now-since {
		period *= 2
	}
	return min(period, ceiling)
}

// NextWake returns when the next turn is due if no input comes first.
func (c *Core) NextWake() time.Time { return c.wallTime(c.nextWake()) }

// nextWake comes often enough that a longer gap between turns proves a stall.
func (c *Core) nextWake() instant {
	return max(c.now, min(c.wake, c.now+min(c.timers.TiltTrigger/4, longStall/2)))
}

func (c *Core) wallTime(t instant) time.Time { return c.origin.Add(t - clockStart) }

// Drain ends a turn.
func (c *Core) Drain() *Output {
	c.drained, c.justSaved = true, false
	return &c.out
}

// Flush asks for a save even if nothing has changed.
func (c *Core) Flush() { c.changes++ }

// Changes grows whenever State needs saving.
func (c *Core) Changes() uint64 { return c.changes }

// Unsaved reports whether State must be saved before the turn may end.
func (c *Core) Unsaved() bool { return c.changes != c.savedChanges }

// Saved reports the result of a save. After a failure the process shows no vote and stands for
// no election until a save succeeds.
func (c *Core) Saved(err error) {
	recovered := c.saveErr != nil && err == nil
	c.savedChanges, c.saveErr, c.justSaved = c.changes, err, true
	if err != nil {
		c.saveRetryAt = c.now + saveRetryGap
		c.wake = min(c.wake, c.saveRetryAt)
	}
	for _, g := range c.groups {
		if g.failover != nil || recovered {
			g.touch()
		}
		if err == nil {
			g.vote.saved, g.record.historyUnsaved = true, false
		}
	}
}

// State returns what must be saved.
func (c *Core) State() State {
	state := State{ID: c.id, Epoch: c.epoch, Globals: c.globals}
	for _, g := range c.groups {
		if !g.joining() {
			state.Masters = append(state.Masters, g.state())
		}
	}
	return state
}

func (c *Core) raiseEpoch(g *group, epoch uint64) {
	if epoch > c.epoch {
		c.epoch = epoch
		c.Flush()
		c.emit(g, Warning, "+new-epoch", formatEpoch(epoch))
	}
}

func (c *Core) touchAll() {
	c.wakeShared()
	for _, g := range c.groups {
		g.touch()
	}
}

// crashesAt reports whether the process must act no further.
func (c *Core) crashesAt(point CrashPoints) bool {
	c.out.Crash = c.out.Crash || c.crashPoints&point != 0
	return c.out.Crash
}
