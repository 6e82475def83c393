package engine

import (
	"slices"
	"strconv"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/clientlist"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/session"
)

// A command that concerns its connection cannot simply be forwarded, because to Redis the connection
// is the link. The node is sent a probe instead: the same command or a harmless form of it, which
// Redis checks as it would the real one. If Redis agrees, apply has the effect on the client.

// prepare sends what must precede a request, and returns the bytes to send for it. It returns nil
// if it has dealt with the request itself.
func (d *dispatcher) prepare(r *pipeline.Request, l *backend.Link) (wire []byte) {
	c, txn := d.client, r.Transaction()
	if l.Private() {
		c.private.repeatCaching(r)
	}
	beginsWhole := txn != nil && txn.Whole() && txn.BeginsWith(r)
	if l.Node().Valkey && c.writes.any && !l.ToReplica() && (txn == nil || beginsWhole) {
		primeScripts(c, r, l)
	}
	if txn != nil {
		d.prepareMember(r, l)
	}
	if r.Op == command.Plain || r.Op == command.Ping || r.Op.RunsScript() && !l.ToReplica() {
		return r.Raw()
	}
	args := resp.Arguments(nil, r.Raw())
	switch {
	case txn != nil:
		r.SetProbe(probeFor(c, r, args, l))
		return r.QueuedAs()
	case r.MayBlock():
		return prepareBlocking(c, r, args, l)
	case r.Op == command.Topology && startsReplication(r.Spec):
		c.private.openTunnel(r)
		return nil
	case r.Op == command.Subscription:
		c.private.confirmationsDue = c.session.ConfirmationsFor(r.Spec, args)
	case r.Op == command.EvalSHA && l.ToReplica():
		return introduceScript(c, r, args, l)
	}
	if probe := probeFor(c, r, args, l); probe != nil {
		return probe
	}
	return r.Raw()
}

func (d *dispatcher) prepareMember(r *pipeline.Request, l *backend.Link) {
	txn := r.Transaction()
	if txn.BeginsWith(r) {
		txn.Restart()
	}
	d.wholeLink = nil
	if txn.Whole() && r.IsMember() {
		d.wholeLink = l
	}
}

// probeFor returns nil for a command that is sent as it is.
func probeFor(c *client, r *pipeline.Request, args [][]byte, l *backend.Link) []byte {
	switch r.Op {
	case command.Hello:
		return probeHello(c, args)
	case command.Scan:
		return probeScan(r.Spec, args, l.Node())
	case command.Topology:
		return probeTopology(c, r.Spec)
	case command.ClientSetName:
		return resp.AppendCommand(nil, args[0], args[1], probeName(args[2]))
	case command.ClientSetInfo:
		c.noteLibrary(args)
		return nil
	case command.ClientReply:
		return probeClientReply(args)
	case command.ClientList:
		return probeClientList(args, l.Node())
	case command.ClientKill:
		return probeClientKill(args, l.Node())
	case command.ClientUnblock:
		return probeClientUnblock(c, args)
	case command.ClientTracking:
		return c.private.inbox.probeTracking(args)
	default:
		return nil
	}
}

// probeHello names the client's protocol if the call does not, since the link may speak the other.
func probeHello(c *client, args [][]byte) []byte {
	if len(args) == 1 && c.queue.Transaction() == nil {
		args = append(args, strconv.AppendInt(nil, int64(c.session.Protocol()), 10))
	}
	for _, at := range session.ParseHello(args).NamesAt {
		args[at] = probeName(args[at])
	}
	return resp.AppendCommand(nil, args...)
}

// probeName keeps the link's name, unless the client's is one that Redis will refuse.
func probeName(name []byte) []byte {
	switch bad := slices.IndexFunc(name, func(c byte) bool { return c < '!' || c > '~' }); {
	case bad < 0:
		return []byte(topology.MasterLinkName)
	case name[bad] == 0:
		// Redis 7.0 refuses a NUL. Later versions neither check nor show what follows it.
		return []byte(topology.MasterLinkName + "\x00")
	default:
		return name
	}
}

// probeTopology spoils a transaction that holds a command which the proxy refuses.
func probeTopology(c *client, spec *command.Spec) []byte {
	if c.service.route.Settings.AllowTopologyCommands && !startsReplication(spec) {
		return nil
	}
	return session.Poison
}

// probeClientReply never silences the link, whose replies are matched by counting.
func probeClientReply(args [][]byte) []byte {
	if command.Is(args[2], "off") || command.Is(args[2], "skip") {
		return resp.AppendCommand(nil, args[0], args[1], []byte("ON"))
	}
	return nil
}

// probeClientUnblock names the link on which the other client is blocked.
func probeClientUnblock(c *client, args [][]byte) []byte {
	id, ok := resp.ParseInt(args[2])
	if !ok {
		return nil
	}
	args[2] = []byte(clientlist.Nobody)
	c.service.visit(clientID(id), func(target *client) {
		if l := target.private.link; target.queue.Blocked() && l != nil && l.Ready() {
			args[2] = strconv.AppendInt(nil, l.ID(), 10)
		}
	})
	return resp.AppendCommand(nil, args...)
}
