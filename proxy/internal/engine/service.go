package engine

import (
	"net"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/top"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// service is one master's clients and links in one loop. It is their backend.Host.
type service struct {
	worker   *worker
	shared   *shared
	upstream *upstream.Upstream
	route    *upstream.Route
	links    *backend.Pool
	counters traffic.Counters
	// cache and top are nil while they are off.
	cache *readCache
	top   *top.Recorder

	clients    map[clientID]*client
	nextClient uint64
	// waitingForLink are woken by a new route or a link that has opened. waitingForProgress are
	// woken when replicas or a congested link catch up. Every tick wakes both.
	waitingForLink, waitingForProgress []*client

	// termBegan is when this loop learned of the present master, and lastAway when it last found none that answers.
	termBegan, lastAway time.Time
	reads               readCount
	sharedMark          sharedMark
	toucher             toucher
	careless            carelessCommands
	finished            finishedScripts
	drain               drain
	notifier            notifier
	monitors            monitors
	settling
}

func newService(w *worker, master *shared) *service {
	u := master.upstream
	s := &service{worker: w, shared: master, upstream: u, route: u.Route(), clients: map[clientID]*client{}, monitors: monitors{}}
	s.links, s.toucher = backend.NewPool(&w.links, u, s.route, s), newToucher(s)
	s.cache = cacheFor(nil, s.route, len(w.engine.workers))
	return s
}

func (s *service) now() time.Time { return s.worker.loop.Now }

func (s *service) accept(conn net.Conn, asReplica bool) (accepted bool) {
	w := s.worker
	s.nextClient++
	accepted = s.admit(conn, clientID(s.nextClient*uint64(len(w.engine.workers))+uint64(w.index)), asReplica) != nil
	if accepted {
		s.counters.Accepted++
	}
	return accepted
}

// admit returns nil if it cannot take the connection.
func (s *service) admit(conn net.Conn, id clientID, asReplica bool) *client {
	if s.drain.over {
		return nil
	}
	c := newClient(s, id, conn)
	adopted, err := s.worker.loop.Adopt(conn, c)
	if err != nil {
		s.worker.engine.log.Warn("cannot take a client", "client", c.peer.addr, "cause", err)
		return nil
	}
	c.conn, c.peer.expectsReplica = adopted, asReplica
	s.clients[c.id] = c
	return c
}

// refresh adopts the upstream's newest route.
func (s *service) refresh() {
	s.wakeOnProgress()
	route := s.upstream.Route()
	if route == s.route {
		return
	}
	if route.Term != s.route.Term {
		s.termBegan, s.lastWithheld = s.now(), 0
	}
	s.route, s.cache = route, cacheFor(s.cache, route, len(s.worker.engine.workers))
	s.links.Follow(route)
	s.wakeWaiting()
}

func (s *service) wakeOnLink() {
	serveAll(&s.waitingForLink, func(c *client) {
		c.listed.waitingForLink = false
		c.wake()
	})
}

func (s *service) wakeOnProgress() {
	serveAll(&s.waitingForProgress, func(c *client) {
		c.listed.waitingForProgress = false
		c.wake()
	})
}

func (s *service) wakeWaiting() {
	s.wakeOnLink()
	s.wakeOnProgress()
}

// countOwnReply counts the errors that the proxy gives in a node's place.
func (s *service) countOwnReply(reply resp.Value) {
	if reply.HasCode("UNCERTAIN") {
		s.counters.Uncertain++
	} else if reply.HasCode("MASTERDOWN") {
		s.counters.MasterDown++
	}
}

// LinkSettled implements backend.Host.
func (s *service) LinkSettled() { s.wakeOnLink() }

// LinkDrained implements backend.Host.
func (s *service) LinkDrained() { s.wakeOnProgress() }

// Revoked implements backend.Host. Redis closes the clients of a deleted user too.
func (s *service) Revoked(id *backend.Identity) {
	for _, c := range s.clients {
		if c.login.identity == id {
			c.hangUp()
		}
	}
}

// InputGrew implements backend.Host.
func (s *service) InputGrew(bytes int) { s.worker.memory.linkInputGrew(bytes) }

// WakeAt implements backend.Host.
func (s *service) WakeAt(when time.Time) { s.worker.wakeAt(when) }
