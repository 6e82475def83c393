package sim

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

const (
	reconnectPeriod = time.Second
	neverLinked     = -1
	// lostTail is a little more than a second's writes.
	lostTail = 25
)

// group is the nodes of one master name.
type group struct {
	name  string
	nodes []*node
}

// node models what a Sentinel can see of a Redis server, and its replication.
type node struct {
	*host
	w     *world
	group *group
	// name and alias are empty unless the layout gives nodes those.
	name, alias string
	// refusal is the error that the node answers with, if any.
	refusal   string
	runID     string
	startedAt time.Duration
	priority  int
	// syncDelay is how long a full sync takes.
	syncDelay time.Duration

	// master is zero for a master. savedMaster is the one in the configuration file.
	master, savedMaster core.Addr
	source              *node
	linkDownAt          time.Duration
	connectAt           time.Duration
	syncEndsAt          time.Duration
	pausedUntil         time.Duration

	// writes is the data set. Its length is the replication offset, and it is only appended to.
	writes          []int
	history, parent string
	forkOffset      int
	// deleted is how many of the writes have left no key.
	deleted int
	// appendOnly is true for a node that keeps an append-only file. offsetLost is true from a restart with that,
	// or with nothing, until its next sync. A master then has no backlog, and begins a new history for one.
	appendOnly, offsetLost bool
	// rewritten is how many of the writes the last rewrite of that file has made compact.
	rewritten int
	// shutOut keeps a replica from linking to any master until it restarts, as a wrong masterauth would.
	shutOut bool
	// loaded is how many keys its snapshot had, the expired ones too.
	loaded int
	// watched is true while a Sentinel of another deployment says hello on it.
	watched bool
	// forbidden is a request that its ACL refuses, unless that is zero.
	forbidden core.Op
	// failingOver is true while its own FAILOVER waits for the target.
	failingOver bool
	// loading is true while it reads its files.
	loading bool
	// wiped is true from an empty restart until the next sync.
	wiped       bool
	subscribers []*conn
}

func (w *world) newGroup(index int) *group {
	g := &group{name: fmt.Sprint("master", index)}
	history := w.newID()
	for i := range 1 + w.replicas {
		n := &node{
			host: w.newHost(fmt.Sprintf("10.1.%d.%d", index, i)), w: w, group: g, runID: w.newID(),
			startedAt: -time.Hour, priority: 100, history: history, writes: []int{0},
		}
		n.node, n.up = n, true
		if w.named {
			n.name = fmt.Sprintf("node-%d-%d", index, i)
			w.dns[n.name] = n.ip
		} else if w.aliased {
			n.alias = fmt.Sprintf("10.2.%d.%d", index, i)
			w.hosts[n.alias] = n.host
		}
		if i > 0 {
			n.source, n.master = g.nodes[0], g.nodes[0].addr()
			n.savedMaster = n.master
		}
		g.nodes = append(g.nodes, n)
	}
	return g
}

func (n *node) addr() core.Addr { return core.Addr{Host: cmp.Or(n.name, n.ip), Port: nodePort} }

// announced is the address under which a master lists the node.
func (n *node) announced() core.Addr {
	return core.Addr{Host: cmp.Or(n.alias, n.name, n.ip), Port: nodePort}
}

func (n *node) isMaster() bool { return n.master == core.Addr{} }

func (n *node) kill() {
	n.w.trace("%s is killed", n.ip)
	n.w.stop(n.host)
	n.unlink()
	n.dropReplicas()
}

// recovery is what a node comes back with.
type recovery string

const (
	fromSnapshot    recovery = "its data and history"
	fromOldSnapshot recovery = "half its data, and its history"
	fromLog         recovery = "its data"
	fromShortLog    recovery = "all but the end of its data"
	empty           recovery = "nothing"
)

func (w *world) anyRecovery() recovery {
	return pick(w.rand, fromSnapshot, fromSnapshot, fromSnapshot, fromOldSnapshot, fromLog, fromLog, fromShortLog, empty, empty)
}

