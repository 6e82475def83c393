package proxy_test

import (
	"bytes"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// fate is what a trap does to a link, from the command that springs it on.
type fate uint8

const (
	// undelivered: the master gets nothing more.
	undelivered fate = iota
	// unanswered: the master executes everything, and its replies are lost.
	unanswered
)

// atBeacon springs a trap at the next beacon.
const atBeacon = topology.ChannelPrefix

// trap stands between the proxy and the first master, and breaks one link at an exact command.
type trap struct {
	*deployment
	bait   atomic.Pointer[bait]
	caught chan *caughtLink
	// muted holds the proxy's ends of the links whose replies are lost.
	muted sync.Map
	// While blind, the proxy gets no INFO from the master. passedJob is set once it has been sent that word.
	blind, passedJob atomic.Bool
}

type bait struct {
	text string
	fate fate
}

// caughtLink is a link on which a trap has sprung.
type caughtLink struct {
	node, proxy net.Conn
	// kept gets what was not delivered, once the proxy's end is closed.
	kept chan []byte
	// end is how it was closed, once kept has been received from.
	end error
}

// deployTrap is deploy with one loop, and a trap in front of the master.
func deployTrap(t *testing.T, s setup) *trap {
	configure := s.configure
	s.configure = func(c *config.Config, m *config.Master) {
		oneLoop(c, m)
		if configure != nil {
			configure(c, m)
		}
	}
	p := &trap{deployment: deploy(t, s), caught: make(chan *caughtLink, 1)}
	p.relays[p.master] = &localredis.Relay{Addr: imitate(t, p.master.Addr, p.passCommands, p.passReplies)}
	p.announceAt(p.addrOf(p.master))
	p.waitForPool(s.replicas)
	return p
}

// deployTrapWithClient also returns a client whose writes have beacons.
func deployTrapWithClient(t *testing.T, s setup) (*trap, *conn) {
	p := deployTrap(t, s)
	c := p.connect()
	p.awaitBeacons(c)
	return p, c
}

func (p *trap) passCommands(node, proxy net.Conn) {
	commands := redisconn.New(proxy)
	for command, err := commands.Receive(); err == nil; command, err = commands.Receive() {
		b := p.bait.Load()
		if b == nil || !bytes.Contains(command, []byte(b.text)) || bytes.Contains(command, []byte("DRYRUN")) || !p.bait.CompareAndSwap(b, nil) {
			_, _ = node.Write(command)
			continue
		}
		link := &caughtLink{node: node, proxy: proxy, kept: make(chan []byte, 1)}
		if b.fate == unanswered {
			p.muted.Store(proxy, true)
			_, _ = node.Write(command)
			p.caught <- link
			continue
		}
		p.caught <- link
		var kept []byte
		for ; err == nil; command, err = commands.Receive() {
			kept = append(kept, command...)
		}
		link.end = err
		link.kept <- kept
		// The master's end stays open, as when a router has lost the connection.
		<-p.t.Context().Done()
		return
	}
}

func (p *trap) passReplies(proxy, node net.Conn) {
	for buf := make([]byte, 32<<10); ; {
		n, err := node.Read(buf)
		if p.blind.Load() && bytes.Contains(buf[:n], []byte("master_repl_offset")) {
			p.muted.Store(proxy, true)
		}
		if _, muted := p.muted.Load(proxy); !muted {
			_, _ = io.Copy(proxy, bytes.NewReader(buf[:n]))
			p.passedJob.CompareAndSwap(false, bytes.Contains(buf[:n], []byte("job")))
		}
		if err != nil {
			return
		}
	}
}

// spring sends commands, and returns once one that contains the text has met its fate.
func (p *trap) spring(c *conn, lines, text string, f fate) *caughtLink {
	p.t.Helper()
	p.bait.Store(&bait{text, f})
	c.send(lines)
	redistest.WaitFor(p.t, "the trap to spring", func() bool { return len(p.caught) > 0 })
	return <-p.caught
}

// takeOver returns what a link has not delivered, for the test to send. The replies will be lost.
func (p *trap) takeOver(link *caughtLink) (kept []byte) {
	p.muted.Store(link.proxy, true)
	must(p.t, link.proxy.(*net.TCPConn).CloseRead())
	return <-link.kept
}

// beacons counts those that the master has published.
func (d *deployment) beacons() int { return redistest.Calls(d.t, d.master, "spublish", "publish") }

// awaitBeacons returns once the client's writes have beacons that every replica's listener would hear.
func (d *deployment) awaitBeacons(c *conn) {
	d.t.Helper()
	for _, replica := range d.replicas {
		redistest.WaitFor(d.t, "a listener", func() bool {
			return strings.Contains(d.direct(replica, "PUBSUB CHANNELS"), topology.ChannelPrefix)
		})
	}
	// The second beacon is the first that is known to be accepted, where the master's rules cannot be read.
	for range 2 {
		before := d.beacons()
		redistest.WaitFor(d.t, "a beacon", func() bool {
			c.expect("SET warm 1", "OK")
			return d.beacons() > before
		})
		d.awaitReading()
	}
}

// awaitReading returns once the proxy has read the master's offset anew, and the replicas have reached it.
func (d *deployment) awaitReading() {
	d.t.Helper()
	redistest.WaitInSync(d.t, d.master, d.replicas...)
	probe := d.connect()
	defer probe.redis.Close()
	mode := d.config.Masters[0].Reads
	d.config.Masters[0].Reads = config.ReadsOwnWrites
	d.reload()
	// Only a later reading returns a written key to the replicas.
	probe.expect("DEL none", "0")
	d.waitForSplitting(probe, "STRLEN none", "0")
	d.config.Masters[0].Reads = mode
	d.reload()
}

// moveOn replicates one more write, so that offsets alone prove nothing of what was sent before.
func (d *deployment) moveOn() {
	d.direct(d.master, "INCR noise")
	redistest.WaitInSync(d.t, d.master, d.replicas...)
}

// relayReplication has the replicas follow the master through a relay.
func (d *deployment) relayReplication() *localredis.Relay {
	relay := redistest.Relay(d.t, d.master.Addr)
	host, port := localredis.HostPort(relay.Addr)
	for _, replica := range d.replicas {
		d.direct(replica, "REPLICAOF "+host+" "+port)
	}
	d.moveOn()
	d.waitForPool(len(d.replicas))
	return relay
}

// overflowBacklog leaves replicas that are cut off no way but a full resync, if the backlog is small.
func (d *deployment) overflowBacklog() {
	d.direct(d.master, "CLIENT KILL TYPE replica")
	for range 20 {
		d.direct(d.master, "SET filler "+strings.Repeat("x", 20_000))
	}
}
