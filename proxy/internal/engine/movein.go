package engine

import (
	"errors"
	"math"
	"net"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/session"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// formerLineage stands for any that ended before this process began.
const formerLineage = upstream.Lineage(math.MaxUint64)

var errLinkLost = errors.New("its subscriptions or its blocked call could not be moved without a gap")

// BeginIDsAt leaves the lower IDs to the clients of a former process. It must be called before Run.
func (e *Engine) BeginIDsAt(first int64) {
	for _, w := range e.workers {
		for _, s := range w.services {
			s.nextClient = uint64(first) / uint64(len(e.workers))
		}
	}
}

// Adopt takes over a former process's client. conns are its connection and that of its link, if it has one.
func (n Entrance) Adopt(record *handover.Client, conns []net.Conn) {
	e := n.engine
	w := e.workers[uint64(record.ID)%uint64(len(e.workers))]
	e.clients.Add(1)
	reject := func() {
		for _, conn := range conns {
			_ = conn.Close()
		}
	}
	posted := w.loop.Post(func() {
		// Those that are adopted have been closed or taken over by then.
		defer reject()
		s := n.master.services[w.index]
		s.refresh()
		c := s.admit(conns[0], clientID(record.ID), record.ExpectsReplica)
		if c == nil {
			n.Release()
		} else if err := c.unpack(record, conns[1:]); err != nil {
			e.log.Warn("closing a client", "client", c.peer.addr, "cause", err)
			c.close()
		}
	})
	if !posted {
		reject()
		n.Release()
	}
}

func (c *client) unpack(record *handover.Client, link []net.Conn) error {
	s := c.service
	c.session, c.peer.connected = session.FromRecord(&record.Session, s.route.Commands), record.Connected
	c.peer.eventDriven = record.EventDriven
	if record.Login != nil {
		c.login.stranger = false
		c.login.become(s.links.AdoptIdentity(record.Login, record.Vouched))
		c.login.group.AdoptSelector(record.Selector)
		c.login.openLinks()
	}
	if record.Session.InTransaction {
		c.queue.Reopen()
	}
	sameMaster := s.route.Term != nil && s.route.Term.Master.RunID == record.MasterID
	c.writes.any = record.Wrote
	if record.Unconfirmed {
		if c.writes.unconfirmed = formerLineage; sameMaster && !record.Lost {
			c.writes.unconfirmed = s.route.Term.Lineage
		}
	}
	if len(record.Input) > 0 {
		if record.Wrote {
			c.writes.resumePipeline()
		}
		c.intake.in.Prepend(&c.worker.buffers, record.Input)
		c.intake.parse()
	}
	c.wake()
	if record.Blocked != nil && !c.unpackBlocked(record.Blocked) {
		return errLinkLost
	}
	if sameMaster && len(link) > 0 {
		return c.adoptLink(record.Link, link[0])
	}
	return c.doWithoutLink()
}

func (c *client) unpackBlocked(record *handover.Blocked) bool {
	r := c.queue.Head()
	if r == nil || !r.MayBlock() {
		return false
	}
	interpret(c, r)
	c.blocked = newBlockedCall(r.Spec, c.worker.arguments(r.Raw()), c.service.now())
	c.blocked.deadline, c.blocked.positions, c.blocked.positionUnknown = record.Deadline, record.Positions, record.PositionUnknown
	r.Reissuable = c.blocked.timeout.At > 0
	return true
}

func (c *client) adoptLink(record *handover.Link, conn net.Conn) error {
	l, err := c.login.group.AdoptLink(&c.private, record, conn)
	if err != nil {
		return err
	}
	c.private.link = l
	if r := c.queue.Head(); c.blocked != nil {
		l.Send(&c.receiver, r, nil)
		if record.BeaconFollows {
			l.Ask(nil, nil)
		}
		c.queue.Sent(r, traffic.ToMaster)
		c.dispatcher.masterLink = l
		if r.Writes() {
			c.writes.begin(r)
		}
	}
	return nil
}

// doWithoutLink is as at a change of master. Without a master, nothing shows that there has been one.
func (c *client) doWithoutLink() error {
	route := c.service.route
	unknownMaster := route.Term == nil && (c.session.Subscribed() || c.session.Monitoring())
	staysBehind := c.session.Subscribed() && route.Settings.Subscribers != config.MoveSubscribers
	if unknownMaster || staysBehind || c.blocked != nil && !c.queue.Head().Reissuable {
		return errLinkLost
	}
	c.private.noteLoss(nil)
	return nil
}
