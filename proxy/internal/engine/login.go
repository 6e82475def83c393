package engine

import (
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/reply"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/session"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// login is as whom the nodes have accepted a client, and so which links it may use. The proxy keeps
// no list of users: a node judges every login.
type login struct {
	client *client
	// identity and group are nil until a node has accepted the client.
	identity *backend.Identity
	group    *backend.Group
	// required is true once the master has said that the client must log in.
	required bool
	// stranger is true of a client on another host that protected mode has not yet passed.
	stranger bool
}

func (n *login) accepted() bool { return n.identity != nil }

func (n *login) user() string {
	if n.identity == nil {
		return upstream.DefaultUser
	}
	return n.identity.Credentials().Name()
}

func (n *login) reset() {
	n.become(nil)
	n.required = false
}

// become moves the client to the links of an identity that suit its database and protocol.
func (n *login) become(id *backend.Identity) {
	if n.identity != nil {
		n.identity.Leave()
	}
	n.identity, n.group = id, nil
	if id != nil {
		id.Join()
		n.group = id.Group(n.client.session.Database(), n.client.session.Protocol())
	}
}

// letsThrough reports whether a command can go ahead before the client is known to be accepted.
func (n *login) letsThrough(r *pipeline.Request) bool {
	switch r.Op {
	case command.Quit, command.Reset, command.Intruder:
		return true
	case command.Auth, command.Hello:
		return !n.stranger || !n.client.worker.limits.ProtectedMode
	default:
		return false
	}
}

// check asks the master whether a new connection may go on without logging in. It is asked for each
// client, because a link that was opened before a password was set would let anyone in.
func (n *login) check(r *pipeline.Request) (dealtWith bool) {
	c := n.client
	switch {
	case r != c.queue.Head():
		return false
	case !n.required:
		check := n.newCheck()
		check.Arrived = r.Arrived
		c.queue.PushFront(check)
	case r.Op == command.Unknown || r.Spec.Refused():
		// Redis finds fault with these before it asks who sent them, and has the words for it.
		r.Op, r.Access, r.Interpreted, r.Exclusive = command.Plain, command.Inspect, true, true
	case r.Op == command.Exec:
		c.complete(r, reply.AbortedBy(reply.NoAuth))
	default:
		c.complete(r, reply.NoAuth)
	}
	return true
}

// newCheck returns a hidden HELLO without credentials.
func (n *login) newCheck() *pipeline.Request {
	r := n.client.worker.requests.New(n.client.service.links.Encode(upstream.Credentials{}.Hello(resp.RESP2, topology.MasterLinkName)...))
	r.Spec, r.Op, r.Access = command.Invalid, command.Hello, command.Inspect
	r.ChecksLogin, r.Interpreted, r.Exclusive, r.Muting = true, true, true, pipeline.MuteAll
	return r
}

func (n *login) finishCheck(r *pipeline.Request, l *backend.Link, answer resp.Value) {
	c := n.client
	switch {
	case answer.HasCode("NOAUTH"):
		n.required, n.stranger = true, false
	case answer.IsError():
		c.write(answer)
		c.hangUp()
	case n.stranger && c.worker.limits.ProtectedMode:
		c.service.counters.Closed[traffic.Protected]++
		c.write(reply.Protected)
		c.hangUp()
	default:
		n.stranger = false
		n.become(c.service.links.Identity(upstream.Credentials{}, l))
		r.AwaitsLinks = n.openLinks()
	}
}

// failCheck answers the commands that waited for the check. They are given up together, so that none
// of a pipelined transaction runs without its MULTI.
func (n *login) failCheck(check *pipeline.Request, refusal resp.Value) {
	c := n.client
	if check.Next() == nil {
		c.write(refusal)
		c.hangUp()
		return
	}
	for r := check.Next(); r != nil; r = r.Next() {
		if r.Op == command.Multi {
			c.intake.sealed = true
		}
		if r.State() == pipeline.Queued && r.Op != command.Quit {
			c.replaceReply(r, refusal)
		}
	}
	c.complete(check, nil)
}

// openLinks opens the links for the client's new state, while its password is sure to be good.
func (n *login) openLinks() (opening bool) { return n.group != nil && n.group.OpenLinks() }

func (n *login) linksOpening() bool { return n.group != nil && n.group.LinksOpening() }

// linkTo returns the login link on which a node judges the request.
func (n *login) linkTo(node *upstream.Node, r *pipeline.Request) *backend.Link {
	return n.client.service.links.LoginLink(node, n.credentialsIn(r).Given)
}

func (n *login) credentialsIn(r *pipeline.Request) upstream.Credentials {
	return credentialsOf(r.Op, n.client.worker.arguments(r.Raw()))
}

// credentialsOf returns those in a call of AUTH or HELLO. Other commands have none.
func credentialsOf(op command.Op, args [][]byte) upstream.Credentials {
	given := func(user, password []byte) upstream.Credentials {
		return upstream.Credentials{Given: true, User: string(user), Password: config.Secret(password)}
	}
	switch {
	case op == command.Auth && len(args) == 2:
		return given([]byte(upstream.DefaultUser), args[1])
	case op == command.Auth:
		return given(args[1], args[2])
	case op == command.Hello:
		if at := session.ParseHello(args).UserAt; at > 0 {
			return given(args[at], args[at+1])
		}
	}
	return upstream.Credentials{}
}

// apply follows an AUTH, HELLO or SELECT that a node has accepted, and that the session has applied.
func (n *login) apply(op command.Op, args [][]byte, l *backend.Link) {
	id, former := n.identity, n.group
	if credentials := credentialsOf(op, args); credentials.Given || id == nil {
		id = n.client.service.links.Identity(credentials, l)
	}
	n.become(id)
	if l.Private() {
		l.Regroup(n.group)
	}
	if former != nil && former.Identity() != id {
		n.group.InheritDatabase(former)
	}
}
