package engine

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

const (
	// A client's window is how many commands it may have on links. It shrinks with the size of its
	// replies, so that a client which does not read them costs about windowBytes.
	initialWindow = 16
	windowBytes   = 4 << 20
	// bulkyCommand is the least limit that Redis can be given on one command. It closes a connection
	// that passes its limit, and that must not be a shared one.
	bulkyCommand = 1 << 20
	// A client whose last reply was bulkyReply or more gets a link of its own, so that others need
	// not wait behind its next. It does only while the process has fewer than spareLinks.
	bulkyReply = 256 << 10
	spareLinks = 256
)

// flight is a client's commands on links.
type flight struct {
	inFlight, window int
	bulkyReplies     bool
	// All of a client's commands on the master share masterLink, which keeps them in order.
	onMaster   int
	masterLink *link
	// These summarise the keys of reads on replicas, and of writes, since there last were none.
	readDigest, writeDigest uint64
	// barrier is an exclusive request that is on a link.
	barrier *request
	// lastAnswered is the newest undelivered request that the private link has answered.
	lastAnswered *request
	// rewinding stops dispatch until all is back and the failed requests have been sorted out.
	rewinding bool

	// awaited is the link that the next request waits for.
	awaited *link
	// heldSince is when the master first failed the client, or zero. heldBytes is its part of max_held.
	heldSince time.Time
	heldBytes int

	// wroteAt, wroteTicket and wroteIn describe the last write that has returned.
	wroteAt     time.Time
	wroteTicket readpool.Ticket
	wroteIn     *upstream.Term
	// unconfirmed is the lineage of the oldest write that no WAIT has confirmed, or zero.
	unconfirmed upstream.Lineage
}

// lane is the kind of link to the master that a command needs.
type lane uint8

const (
	// plainLane is the link that all alike clients share.
	plainLane lane = iota
	scriptLane
	// judgeLane asks the master's verdict on a command that the proxy carries out itself.
	judgeLane
	// loginLane is the same for credentials, and for clients that have yet to be accepted.
	loginLane
	// privateLane is a link of the client's own, for as long as it is needed.
	privateLane
	// noLane is for commands that no node sees.
	noLane
)

// treatment is how the commands of one Op are dispatched, outside a transaction.
type treatment struct {
	lane      lane
	exclusive bool
}

var treatments = [command.OpCount]treatment{
	command.Eval:         {lane: scriptLane},
	command.EvalSHA:      {lane: scriptLane},
	command.FunctionCall: {lane: scriptLane},

	command.ConfigSet:   {plainLane, true},
	command.ACLChange:   {plainLane, true},
	command.ScriptLoad:  {plainLane, true},
	command.ScriptFlush: {plainLane, true},
	command.ClientKill:  {plainLane, true},

	command.Unknown:        {privateLane, true},
	command.Solitary:       {privateLane, true},
	command.Interrupt:      {privateLane, true},
	command.Topology:       {privateLane, true},
	command.Flag:           {privateLane, true},
	command.Setting:        {privateLane, true},
	command.Fieldset:       {privateLane, true},
	command.Blocking:       {privateLane, true},
	command.Wait:           {privateLane, true},
	command.Monitor:        {privateLane, true},
	command.Subscription:   {privateLane, true},
	command.Watch:          {privateLane, true},
	command.ClientTracking: {privateLane, true},

	command.Auth:          {loginLane, true},
	command.Hello:         {judgeLane, true},
	command.Select:        {judgeLane, true},
	command.Unwatch:       {judgeLane, true},
	command.ClientID:      {judgeLane, true},
	command.ClientGetName: {judgeLane, true},
	command.ClientSetName: {judgeLane, true},
	command.ClientSetInfo: {judgeLane, true},
	command.ClientInfo:    {judgeLane, true},
	command.ClientReply:   {judgeLane, true},
	command.ClientList:    {plainLane, true},

	command.Reset:    {noLane, true},
	command.Quit:     {noLane, true},
	command.Intruder: {noLane, true},
}

// dispatch sends the client's requests in order, until one has to wait.
func (c *client) dispatch() {
	for c.cursor != nil && c.barrier == nil && !c.rewinding {
		if r := c.cursor; r.state != queued {
			c.cursor = r.next
		} else if !c.dispatchOne(r) {
			return
		}
	}
}

// dispatchOne reports false if the request has to wait. Whatever it waits for wakes the client.
func (c *client) dispatchOne(r *request) bool {
	if r.txn != nil && r.txn.link != nil {
		c.send(r, r.txn.link)
		return true
	}
	if c.inFlight >= c.window || c.out.size > 0 && c.paused() || c.storedBytes > pauseBytes && r != c.head {
		return false
	}
	if !r.admitted {
		if c.identity == nil && !c.bypassesVetting(r) {
			return c.vet(r)
		}
		c.admit(r)
	}
	if r.exclusive && r != c.head {
		return false
	}
	if (r.op != command.Plain || r.txn != nil || c.tunnelled) && c.answerLocally(r) {
		return true
	}
	if r.access == command.Read && r.txn == nil && !r.exclusive {
		return c.dispatchRead(r)
	}
	return c.dispatchToMaster(r)
}

// admit gives a request its meaning. No barrier is out, so the connection's state is settled.
func (c *client) admit(r *request) {
	r.admitted, r.exclusive = true, treatments[r.op].exclusive
	c.lastCommand = r.spec
	if c.replies != repliesOn || c.caching != nil || r.op == command.ClientCaching {
		c.admitModifiers(r)
	}
	if c.txn != nil || r.op == command.Multi {
		c.admitToTransaction(r)
	}
}

