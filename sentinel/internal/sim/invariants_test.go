package sim

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// term is one epoch of one master.
type term struct {
	master string
	epoch  uint64
}

type seat struct {
	sentinel *sentinel
	master   string
}

type ballotBox struct {
	voter *sentinel
	term
}

type promotion struct {
	epoch uint64
	node  *node
}

// history is what the invariants remember.
type history struct {
	votes    map[ballotBox]string
	lastVote map[seat]uint64
	leaders  map[term]*sentinel
	// ordered holds the operator's failovers, which need no election. Two may share an epoch.
	ordered      map[ballotBox]bool
	epochs       map[*sentinel]uint64
	configEpochs map[seat]uint64
	// savesFailed holds the Sentinels that a crash may set back, through no fault of the core's.
	savesFailed  map[*sentinel]bool
	promotions   map[string]promotion
	acknowledged map[*group][]int
	handedOver   map[string]bool
	// dataWiped and forced each void some of the guarantees.
	dataWiped, forced bool
	// staleNames is true once a name has led to another node than its own.
	staleNames bool
	// mistakable is true if two nodes have restarted as masters meanwhile.
	mistakable bool
	keepEvents bool
	counts     counts
}

// counts shows that the runs reach what they are meant to test.
type counts struct {
	elections, lostElections, promotions, handovers, acknowledged, aliases, refusals, resets, lostHosts, leftToOperator int
}

func (c *counts) add(other counts) {
	c.elections += other.elections
	c.lostElections += other.lostElections
	c.promotions += other.promotions
	c.handovers += other.handovers
	c.acknowledged += other.acknowledged
	c.aliases += other.aliases
	c.refusals += other.refusals
	c.resets += other.resets
	c.lostHosts += other.lostHosts
	c.leftToOperator += other.leftToOperator
}

func newHistory() history {
	return history{
		votes: map[ballotBox]string{}, lastVote: map[seat]uint64{}, leaders: map[term]*sentinel{},
		ordered: map[ballotBox]bool{}, epochs: map[*sentinel]uint64{}, configEpochs: map[seat]uint64{},
		savesFailed: map[*sentinel]bool{}, promotions: map[string]promotion{},
		acknowledged: map[*group][]int{}, handedOver: map[string]bool{},
	}
}

// forgetEpochs goes with an operator's reset of the voters, after which epochs are used again.
func (h *history) forgetEpochs() {
	clear(h.votes)
	clear(h.lastVote)
	clear(h.leaders)
	clear(h.ordered)
	clear(h.epochs)
	clear(h.configEpochs)
	clear(h.promotions)
}

func (w *world) checkVote(voter *sentinel, master string, epoch uint64, leader string) {
	box := ballotBox{voter, term{master, epoch}}
	if earlier, voted := w.history.votes[box]; voted && earlier != leader {
		w.fail("two votes in one epoch: %s voted for %.8s and %.8s in %v", voter.ip, earlier, leader, box.term)
	}
	w.history.votes[box] = leader
}

func (w *world) checkEpoch(s *sentinel) {
	h, epoch := &w.history, s.core.Epoch()
	if last := h.epochs[s]; epoch != last {
		if epoch < last && !h.savesFailed[s] {
			w.fail("an epoch went back: %s from %d to %d", s.ip, last, epoch)
		}
		h.epochs[s] = epoch
	}
}

