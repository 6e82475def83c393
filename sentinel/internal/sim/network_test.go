package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// conn is a TCP connection. Each direction keeps its order, so a lost packet shows as a delay or as
// the end of the connection, and messages overtake each other only across connections.
type conn struct {
	w      *world
	id     core.LinkID
	client *sentinel
	name   string
	// life tells the client's restarts apart.
	life   int
	server *host
	// accepted is true while the server has the connection, and abandoned once the client has not.
	accepted, abandoned bool
	// locked is true if the login has failed.
	locked bool
	// knock is true for a connection that is only opened, which a frozen process's kernel does for it.
	knock bool
	// unacknowledged counts the packets that have not reached the server's kernel, which last
	// acknowledged one at ackedAt.
	unacknowledged     int
	ackedAt            time.Duration
	channels           []string
	toServer, toClient pipe
}

type packetKind uint8

const (
	connecting packetKind = iota
	connected
	refused
	exhausted
	turnedAway
	closing
	asking
	replying
	publishing
	// discarded stands in for a request that the client's kernel has given up.
	discarded
)

type packet struct {
	kind    packetKind
	request core.Request
	reply   *core.Reply
	message *core.Message
}

// pipe is one direction of a conn.
type pipe struct {
	conn *conn
	// packets[next:] are on their way, and the first arrived of those wait for the receiver.
	packets       []packet
	next, arrived int
	lastArrival   time.Duration
}

func (w *world) dial(client *sentinel, id core.LinkID, dial *core.Dial) *conn {
	c := &conn{w: w, id: id, client: client, name: dial.ClientName, life: client.life, server: w.hosts[dial.IP], knock: dial.Knock}
	c.toServer.conn, c.toClient.conn = c, c
	if len(w.conns) == cap(w.conns) {
		w.conns = slices.DeleteFunc(w.conns, (*conn).finished)
		w.conns = slices.Grow(w.conns, len(w.conns))
	}
	w.conns = append(w.conns, c)
	client.dials++
	if client.noDescriptors {
		c.toClient.send(packet{kind: exhausted})
	} else {
		c.toServer.send(packet{kind: connecting})
	}
	return c
}

// clientID stands for the number by which a node knows the connection.
func (c *conn) clientID() string { return fmt.Sprint(c.client.ip, "/", c.life, "/", c.id) }

func (c *conn) finished() bool {
	return c.abandoned && !c.accepted && c.toServer.next == len(c.toServer.packets)
}

func (p *pipe) send(packet packet) {
	w := p.conn.w
	delay := w.latency/8 + w.upTo(w.latency)
	if w.hiccups > 0 && w.chance(w.hiccups) {
		delay += w.upTo(400 * time.Millisecond)
	}
	p.packets = append(p.packets, packet)
	if p == &p.conn.toServer {
		p.conn.unacknowledged++
	}
	p.lastArrival = max(p.lastArrival, w.now+delay)
	w.agenda.push(p.lastArrival, p)
}

func (p *pipe) happen() {
	p.arrived++
	p.deliver()
}

// deliver hands over what has arrived, unless a partition or a frozen receiver holds it up.
func (p *pipe) deliver() {
	c := p.conn
	receiver := c.server
	if p == &c.toClient {
		receiver = c.client.host
	} else {
		c.acknowledge()
		c.discardUnsent()
	}
	byKernel := p == &c.toServer && c.knock && !c.server.backlogged
	for p.arrived > 0 && c.client.reaches(c.server) && (byKernel || !receiver.frozen) {
		packet := p.packets[p.next]
		if p == &c.toServer && c.accepted && c.server.node != nil && c.server.node.blocks(&packet) {
			return
		}
		p.arrived--
		p.next++
		if p.next == len(p.packets) {
			p.packets, p.next = p.packets[:0], 0
		}
		if p == &c.toServer {
			c.serve(&packet)
		} else if !c.abandoned {
			c.client.receive(c, &packet)
		}
	}
}

// acknowledge is the work of the server's kernel, which goes on while its process is frozen.
func (c *conn) acknowledge() {
	p := &c.toServer
	if onTheirWay := len(p.packets) - p.next - p.arrived; onTheirWay < c.unacknowledged && c.client.reaches(c.server) {
		c.unacknowledged, c.ackedAt = onTheirWay, c.w.now
	}
}

// discardUnsent is the work of the client's kernel. A link to a node does not linger, so what a partition has held
// up is not sent again once the link is closed.
func (c *conn) discardUnsent() {
	if !c.abandoned || c.server.node == nil || c.client.reaches(c.server) {
		return
	}
	packets := c.toServer.packets
	for i := max(c.toServer.next, len(packets)-c.unacknowledged); i < len(packets); i++ {
		if packets[i].kind == asking {
			packets[i].kind = discarded
		}
	}
}

func (c *conn) delivery() core.Delivery {
	return core.Delivery{Outstanding: c.unacknowledged > 0, LastAckAge: c.w.now - c.ackedAt}
}

func (c *conn) serve(p *packet) {
	switch {
	case p.kind == connecting && c.abandoned:
	case p.kind == connecting && c.server.up && c.knock:
		c.toClient.send(packet{kind: connected})
	case p.kind == connecting && c.server.up:
		c.accepted = true
		c.toClient.send(packet{kind: connected})
		if n := c.server.node; n != nil {
			n.greet(c)
		}
	case p.kind == connecting:
		c.toClient.send(packet{kind: refused})
	case p.kind == closing:
		c.accepted = false
	case !c.accepted || p.kind == discarded:
	case c.server.node != nil:
		c.reply(c.server.node.execute(c, &p.request))
	default:
		c.reply(c.server.sentinel.execute(&p.request))
	}
}

func (c *conn) reply(reply *core.Reply) {
	if c.accepted {
		c.toClient.send(packet{kind: replying, reply: reply})
	}
}

func (c *conn) closeByClient() {
	if !c.abandoned {
		c.abandoned = true
		c.toServer.send(packet{kind: closing})
		c.discardUnsent()
	}
}

func (c *conn) closeByServer() {
	if c.accepted {
		c.accepted = false
		c.toClient.send(packet{kind: closing})
	}
}

// stop ends a host's process.
func (w *world) stop(h *host) {
	h.up, h.frozen = false, false
	for _, c := range w.conns {
		if c.server == h {
			c.closeByServer()
		} else if c.client.host == h {
			c.closeByClient()
		}
	}
	w.after(0, w.resume)
}

// resume delivers what a fault that has ended held up.
func (w *world) resume() {
	for _, c := range slices.Clone(w.conns) {
		c.toServer.deliver()
		c.toClient.deliver()
	}
}

func (w *world) thaw(h *host) {
	h.frozen = false
	if h.sentinel != nil && h.up {
		h.sentinel.turn(nil)
	}
	w.resume()
}

// partition cuts the given hosts off from all others. With none, it heals.
func (w *world) partition(cutOff ...*host) {
	for _, h := range w.hosts {
		h.side, h.blindTo = 0, nil
	}
	for _, h := range cutOff {
		h.side = 1
	}
	w.resume()
}
