package sim

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// tiltPeriod is shortened, so that a run need not wait half a minute after each long freeze.
const tiltPeriod = 2 * time.Second

var errDiskFull = errors.New("no space left on device")

// sentinel is the driver of one core, with its disk and its data path.
type sentinel struct {
	*host
	w            *world
	voter, stock bool
	id           string

	disk     core.State
	diskFull bool
	// noDescriptors makes every dial fail.
	noDescriptors bool
	// saveTime is how long a save keeps the process from doing anything else.
	saveTime time.Duration
	// crashInSave ends the process in its next save, and crashAfterVote once it has shown a vote.
	crashInSave, crashAfterVote bool

	// seeds are the Sentinels that its configuration names.
	seeds  []core.Addr
	dials  int
	life   int
	core   *core.Core
	conns  map[core.LinkID]*conn
	alarm  time.Duration
	routes map[string]*topology.Snapshot
	// formerMasters holds the run IDs of the nodes that it has ever taken for a master.
	formerMasters map[string]bool
	// events is kept only in scripted runs.
	events []core.Event
	// cachedIPs holds the records that its own resolver still gives in place of the present ones.
	cachedIPs map[string]string
}

func (w *world) newSentinel(index int) *sentinel {
	s := &sentinel{
		host: w.newHost(fmt.Sprint("10.0.0.", index)), w: w, id: w.newID(),
		voter: index < w.voters, stock: index < w.stockVoters, formerMasters: map[string]bool{},
	}
	s.sentinel = s
	return s
}

func (s *sentinel) firstState() core.State {
	w := s.w
	state := core.State{ID: s.id, Globals: core.Globals{ResolveHostnames: w.named, AnnounceHostnames: w.named}}
	for _, g := range w.groups {
		m := core.MasterState{Name: g.name, Addr: g.nodes[0].addr(), Settings: s.settings()}
		if w.misdirected {
			m.Addr = g.nodes[1].addr()
		} else if w.acquainted {
			for _, n := range g.nodes[1:] {
				m.Replicas = append(m.Replicas, n.announced())
			}
			for _, other := range w.sentinels[:w.voters] {
				m.Peers = append(m.Peers, core.Peer{ID: other.id, Addr: other.addr()})
			}
		}
		state.Masters = append(state.Masters, m)
	}
	return state
}

func (s *sentinel) settings() core.Settings {
	settings := s.w.settings
	if s.stock {
		settings.WriteAcks, settings.QuickDetection = 0, false
	}
	return settings
}

func (s *sentinel) addr() core.Addr { return core.Addr{Host: s.ip, Port: sentinelPort} }

func (s *sentinel) clock() time.Time { return epochOfTime.Add(s.w.now) }

func (s *sentinel) start() {
	w := s.w
	w.trace("%s starts", s.ip)
	s.up, s.life, s.alarm = true, s.life+1, 0
	s.conns, s.routes = map[core.LinkID]*conn{}, map[string]*topology.Snapshot{}
	s.core = core.New(core.Config{
		Voter: s.voter, ExpectedVoters: w.expectedVoters, Port: sentinelPort, Rand: rand.New(rand.NewPCG(w.rand.Uint64(), 0)),
	}, s.disk, s.clock().Add(-w.upTo(time.Second)))
	timers := core.DefaultTimers()
	timers.TiltPeriod = tiltPeriod
	s.turn(func() {
		s.core.SetTimers(timers)
		for _, m := range s.disk.Masters {
			s.core.Add(core.MasterSpec{MasterState: m, Hint: m.Unproven(), Seeds: s.seeds})
			if w.proxied {
				s.core.Attach(m.Name)
			}
		}
	})
}

func (s *sentinel) crash() {
	if s.up {
		s.w.trace("%s crashes", s.ip)
		s.w.stop(s.host)
	}
}

func (s *sentinel) crashBriefly() {
	s.crash()
	s.w.after(s.w.upTo(10*time.Millisecond), s.revive)
}

func (s *sentinel) revive() {
	if !s.up {
		s.start()
	}
}

// happen is the alarm.
func (s *sentinel) happen() {
	if s.running() && s.alarm == s.w.now {
		s.alarm = 0
		s.turn(nil)
	}
}