func (w *world) checkEvent(s *sentinel, event *core.Event) {
	h := &w.history
	if w.logf != nil {
		w.trace("%s %s %s", s.ip, event.Name, event.Payload)
	}
	if h.keepEvents {
		s.events = append(s.events, *event)
	}
	current := term{event.Master, h.lastVote[seat{s, event.Master}]}
	switch event.Name {
	case "+vote-for-leader":
		leader, number, _ := strings.Cut(event.Payload, " ")
		epoch, _ := strconv.ParseUint(number, 10, 64)
		h.lastVote[seat{s, event.Master}] = epoch
		if !s.diskFull {
			w.checkVote(s, event.Master, epoch, leader)
		}
	case "+elected-leader":
		h.counts.elections++
		if h.ordered[ballotBox{s, current}] {
			break
		}
		if other := h.leaders[current]; other != nil && other != s {
			w.fail("two leaders in one epoch: %s and %s in %v", other.ip, s.ip, current)
		}
		h.leaders[current] = s
	case "+config-reset":
		delete(h.configEpochs, seat{s, event.Master})
		h.counts.resets++
	case "+host-lost":
		h.counts.lostHosts++
		w.checkHostIsLost(s, event)
	case "+alias":
		h.counts.aliases++
	case "+refusing":
		h.counts.refusals++
	case "-failover-abort-not-elected":
		h.counts.lostElections++
	case "+promoted-slave":
		h.counts.promotions++
		view, _ := s.core.Master(event.Master)
		if view.ConfigEpoch > h.promotions[event.Master].epoch {
			h.promotions[event.Master] = promotion{view.ConfigEpoch, w.nodeOn(view.Addr.Host)}
		}
		if !h.ordered[ballotBox{s, term{event.Master, view.ConfigEpoch}}] {
			w.checkLeasesEnded(s, view)
		} else if !s.routes[event.Master].Hold {
			h.forced = true
		}
	}
}

// checkHostIsLost allows for a name that has moved, and for packets that are held up on their way.
func (w *world) checkHostIsLost(s *sentinel, event *core.Event) {
	host := strings.Fields(event.Payload)[2]
	if n := w.nodeOn(host); s.reaches(n.host) && !w.named && w.hiccups == 0 {
		w.fail("a host that can be reached was found lost: %s by %s", host, s.ip)
	}
}

func (w *world) checkLeasesEnded(leader *sentinel, promoted core.MasterView) {
	for _, s := range w.sentinels {
		route := s.routes[promoted.Name]
		if w.guaranteed() && s != leader && route != nil && route.Epoch < promoted.ConfigEpoch && route.Lease.After(s.clock()) {
			w.fail("a lease outlasted a promotion: %s has one from epoch %d", s.ip, route.Epoch)
		}
	}
}

// checkPromotion judges by the truth, not by what the leader believes. A master that is given its
// own role back is not promoted.
func (w *world) checkPromotion(leader *sentinel, n *node) {
	view, _ := leader.core.Master(n.group.name)
	elected := w.nodeOn(view.Addr.Host)
	switch {
	case elected == n || leader.wasMaster(n):
	case n.isMaster() && !elected.isMaster() && len(n.writes) >= len(elected.writes):
		// Promoting another would make two masters.
	case n.priority == 0:
		w.fail("an ineligible replica was promoted: %s has priority 0", n.ip)
	case n.wiped && !w.hasNothingBetter(view):
		w.fail("an ineligible replica was promoted: %s has not synced since it lost its data", n.ip)
	}
}

// hasNothingBetter reports whether an empty node may be promoted: the master had no keys either, or has been given
// failover_timeout to come back.
func (w *world) hasNothingBetter(leaderSees core.MasterView) bool {
	master := w.nodeOn(leaderSees.Addr.Host)
	return len(master.writes) <= master.deleted || leaderSees.SDownTime >= w.settings.FailoverTimeout
}

func (w *world) checkNewMaster(n *node, master core.Addr) {
	if master.Port != 0 && w.nodeOn(master.Host) == n && !w.history.staleNames {
		w.fail("a node was made its own replica: %s follows %s", n.ip, master)
	}
}

// wasMaster allows for an order that arrives after its sender has moved on.
func (s *sentinel) wasMaster(n *node) bool { return s.formerMasters[n.runID] }

func (w *world) checkSnapshot(s *sentinel, p core.Publication) {
	h, snapshot, key := &w.history, p.Snapshot, seat{s, p.Master}
	if last := s.routes[p.Master]; w.logf != nil && (last == nil || last.State != snapshot.State || last.Hold != snapshot.Hold) {
		w.trace("%s routes %s to %s: %s, hold %t", s.ip, p.Master, snapshot.Master.Addr, snapshot.State, snapshot.Hold)
	}
	if snapshot.Epoch < h.configEpochs[key] && !h.savesFailed[s] {
		w.fail("an epoch went back: %s from %d to %d for %s", s.ip, h.configEpochs[key], snapshot.Epoch, p.Master)
	}
	h.configEpochs[key] = snapshot.Epoch
	s.formerMasters[snapshot.Master.RunID] = true
	if from := snapshot.HandedOverFrom; from != "" && !h.handedOver[from] {
		h.handedOver[from] = true
		h.counts.handovers++
		w.checkHandover(from, w.nodeAt(snapshot.Master.Addr), snapshot.Master.RunID)
	}
}

