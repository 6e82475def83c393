package engine

import (
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// gate holds a reply back until write_acks replicas have what it reports. It reports whether it did.
func (c *client) gate(r *request, reply resp.Value) bool {
	if !c.showsData(r, reply) {
		return false
	}
	r.state = gated
	c.keep(r, reply)
	c.takeTicket(r)
	return true
}

func (c *client) showsData(r *request, reply resp.Value) bool {
	switch {
	case r.isMember(), r.mayBlock() && reply.IsNull():
		return false
	case reply.IsError() && !r.op.RunsScript() && !reply.HasCode("WRONGTYPE"):
		return false
	default:
		return r.writes() || c.service.route.Linearizable() && (r.access == command.Read || r.op == command.Scan || r.keys.Digest() != 0 && r.access == command.Inspect)
	}
}

func (c *client) takeTicket(r *request) {
	s := c.service
	r.term, r.ticket, r.gatedAfter = s.route.Term, s.route.Term.Pool.Next(), s.now().Sub(r.arrived)
	r.term.Await(r.ticket)
}

// reviewGate opens the gate, fails the request, or has the client wait on.
func (c *client) reviewGate(r *request) {
	s := c.service
	switch term := s.route.Term; {
	case r.term.Pool.Acknowledged() >= r.ticket || s.route.Settings.WriteAcks == 0:
		r.state = answered
	case r.term != term && r.term.Lineage == term.Lineage:
		c.takeTicket(r)
		c.await()
	case r.term != term && r.repeatable() && r.txn == nil && !r.exclusive:
		c.setBack(r, lost, nil)
	case r.term == term && s.now().Sub(r.arrived)-r.gatedAfter < s.route.HoldTimeout():
		c.await()
	case r.repeatable():
		c.store(r, errUnconfirmedRead)
	default:
		c.store(r, errUnacknowledged)
	}
}
