package engine

import (
	"slices"
	"strconv"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// session is what a client has set up on its connection.
type session struct {
	// identity and group are nil until the master has accepted the client.
	identity *identity
	group    *linkGroup
	groupKey
	// mustLogIn is true once the master has said so.
	mustLogIn bool
	// stranger is true of a client on another host that protected mode has not yet passed.
	stranger bool

	name, libraryName, libraryVersion string
	replies                           replyMode
	txn                               *transaction

	pinning
}

func (c *client) resetSession() {
	c.leavePrivateLink()
	c.setIdentity(nil)
	c.session = session{groupKey: groupKey{protocol: resp.RESP2}, stranger: c.stranger, libraryName: c.libraryName, libraryVersion: c.libraryVersion}
}

func (c *client) setIdentity(id *identity) {
	if old := c.identity; old != nil {
		old.clients--
		old.unusedSince = c.service.now()
	}
	if c.identity, c.group = id, nil; id != nil {
		id.clients++
		c.group = c.service.groupOf(id, c.groupKey)
	}
}

// bypassesVetting reports whether a command can go ahead before the client is known to be accepted.
func (c *client) bypassesVetting(r *request) bool {
	switch r.op {
	case command.Quit, command.Reset, command.Intruder:
		return true
	case command.Auth, command.Hello:
		return r.vets || !c.stranger || !c.worker.limits.ProtectedMode
	default:
		return false
	}
}

// vet asks the master whether a new connection may go on without logging in. It is asked for each
// client: a link that was opened before a password was set would let anyone in.
func (c *client) vet(r *request) bool {
	switch {
	case r != c.head:
		return false
	case c.mustLogIn && (r.op == command.Unknown || r.spec.Refused()):
		// Redis finds fault with these before it asks who sent them, and has the words for it.
		r.op, r.access, r.admitted, r.exclusive = command.Plain, command.Inspect, true, true
	case c.mustLogIn && r.op == command.Exec:
		c.complete(r, abortedBy(errNoAuth))
	case c.mustLogIn:
		c.complete(r, errNoAuth)
	default:
		vetting := c.newVetting()
		vetting.client, vetting.arrived, vetting.next = c, r.arrived, r
		c.head, c.cursor = vetting, vetting
		c.queued++
		c.queuedBytes += len(vetting.raw)
	}
	return true
}

func (c *client) newVetting() *request {
	r := c.worker.newRequest()
	r.raw = resp.AppendCommand(r.raw, upstream.Credentials{}.Hello(resp.RESP2)...)
	r.spec, r.op, r.access = command.Invalid, command.Hello, command.Inspect
	r.vets, r.admitted, r.exclusive, r.muting = true, true, true, muteAll
	return r
}

func (c *client) finishVetting(r *request, l *link, reply resp.Value) {
	switch {
	case reply.HasCode("NOAUTH"):
		c.mustLogIn, c.stranger = true, false
	case reply.IsError():
		c.write(reply)
		c.hangUp()
	case c.stranger && c.worker.limits.ProtectedMode:
		c.service.counters.Closed[traffic.Protected]++
		c.write(errProtected)
		c.hangUp()
	default:
		c.stranger = false
		c.setIdentity(c.service.identityOf(upstream.Credentials{}, l))
		r.warms = c.warm()
	}
}

// failVetting answers the commands that waited for it. They are given up together, so that none of
// a pipelined transaction runs without its MULTI.
func (c *client) failVetting(vetting *request, refusal resp.Value) {
	if vetting.next == nil {
		c.write(refusal)
		c.hangUp()
		return
	}
	for r := vetting.next; r != nil; r = r.next {
		if r.op == command.Multi {
			c.sealed = true
		}
		if r.state == queued && r.op != command.Quit {
			c.store(r, refusal)
		}
	}
	c.complete(vetting, nil)
}

// warm opens the links for the client's new state, while its password is sure to be good.
func (c *client) warm() bool {
	s := c.service
	if c.group == nil || !s.masterReachable() {
		return false
	}
	s.openAnchor(c.identity)
	s.open(&c.group.plain, s.route.Term.Master, c.group)
	return true
}

func (c *client) warming() bool {
	isOpening := func(l *link) bool { return l != nil && l.state == opening }
	return c.group != nil && c.service.masterReachable() && (isOpening(c.identity.anchor) || isOpening(c.group.plain))
}

// hello is the options of a call of HELLO. Redis checks them.
type hello struct {
	protocol    resp.Protocol
	credentials upstream.Credentials
	// names are the positions of SETNAME's values.
	names []int
}

func parseHello(args [][]byte) (h hello) {
	if len(args) > 1 {
		version, _ := resp.ParseInt(args[1])
		h.protocol = resp.Protocol(version)
	}
	for at := 2; at < len(args)-1; at++ {
		if command.Is(args[at], "auth") && at+2 < len(args) {
			h.credentials = newCredentials(args[at+1], args[at+2])
			at += 2
		} else if command.Is(args[at], "setname") {
			at++
			h.names = append(h.names, at)
		}
	}
	return h
}

func newCredentials(user, password []byte) upstream.Credentials {
	return upstream.Credentials{Given: true, User: string(user), Password: config.Secret(password)}
}

func (c *client) probeHello(args [][]byte) []byte {
	if len(args) == 1 && c.txn == nil {
		return encode("HELLO", strconv.Itoa(int(c.protocol)))
	}
	for _, at := range parseHello(args).names {
		args[at] = probeName(args[at])
	}
	return resp.AppendCommand(nil, args...)
}

// probeName keeps the link's name, unless the client's is one that Redis will refuse.
func probeName(name []byte) []byte {
	switch bad := slices.IndexFunc(name, func(c byte) bool { return c < '!' || c > '~' }); {
	case bad < 0:
		return []byte(topology.LinkName)
	case name[bad] == 0:
		// Redis 7.0 refuses a NUL. Later versions neither check nor show what follows it.
		return []byte(topology.LinkName + "\x00")
	default:
		return name
	}
}

func (c *client) applyLogin(op command.Op, args [][]byte, l *link, reply resp.Value) resp.Value {
	id, former, protocol := c.identity, c.identity, c.protocol
	switch op {
	case command.Select:
		c.database, _ = resp.ParseInt(args[1])
	case command.Hello:
		h := parseHello(args)
		if h.protocol != 0 {
			c.protocol = h.protocol
		}
		for _, at := range h.names {
			c.name = string(args[at])
		}
		if h.credentials.Given || id == nil {
			id = c.service.identityOf(h.credentials, l)
		}
		reply = c.ownHello(reply)
	default:
		id = c.service.identityOf(credentialsOf(op, args), l)
	}
	if c.setIdentity(id); l.owner != nil {
		l.group = c.group
	}
	if op != command.Select && former != nil && former != id && c.group.selector == nil {
		c.group.selector = c.service.groupOf(former, groupKey{c.database, protocol}).selectedBy()
	}
	return reply
}

// ownHello makes a reply to HELLO speak of the client's connection to a master.
func (c *client) ownHello(reply resp.Value) resp.Value {
	return replaceFields(reply, func(name string, value resp.Value) resp.Value {
		switch name {
		case "id":
			return resp.AppendInt(nil, int64(c.id))
		case "role":
			return resp.AppendBulk(nil, "master")
		default:
			return value
		}
	})
}