func (c *client) answerLocally(r *request) bool {
	switch {
	case r.op == command.Reset && !c.tunnelled:
		c.resetSession()
		c.complete(r, replyReset)
	case r.op == command.Quit:
		c.complete(r, replyOK)
	case r.op == command.Intruder:
		c.hangUp()
	case c.tunnelled:
		c.forwardInTunnel(r)
	case r.txn != nil:
		return c.answerDoomed(r)
	case r.op == command.Topology && !c.service.route.Settings.AllowTopologyCommands:
		c.complete(r, errTopology)
	case r.blocking != nil && c.ended:
		// Issued again, it would take an item for nobody.
		c.hangUp()
	default:
		return r.mayBlock() && c.answerOverdue(r)
	}
	return true
}

func (c *client) dispatchToMaster(r *request) bool {
	if c.inFlight > c.onMaster && c.overtakesReads(r) {
		return false
	}
	lane := c.laneFor(r)
	if c.awaited != nil && c.answerFailedLink(r) {
		return true
	}
	if !c.service.takes(r) {
		return c.dispatchWithoutMaster(r, lane)
	}
	l := c.masterLink
	if c.onMaster == 0 {
		l = c.linkIn(lane, r)
	} else if !c.mayFollow(l, lane) {
		return false
	}
	if l.state != ready {
		c.awaited = l
		return c.hold(r)
	}
	return c.offer(r, l)
}

// offer sends a request on a ready link, unless the node is far behind in reading it.
func (c *client) offer(r *request, l *link) (sent bool) {
	if l.congested() && (c.inFlight > 0 || !l.fitsIn(r)) {
		// One that a reply will wake keeps no place in the line, or the first would always be first.
		if c.inFlight == 0 {
			c.await()
		}
		return false
	}
	c.send(r, l)
	return true
}

// mayFollow reports whether a command can go behind the client's earlier ones on their link.
// Otherwise it waits for their replies.
func (c *client) mayFollow(l *link, lane lane) bool {
	switch {
	case l.state != ready:
		return false
	case lane == privateLane:
		return l == c.private
	default:
		return lane != scriptLane || l != c.group.plain
	}
}

// overtakesReads reports whether a read that is still on a replica might see this command's effect,
// or be answered after a push that the command causes.
func (c *client) overtakesReads(r *request) bool {
	if r.txn != nil || c.listens() {
		return true
	}
	return !r.access.Repeatable() && (c.service.route.Settings.Reads == config.ReadsAllWrites || c.readDigest&r.keys.Digest() != 0)
}

func (c *client) laneFor(r *request) lane {
	switch {
	case c.identity == nil:
		return loginLane
	case c.pinned() || len(r.raw) >= bulkyCommand || r.txn != nil && r.txn.bulky:
		return privateLane
	case r.txn != nil && r.txn.runsScripts:
		return scriptLane
	case r.op == command.Hello && parseHello(c.worker.arguments(r.raw)).credentials.Given:
		return loginLane
	case c.bulkyReplies && r.op == command.Plain && r.txn == nil && c.canSpareLink():
		return privateLane
	default:
		return treatments[r.op].lane
	}
}

// canSpareLink reports whether the client may have a link of its own that it could do without.
func (c *client) canSpareLink() bool {
	return c.private != nil || len(c.group.idle) > 0 || c.worker.engine.links.Load() < int64(min(spareLinks, c.worker.limits.MaxLinks/2))
}

// linkIn returns the client's link in a lane, which may still be opening.
func (c *client) linkIn(lane lane, r *request) *link {
	s := c.service
	master := s.route.Term.Master
	switch lane {
	case plainLane:
		return s.open(&c.group.plain, master, c.group)
	case scriptLane:
		return s.open(&c.group.scripts, master, c.group)
	case judgeLane:
		return s.openAnchor(c.identity)
	case loginLane:
		return c.openLogin(&s.login, master, r)
	default:
		return c.privateLinkFor(r)
	}
}

// send puts a request on a ready link.
func (c *client) send(r *request, l *link) {
	s := c.service
	wire := r.raw
	if r.op != command.Plain || r.txn != nil || l.owner != nil {
		if wire = c.prepare(r, l); wire == nil {
			return
		}
	}
	if l.group == nil {
		l.sendLogin(r, wire)
	} else {
		l.send(r, wire)
	}
	r.state, c.awaited = sent, nil
	if c.inFlight++; r.exclusive {
		c.barrier = r
	}
	if l.toReplica() {
		r.route = traffic.ToReplica
		c.readDigest |= r.keys.Digest()
		return
	}
	r.route, c.masterLink = traffic.ToMaster, l
	if c.onMaster++; !r.mayBlock() {
		s.busy++
	}
	if r.writes() {
		c.beginWrite(r)
	}
}

// land undoes send, when the reply has come or the link has died.
func (c *client) land(r *request, l *link) {
	if c.inFlight--; c.barrier == r {
		c.barrier = nil
	}
	if !l.toReplica() {
		if c.onMaster--; !r.mayBlock() {
			c.service.busy--
		}
		if r.writes() {
			c.endWrite(r)
		}
	}
	if c.onMaster == 0 {
		c.writeDigest, c.masterLink = 0, nil
	}
	if c.inFlight == c.onMaster {
		c.readDigest = 0
	}
	c.wake()
}
