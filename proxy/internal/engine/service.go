package engine

import (
	"net"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// service is one master's clients and links in one loop.
type service struct {
	worker   *worker
	upstream *upstream.Upstream
	route    *upstream.Route
	counters traffic.Counters

	clients    map[clientID]*client
	nextClient uint64
	identities map[identityKey]*identity
	// outage numbers the times that replicas have judged logins, from one.
	outage uint64
	links  map[*link]struct{}
	// login judges credentials, on the master and on a replica while the master is away.
	login, replicaLogin loginLinks
	idleLinks           int

	// parked clients wait for a route or a link, awaiting ones for replicas or a link to catch up.
	parked, awaiting []*client
	// retryAt is when the master is tried again after it failed or refused.
	retryAt time.Time
	// termBegan is when this loop learned of the present master.
	termBegan time.Time
	// readTurn counts reads, for balancing.
	readTurn uint
	blanket  blanket

	// What a switchover waits for: commands on the master, links to a former one, and subscribers
	// that have no link.
	busy, retiring, adrift int
	settledSeq             uint64
}

func newService(w *worker, u *upstream.Upstream) *service {
	return &service{
		worker: w, upstream: u, route: u.Route(), outage: 1,
		clients:    map[clientID]*client{},
		identities: map[identityKey]*identity{},
		links:      map[*link]struct{}{},
	}
}

func (s *service) now() time.Time { return s.worker.loop.Now }

func (s *service) accept(conn net.Conn) (accepted bool) {
	w := s.worker
	if w.draining() {
		return false
	}
	s.nextClient++
	c := newClient(s, clientID(s.nextClient*uint64(len(w.engine.workers))+uint64(w.index)), conn)
	var err error
	if c.conn, err = w.loop.Adopt(conn, c); err != nil {
		w.engine.log.Warn("cannot take a client", "client", c.addr, "cause", err)
		return false
	}
	s.clients[c.id] = c
	s.counters.Accepted++
	return true
}

// refresh adopts the upstream's newest route.
func (s *service) refresh() {
	s.wakeAwaiting()
	old := s.route
	if s.route = s.upstream.Route(); s.route == old {
		return
	}
	if s.route.Term != old.Term {
		s.termBegan, s.retryAt = s.now(), time.Time{}
		s.leave(old.Term)
	} else if !slices.Equal(s.route.Replicas, old.Replicas) {
		s.dropLostReplicas()
	}
	s.anchorIdentities()
	s.wakeWaiting()
}

// leave ends all links of a former term. After a handover they may finish what they were doing.
// Otherwise they are cut: a deposed master's acknowledgement would be a lie.
func (s *service) leave(former *upstream.Term) {
	for l := range s.links {
		if former.Lineage == s.route.Term.Lineage {
			l.retire()
		} else {
			l.close()
		}
	}
}

func (s *service) dropLostReplicas() {
	for l := range s.links {
		if l.toReplica() && l.state != retiring && !slices.Contains(s.route.Replicas, l.node) {
			l.close()
		}
	}
}

func (s *service) wakeParked() { wakeAll(&s.parked, func(c *client) { c.parked = false }) }

func (s *service) wakeAwaiting() { wakeAll(&s.awaiting, func(c *client) { c.awaiting = false }) }

func (s *service) wakeWaiting() {
	s.wakeParked()
	s.wakeAwaiting()
}

func wakeAll(list *[]*client, unlist func(*client)) {
	drain(list, func(c *client) {
		unlist(c)
		c.wake()
	})
}

func (s *service) tick() {
	s.wakeWaiting()
	s.anchorIdentities()
	s.forgetIdentities()
	for l := range s.links {
		l.tick()
	}
}

func (s *service) reportSettled() {
	if s.route.Current && s.settledSeq != s.route.Seq && s.busy+s.retiring+s.adrift == 0 {
		s.settledSeq = s.route.Seq
		s.upstream.Settled(s.worker.index, s.settledSeq)
	}
}