// turn is the cycle that package core describes. It reports whether all that changed was saved.
func (s *sentinel) turn(input func()) bool {
	c, w := s.core, s.w
	c.Advance(s.clock())
	if input != nil {
		input()
	}
	c.Step()
	saved := true
	for c.Unsaved() {
		saved = s.save() && saved
		if !s.up {
			return false
		}
		if s.saveTime > 0 {
			s.awaitDisk()
			return saved
		}
		c.Step()
	}
	s.carryOut(c.Drain())
	w.checkEpoch(s)
	if c.Stopped() {
		s.crash()
	}
	if wake := max(c.NextWake().Sub(epochOfTime), w.now+1); s.alarm <= w.now || wake < s.alarm {
		s.alarm = wake
		w.agenda.push(wake, s)
	}
	return saved
}

// awaitDisk puts off the rest of the turn.
func (s *sentinel) awaitDisk() {
	s.frozen = true
	s.w.after(s.saveTime, func() { s.w.thaw(s.host) })
}

func (s *sentinel) save() bool {
	if !s.diskFull && (!s.crashInSave || s.w.chance(0.5)) {
		s.disk = s.core.State()
	}
	switch {
	case s.crashInSave:
		s.crashInSave = false
		s.crashBriefly()
	case s.diskFull:
		s.core.Saved(errDiskFull)
		s.w.history.savesFailed[s] = true
	default:
		s.core.Saved(nil)
	}
	return !s.diskFull
}

func (s *sentinel) carryOut(out *core.Output) {
	w := s.w
	for i := range out.Events {
		w.checkEvent(s, &out.Events[i])
	}
	for _, p := range out.Snapshots {
		w.checkSnapshot(s, p)
		s.routes[p.Master] = p.Snapshot
		if life := s.life; p.Snapshot.Hold && w.proxied {
			w.after(w.upTo(5*time.Millisecond), func() {
				if s.running() && s.life == life {
					s.turn(func() { s.core.Settled(p.Master, p.Snapshot.Seq) })
				}
			})
		}
	}
	for _, name := range out.Lookups {
		ips, life := strings.Fields(w.strayRecords[name]+" "+cmp.Or(s.cachedIPs[name], w.dns[name])), s.life
		s.whenRunning(w.upTo(4*w.latency), life, func() { s.core.Resolved(name, ips...) })
	}
	for i := range out.Actions {
		switch action := &out.Actions[i]; {
		case action.Dial != nil:
			s.conns[action.Link] = w.dial(s, action.Link, action.Dial)
		case action.Inspect:
			c := s.conns[action.Link]
			s.whenRunning(0, s.life, func() { s.core.Inspected(c.id, c.delivery()) })
		case action.Request.Op == core.OpClose:
			s.conns[action.Link].closeByClient()
			delete(s.conns, action.Link)
		default:
			s.conns[action.Link].toServer.send(packet{kind: asking, request: action.Request})
		}
	}
}

// whenRunning gives the core an input after a delay, unless the process has ended by then.
func (s *sentinel) whenRunning(delay time.Duration, life int, input func()) {
	s.w.after(delay, func() {
		switch {
		case s.life != life || !s.up:
		case s.frozen:
			s.whenRunning(tickPeriod, life, input)
		default:
			s.turn(input)
		}
	})
}

func (s *sentinel) receive(c *conn, p *packet) {
	s.turn(func() {
		switch p.kind {
		case connected:
			s.core.LinkUp(c.id, s.ip)
		case replying:
			s.core.Replied(c.id, p.reply)
		case turnedAway:
			s.core.GreetingRefused(c.id, p.reply.Err)
		case publishing:
			s.core.Heard(c.id, p.message)
		case refused:
			c.abandoned = true
			s.core.LinkDown(c.id, core.Refused)
		case exhausted:
			c.abandoned = true
			s.core.LinkDown(c.id, core.Exhausted)
		default:
			c.abandoned = true
			s.core.LinkDown(c.id, core.Lost)
		}
	})
}

