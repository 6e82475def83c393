package engine

import (
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/session"
)

// A client that has called CLIENT MAINT_NOTIFICATIONS ON is told when the master is away and when one
// is back. Its library stretches its timeout in between, and so does not send a write again.

// notableSilence is how long a master may owe an answer before clients are told that it is away.
const notableSilence = 500 * time.Millisecond

// setNotifications answers CLIENT MAINT_NOTIFICATIONS, which the nodes do not have.
func (c *client) setNotifications(r *pipeline.Request) {
	switch on, valid := session.ParseNotifications(c.worker.arguments(r.Raw())); {
	case !valid:
		c.complete(r, reply.Syntax)
	case on && c.session.Protocol() != resp.RESP3:
		c.complete(r, reply.NotificationsNeedRESP3)
	default:
		c.session.SetNotifications(on)
		c.complete(r, reply.OK)
		// A client that connects anew to try again should be patient from its first command on.
		if n := &c.service.notifier; n.told != nil {
			n.tell(c)
		}
	}
}

// notifier sends one loop's maintenance notifications for one master.
type notifier struct {
	// told has the clients who are owed a FAILED_OVER. go-redis counts them, so they must pair off.
	told     map[*client]struct{}
	sequence int64
}

func (n *notifier) tick(s *service) {
	switch route := s.route; {
	case route.Term == nil:
	case !route.Open(s.now()) || route.Hold || route.Term.Silence(s.now()) > notableSilence:
		n.announceAbsence(s)
	case n.told != nil:
		n.announceReturn()
	}
}

func (n *notifier) announceAbsence(s *service) {
	if n.told == nil {
		n.told = map[*client]struct{}{}
		n.sequence++
	}
	for _, c := range s.clients {
		n.tell(c)
	}
}

func (n *notifier) tell(c *client) {
	// An idle client reads nothing, so notices would pile up for it. It is told once it speaks.
	if _, told := n.told[c]; !told && !c.leaving && c.session.WantsNotifications() && c.peer.lastRead.After(c.peer.lastNotified) {
		n.told[c], c.peer.lastNotified = struct{}{}, c.service.now()
		c.push(reply.FailingOver(n.sequence, c.service.route.HoldTimeout()))
	}
}

func (n *notifier) announceReturn() {
	n.sequence++
	notice := reply.FailedOver(n.sequence)
	for c := range n.told {
		if c.session.WantsNotifications() {
			c.push(notice)
		}
	}
	n.told = nil
}

// tellToMove has a client connect anew, to the same address, behind which there is another proxy.
//
// It waits until the client is sure to read that. A pool takes a connection with an unread notice for a
// healthy one, and would send a command on it long after it was closed.
func (n *notifier) tellToMove(c *client) {
	told := c.service.drain.told
	if _, done := told[c]; done || !c.session.WantsNotifications() || c.movable() {
		return
	}
	if c.queue.Head() != nil || c.session.Subscribed() || c.readsWhileIdle() {
		told[c] = c.service.now()
		n.sequence++
		c.push(reply.Moving(n.sequence, movingTime))
	}
}

// noteLibrary takes its name from CLIENT SETINFO, which a node before Redis 7.2 refuses.
func (c *client) noteLibrary(args [][]byte) {
	if len(args) == 4 && command.Is(args[2], "lib-name") {
		c.peer.eventDriven = isEventDriven(string(args[3]))
	}
}

func (c *client) readsWhileIdle() bool {
	return c.peer.eventDriven || isEventDriven(c.session.Labels().LibraryName)
}

func isEventDriven(library string) bool {
	return strings.HasPrefix(library, "ioredis") || strings.HasPrefix(library, "node-redis")
}

// release pairs off a FAILING_OVER for a client that leaves. The next process tells it anew.
func (n *notifier) release(c *client) {
	if _, told := n.told[c]; told && (c.queue.Head() == nil || c.queue.Blocked()) {
		delete(n.told, c)
		c.push(reply.FailedOver(n.sequence))
	}
}