func (n *node) restart(with recovery) {
	if n.up {
		n.kill()
	}
	w := n.w
	w.trace("%s restarts with %s, as replica of %q, from %.4s:%d", n.ip, with, n.savedMaster.Host, n.history, len(n.writes))
	n.up, n.runID, n.startedAt, n.pausedUntil = true, w.newID(), w.now, 0
	n.master, n.linkDownAt, n.connectAt, n.syncEndsAt = n.savedMaster, neverLinked, w.now, 0
	n.shutOut, n.appendOnly = false, with == fromLog || with == fromShortLog || (with == empty && n.appendOnly)
	n.offsetLost = n.appendOnly || with == empty
	if with == fromShortLog {
		n.writes, w.history.dataWiped = slices.Clip(n.writes[:max(min(1, len(n.writes)), len(n.writes)-lostTail)]), true
	}
	if with == fromOldSnapshot {
		n.deleted = 0
		n.writes, w.history.dataWiped = slices.Clip(n.writes[:(len(n.writes)+1)/2]), true
		if len(n.writes) < n.forkOffset && n.parent != "" {
			n.history, n.parent = n.parent, ""
		}
	}
	n.loaded = 0
	if !n.offsetLost {
		n.loaded = max(0, len(n.writes)-n.deleted)
	}
	switch {
	case with == empty:
		n.writes, n.history, n.parent, n.wiped = nil, w.newID(), "", true
		w.history.dataWiped = true
	case n.appendOnly:
		n.history, n.parent = w.newID(), ""
	case n.isMaster():
		n.fork()
	}
}

func (n *node) rewriteLog() { n.rewritten = len(n.writes) }

func (n *node) fork() {
	n.parent, n.forkOffset, n.history, n.offsetLost = n.history, len(n.writes), n.w.newID(), false
	n.writes = slices.Clip(n.writes)
	n.dropReplicas()
}

func (n *node) unlink() {
	if n.source != nil {
		n.source, n.linkDownAt, n.connectAt = nil, n.w.now, n.w.now
	}
}

func (n *node) dropReplicas() {
	for _, other := range n.group.nodes {
		if other.source == n {
			other.unlink()
		}
	}
}

func (n *node) hears(source *node) bool {
	return n.running() && source.running() && n.reaches(source.host)
}

// replicate moves a replica's link and data on.
func (n *node) replicate() {
	if n.source == nil && n.running() && n.master.Port != 0 && n.w.now >= n.connectAt {
		n.connect(n.w.nodeOn(n.master.Host))
	}
	if n.source != nil && n.hears(n.source) && n.w.now >= n.pausedUntil {
		n.writes, n.deleted = slices.Clip(n.source.writes), n.source.deleted
	}
}

func (n *node) connect(source *node) {
	now := n.w.now
	if n.shutOut || !n.hears(source) || source.loading || (!source.isMaster() && source.source == nil) {
		n.connectAt, n.syncEndsAt = now+reconnectPeriod, 0
		return
	}
	if source.offsetLost {
		source.history, source.offsetLost = n.w.newID(), false
	}
	continues := (n.history == source.history && len(n.writes) <= len(source.writes)) ||
		(n.history == source.parent && len(n.writes) <= source.forkOffset)
	if !continues && n.syncEndsAt == 0 {
		n.syncEndsAt = now + n.syncDelay
	}
	if !continues && now < n.syncEndsAt {
		return
	}
	if n.history != source.history || !continues {
		n.parent, n.forkOffset = n.history, len(n.writes)
		if !continues {
			n.parent = ""
		}
		n.dropReplicas()
	}
	n.source, n.history, n.writes, n.syncEndsAt, n.wiped = source, source.history, slices.Clip(source.writes), 0, false
	n.offsetLost = false
}

func (n *node) replicaOf(master core.Addr) {
	if master == n.master {
		return
	}
	n.w.trace("%s becomes a replica of %v, at %.4s:%d from %.4s:%d", n.ip, master, n.history, len(n.writes), n.parent, n.forkOffset)
	if n.isMaster() {
		n.linkDownAt = neverLinked
	}
	n.unlink()
	n.master, n.connectAt, n.syncEndsAt = master, n.w.now, 0
	if n.isMaster() {
		n.fork()
	}
}

func (n *node) info() *core.Info {
	w := n.w
	info := &core.Info{
		RunID: n.runID, Uptime: (w.now - n.startedAt).Truncate(time.Second), Keys: int64(max(0, len(n.writes)-n.deleted)), Unsaved: true,
		LoadedKeys: int64(n.loaded),
		History:    n.history, Offset: int64(len(n.writes)), ParentHistory: n.parent, ForkOffset: int64(n.forkOffset),
		IsReplica: !n.isMaster(), Master: n.master, LinkUp: n.source != nil, Priority: n.priority, Loading: n.loading,
		FailingOver: n.failingOver,
	}
	if n.offsetLost {
		info.Offset = 0
	}
	if n.parent == "" {
		info.ForkOffset = -2
	}
	if n.appendOnly {
		compact := min(n.rewritten, len(n.writes))
		info.AppendOnly, info.LogBaseSize = true, int64(89+10*compact)
		info.LogSize = info.LogBaseSize + int64(30*(len(n.writes)-compact))
		if compact == 0 && n.startedAt < 0 {
			// The node has neither loaded nor rewritten the file.
			info.LogBaseSize = 0
		}
	}
	if info.IsReplica && !info.LinkUp {
		info.LinkDownFor = (w.now - n.linkDownAt).Truncate(time.Second)
		if n.linkDownAt == neverLinked {
			info.LinkDownFor = -time.Second
		}
	}
	for _, other := range n.group.nodes {
		if other.source == n {
			info.Replicas = append(info.Replicas, other.announced())
		}
	}
	return info
}