// execute is the Sentinel port.
func (s *sentinel) execute(request *core.Request) *core.Reply {
	switch request.Op {
	case core.OpPing:
		return pongReply
	case core.OpIdentify:
		if s.stock {
			return &core.Reply{Err: "ERR unknown subcommand", Text: s.core.ID()}
		}
		return &core.Reply{Text: s.core.ID()}
	case core.OpSurvey:
		return s.survey(request.Poll.Master)
	case core.OpPublish:
		s.turn(func() { s.core.HearHello(request.Message.Hello) })
	case core.OpPoll:
		return s.answer(request.Poll)
	default:
	}
	return okReply
}

func (s *sentinel) survey(name string) *core.Reply {
	view, found := s.core.Master(name)
	if !found {
		return &core.Reply{Err: "ERR No such master with that name"}
	}
	survey := &core.Survey{Addr: view.Addr, ConfigEpoch: view.ConfigEpoch, Quorum: view.Quorum}
	peers, _ := s.core.Peers(name)
	for _, p := range peers {
		survey.Peers = append(survey.Peers, core.Peer{ID: p.RunID, Addr: p.Addr})
	}
	replicas, _ := s.core.Replicas(name)
	for _, replica := range replicas {
		survey.Replicas = append(survey.Replicas, replica.Addr)
	}
	return &core.Reply{Survey: survey}
}

func (s *sentinel) answer(poll *core.Poll) *core.Reply {
	var standing core.Standing
	saved := s.turn(func() {
		if poll.OwnKind {
			standing = s.core.Answer(poll)
		} else {
			standing = s.answerAsStock(poll)
		}
	})
	if !saved {
		return &core.Reply{Err: "ERR Failed to save config file"}
	}
	if standing.Leader != core.NoLeader {
		s.w.checkVote(s, poll.Master, standing.Epoch, standing.Leader)
		if s.crashAfterVote {
			s.crashAfterVote = false
			s.w.after(0, s.crashBriefly)
		}
	}
	return &core.Reply{Standing: &standing}
}

func (s *sentinel) answerAsStock(poll *core.Poll) core.Standing {
	candidate := poll.Candidate
	if candidate == "" {
		candidate = core.NoLeader
	}
	standing := core.Standing{Ballot: s.core.Vote(poll.Addr, poll.Epoch, candidate)}
	view, _ := s.core.Master(poll.Master)
	standing.Addr, standing.ConfigEpoch = view.Addr, view.ConfigEpoch
	switch {
	case view.FailoverState == "":
	case view.FailoverState == "reconf_slaves":
		standing.Work = core.WorkRepointing
	case view.FailoverState == "wait_start" && !strings.Contains(view.Flags, "force_failover"):
		standing.Work = core.WorkElecting
	default:
		standing.Work = core.WorkPromoting
	}
	return standing
}

// target returns the node that the data path may write to now, if any.
func (s *sentinel) target(g *group) *node {
	route := s.routes[g.name]
	if !s.running() || route == nil || route.State != topology.MasterUp || route.Hold {
		return nil
	}
	if s.w.settings.RequireMajority && !route.Lease.After(s.clock()) {
		return nil
	}
	n := s.w.nodeOn(route.Master.IP)
	if !n.running() || !s.reaches(n.host) || n.runID != route.Master.RunID || !n.isMaster() || s.w.now < n.pausedUntil {
		return nil
	}
	return n
}

func (w *world) nodeAt(addr string) *node {
	host, _, _ := strings.Cut(addr, ":")
	return w.nodeOn(host)
}

func (s *sentinel) write(g *group) {
	n := s.target(g)
	if n == nil || n.refusal == cannotSave || n.refusal == busy {
		return
	}
	s.w.serial++
	// The data path counts only the processes that its snapshot names. A stock Sentinel's clients count none.
	acks := 0
	for _, replica := range n.write(s.w.serial) {
		named := func(r topology.Node) bool { return r.RunID == replica.runID && !r.Down }
		if !s.stock && slices.ContainsFunc(s.routes[g.name].Replicas, named) {
			acks++
		}
	}
	s.w.checkWrite(s, n, s.w.serial, acks)
}

func (s *sentinel) failover(g *group, target core.Addr) (err error) {
	s.turn(func() {
		err = s.core.Failover(g.name, target)
		if err == nil {
			s.w.history.ordered[ballotBox{s, term{g.name, s.core.Epoch()}}] = true
		}
	})
	return err
}