func (w *world) checkHandover(formerRunID string, successor *node, runID string) {
	for _, former := range successor.group.nodes {
		if former.runID == formerRunID && former.master.Port == 0 && !former.isMaster() && successor.runID == runID &&
			len(former.writes) > len(successor.writes) {
			w.fail("a switchover lost writes: %s has %d and %s has %d", former.ip, len(former.writes), successor.ip, len(successor.writes))
		}
	}
}

// guaranteed reports whether the run has kept to the conditions of require_majority.
func (w *world) guaranteed() bool {
	return w.settings.RequireMajority && w.stockVoters == 0 && !w.history.forced
}

// keepsAcknowledged reports whether the run has kept to the conditions of write_acks.
func (w *world) keepsAcknowledged() bool {
	return w.stockVoters == 0 && !w.history.forced && !w.history.dataWiped && !w.fixedConfig && !w.history.mistakable
}

func (w *world) checkWrite(s *sentinel, n *node, value, acks int) {
	h, g := &w.history, n.group
	if latest := h.promotions[g.name]; w.guaranteed() && s.routes[g.name].Epoch < latest.epoch && latest.node != n {
		w.fail("a lease outlasted a promotion: %s wrote to %s after epoch %d", s.ip, n.ip, latest.epoch)
	}
	if needed := w.settings.WriteAcks; needed > 0 && acks >= needed {
		h.acknowledged[g] = append(h.acknowledged[g], value)
		h.counts.acknowledged++
		w.trace("%s acknowledges write %d at %.4s:%d", n.ip, value, n.history, len(n.writes))
	}
}

// lostWrite returns an error for an acknowledged write that the agreed master lacks.
func (w *world) lostWrite(g *group) error {
	master := w.nodeAt(w.sentinels[0].routes[g.name].Master.Addr)
	for _, value := range w.history.acknowledged[g] {
		if _, found := slices.BinarySearch(master.writes, value); !found {
			return fmt.Errorf("an acknowledged write was lost: %s lacks %d", master.ip, value)
		}
	}
	return nil
}

// converged checks that each name has one master, agreed by all and followed by every replica.
func (w *world) converged() error {
	for _, g := range w.groups {
		if err := w.agreed(g, w.sentinels); err != nil {
			return err
		}
		master := w.nodeAt(w.sentinels[0].routes[g.name].Master.Addr)
		for _, n := range g.nodes {
			// A replica that dialled the master's name while DNS was late stays with the node that it reached.
			chained := w.history.staleNames && n.source != nil && n.source.source == master && w.nodeOn(n.master.Host) == master
			if n != master && n.source != master && !chained {
				return fmt.Errorf("no convergence: %s does not follow %s", n.ip, master.ip)
			}
		}
	}
	return nil
}

// agreed checks that some Sentinels can all write to one master.
func (w *world) agreed(g *group, sentinels []*sentinel) error {
	var first *topology.Snapshot
	for _, s := range sentinels {
		if s.target(g) == nil {
			return fmt.Errorf("no convergence: %s cannot write to %s", s.ip, g.name)
		}
		route := s.routes[g.name]
		if first == nil {
			first = route
		}
		// A node with two addresses may have been found at either.
		master := route.Master
		master.IP = first.Master.IP
		if master != first.Master || route.Epoch != first.Epoch || len(route.Replicas) != len(g.nodes)-1 {
			return fmt.Errorf("no convergence: %s has %+v, and %s has %+v", s.ip, route, sentinels[0].ip, first)
		}
	}
	return nil
}

// introduced checks that the world has converged and that everyone knows every voter.
func (w *world) introduced() error {
	for _, s := range w.sentinels {
		for _, view := range s.core.Masters() {
			if view.UsableVoters != w.voters {
				return fmt.Errorf("no convergence: %s knows %d voters of %s", s.ip, view.UsableVoters, view.Name)
			}
		}
	}
	return w.converged()
}
