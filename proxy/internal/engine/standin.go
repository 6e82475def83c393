package engine

import (
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
)

// dispatchWithoutMaster lets a replica answer for the master if it can, and holds the request if not.
func (d *dispatcher) dispatchWithoutMaster(r *pipeline.Request, kind linkKind) bool {
	c, s := d.client, d.client.service
	if l := d.standIn(r, kind); l != nil && l.Ready() {
		d.send(r, l)
		return true
	}
	if s.route.Refusal != nil {
		c.giveUpWithCause(r, s.route.Refusal)
		return true
	}
	masterLost := s.route.Term != nil && !s.route.Hold && !s.links.MasterReachable()
	if c.intake.ended && (masterLost || c.hold.waitedForMaster(r) && c.hold.abandoned(r)) {
		// The client has given up, and may send the command again on another connection.
		c.hangUp()
		return false
	}
	c.hold.count(r)
	s.links.WakeAfterBackOff()
	return c.hold.waitOrGiveUp(r, true)
}

// standIn returns a link to a replica that can answer for the master, or nil. With that, clients
// can connect and pass their health checks during a failover.
func (d *dispatcher) standIn(r *pipeline.Request, kind linkKind) *backend.Link {
	c, s := d.client, d.client.service
	if r.Transaction() != nil || r.Failures().OnReplicas > 0 || c.queue.OnMaster() > 0 || !s.route.Leased(s.now()) {
		return nil
	}
	group := d.standInGroup(r, kind)
	if group == nil {
		return nil
	}
	replica := s.route.Term.Pool.PickReplica(0, s.now(), 0, group.Allows())
	switch {
	case replica == nil:
		return nil
	case kind == onLoginLink:
		return c.login.linkTo(group.ReplicaNode(replica), r)
	case kind == onProbeLink:
		return group.Identity().ReplicaProbeLink(group.ReplicaNode(replica))
	default:
		return group.ReplicaLink(replica)
	}
}

// standInGroup returns the group in whose name a replica may answer the request, or nil if none may.
func (d *dispatcher) standInGroup(r *pipeline.Request, kind linkKind) *backend.Group {
	c, s := d.client, d.client.service
	switch {
	case kind == onProbeLink:
		return c.login.identity.BaseGroup(resp.RESP2)
	case kind == onPlainLink && (r.Op == command.Ping || r.Spec.Refused()):
		return c.login.group
	case kind != onLoginLink || s.route.Open(s.now()) || r.Op == command.Plain:
		return nil
	}
	// A replica may confirm only credentials that the master has accepted before.
	if id := s.links.KnownIdentity(c.login.credentialsIn(r)); id != nil {
		return id.BaseGroup(resp.RESP2)
	}
	return nil
}
