package sim

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// This file holds what operators and orchestrators do to a world.

// shuffleAddresses restarts every node of a group on the IP of the next. DNS follows after lag.
func (w *world) shuffleAddresses(g *group, with recovery, lag time.Duration) {
	w.trace("the nodes of %s restart on each other's addresses, and DNS follows in %v", g.name, lag)
	for _, n := range g.nodes {
		n.kill()
	}
	first := g.nodes[0].host
	for i, n := range g.nodes {
		n.host = first
		if i+1 < len(g.nodes) {
			n.host = g.nodes[i+1].host
		}
		n.node = n
	}
	for _, n := range g.nodes {
		n.restart(with)
		if lag == 0 {
			w.dns[n.name] = n.ip
			continue
		}
		w.history.staleNames = true
		// A voter that did not see the restart cannot tell a deposed master from the one whose IP it has.
		w.history.mistakable = w.history.mistakable || (n.isMaster() && slices.ContainsFunc(g.nodes, func(other *node) bool {
			return other != n && other.savedMaster == core.Addr{}
		}))
		w.after(lag/2+w.upTo(lag/2), func() { w.dns[n.name] = n.ip })
	}
}

// blackout kills every node of a group. One comes back from its disk, and the others later, empty.
func (w *world) blackout(g *group, survivor *node, lasting time.Duration) {
	for _, n := range g.nodes {
		n.kill()
		with, wait := empty, lasting
		if n == survivor {
			with, wait = pick(w.rand, fromSnapshot, fromOldSnapshot, fromLog), lasting/4
		}
		w.after(wait, func() {
			if !n.up {
				n.restart(with)
			}
		})
	}
}

// terminate is SIGTERM: the process ends once its core has no work left, or after three seconds.
func (s *sentinel) terminate() {
	if !s.running() {
		return
	}
	s.w.trace("%s is told to stop", s.ip)
	life := s.life
	s.turn(s.core.Stop)
	s.w.after(3*time.Second, func() {
		if s.life == life {
			s.crash()
		}
	})
}

// moveByHand makes a node the master behind the Sentinels' backs. The old one is left as it is.
func (w *world) moveByHand(g *group, master *node) {
	master.replicaOf(core.Addr{})
	master.savedMaster = core.Addr{}
	for _, n := range g.nodes {
		if !n.isMaster() {
			n.replicaOf(master.addr())
			n.savedMaster = n.master
		}
	}
}

// restartFromTemplate gives the voters new IDs and files that name only the masters, in epoch zero.
func (w *world) restartFromTemplate(masters ...*node) {
	w.trace("the voters restart from a template")
	voters := w.sentinels[:w.voters]
	for _, s := range voters {
		s.crash()
	}
	w.history.forgetEpochs()
	for _, s := range voters {
		s.id = w.newID()
		s.disk = core.State{ID: s.id, Globals: s.disk.Globals}
		for _, master := range masters {
			s.disk.Masters = append(s.disk.Masters, core.MasterState{Name: master.group.name, Addr: master.addr(), Settings: s.settings()})
		}
		s.start()
	}
}

// monitorAgain sends each voter REMOVE, MONITOR and SET, as Kubernetes operators do.
func (w *world) monitorAgain(g *group, master *node) {
	w.trace("the voters are told to monitor %s", master.ip)
	voters := w.sentinels[:w.voters]
	for _, s := range voters {
		s.turn(func() { w.must(s.core.Remove(g.name)) })
	}
	w.run(time.Second)
	w.history.forgetEpochs()
	for _, s := range voters {
		s.turn(func() {
			if w.named {
				s.core.Resolved(master.name, master.ip)
			}
			w.must(s.core.Monitor(g.name, master.addr(), 1))
			w.must(s.core.Configure(g.name, s.settings()))
		})
	}
}

func (w *world) must(err error) {
	if err != nil {
		w.fail("%w", err)
	}
}

// resetVoters moves the first group's master by hand and has the voters forget their epochs.
func (w *world) resetVoters(r *rand.Rand) {
	masters := make([]*node, len(w.groups))
	for i, g := range w.groups {
		masters[i] = w.sentinels[0].target(g)
	}
	g, former := w.groups[0], masters[0]
	masters[0] = g.nodes[(slices.Index(g.nodes, former)+1)%len(g.nodes)]
	w.history.forced = true
	w.moveByHand(g, masters[0])
	if r.IntN(2) == 0 {
		w.restartFromTemplate(masters...)
	} else {
		w.monitorAgain(g, masters[0])
	}
	// The old master takes writes for a while yet, and only then is it made a replica.
	w.after(5*time.Second, func() { former.replicaOf(masters[0].addr()) })
}