// blocks reports whether a write pause holds a request up.
func (n *node) blocks(p *packet) bool {
	return p.kind == asking && p.request.Op == core.OpPublish && n.w.now < n.pausedUntil
}

var (
	okReply   = &core.Reply{}
	pongReply = &core.Reply{Text: "PONG"}
)

// The refusals. A node gives the first two on every connection, and the others only on new ones.
const (
	cannotSave  = "MISCONF Errors writing to the AOF file: No space left on device"
	busy        = "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
	full        = "ERR max number of clients reached"
	newPassword = "WRONGPASS invalid username-password pair or user is disabled."
)

// greet answers the login with which a connection opens.
func (n *node) greet(c *conn) {
	if n.refusal != full && n.refusal != newPassword {
		return
	}
	c.locked = true
	c.toClient.send(packet{kind: turnedAway, reply: &core.Reply{Err: n.refusal}})
	if n.refusal == full {
		c.closeByServer()
	}
}

func (n *node) execute(c *conn, request *core.Request) *core.Reply {
	switch {
	case c.locked:
		return &core.Reply{Err: "NOAUTH Authentication required."}
	case n.forbidden != 0 && request.Op == n.forbidden:
		return &core.Reply{Err: "NOPERM this user has no permissions to run the command"}
	case n.refusal == busy || (n.refusal == cannotSave && request.Op == core.OpPing):
		return &core.Reply{Err: n.refusal}
	}
	switch request.Op {
	case core.OpPing, core.OpNudge:
		return pongReply
	case core.OpInfo:
		return &core.Reply{Info: n.info()}
	case core.OpSubscribe:
		c.channels = append(c.channels, request.Channel)
		if len(c.channels) == 1 {
			n.subscribers = append(slices.DeleteFunc(n.subscribers, func(c *conn) bool { return !c.accepted }), c)
		}
	case core.OpPublish:
		return &core.Reply{Count: n.publish(request.Channel, request.Message)}
	case core.OpCountSubscribers:
		return &core.Reply{Count: n.publish(topology.HelloChannel, nil)}
	case core.OpAbortFailover:
		if n.failingOver {
			n.failingOver = false
			n.replicaOf(core.Addr{})
		}
	case core.OpReplicaOf:
		if n.failingOver {
			return &core.Reply{Err: "ERR REPLICAOF not allowed while failing over.", Info: n.info()}
		}
		if request.Addr == (core.Addr{}) {
			n.w.checkPromotion(c.client, n)
		} else {
			n.w.checkNewMaster(n, request.Addr)
		}
		n.replicaOf(request.Addr)
		return &core.Reply{Info: n.info()}
	case core.OpPause:
		n.pausedUntil = n.w.now + request.Duration
		n.w.after(request.Duration, n.w.resume)
		return &core.Reply{Info: n.info()}
	case core.OpUnpause:
		n.pausedUntil = 0
		n.w.after(0, n.w.resume)
	case core.OpListClients:
		return &core.Reply{SentinelLinks: n.listClients()}
	case core.OpKillClients:
		n.killClients(request.Clients)
	case core.OpRewrite:
		if !n.w.fixedConfig {
			n.savedMaster = n.master
		}
	default:
	}
	return okReply
}

func (n *node) listClients() (clients []core.NamedClient) {
	for _, c := range n.w.conns {
		if c.server == n.host && c.accepted {
			clients = append(clients, core.NamedClient{ID: c.clientID(), Name: c.name})
		}
	}
	return clients
}

func (n *node) killClients(ids []string) {
	for _, c := range n.w.conns {
		if c.server == n.host && slices.Contains(ids, c.clientID()) {
			c.closeByServer()
		}
	}
}

// publish returns the number of subscribers. Without a message it only counts them.
func (n *node) publish(channel string, message *core.Message) int {
	count := 0
	for _, c := range n.subscribers {
		if c.accepted && slices.Contains(c.channels, channel) {
			count++
			if message != nil {
				c.toClient.send(packet{kind: publishing, message: message})
			}
		}
	}
	return count
}

// write adds a write, and returns the replicas that have it at once.
func (n *node) write(value int) (reached []*node) {
	n.writes, n.wiped = append(n.writes, value), false
	for _, other := range n.group.nodes {
		if other.source == n && n.w.chance(0.7) {
			other.replicate()
			if len(other.writes) == len(n.writes) {
				reached = append(reached, other)
			}
		}
	}
	return reached
}
