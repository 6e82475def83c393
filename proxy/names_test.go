package proxy_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// lastOctet is what every name resolves to in these tests, as 127.0.0.x.
var lastOctet atomic.Uint32

func useStubResolver() {
	net.DefaultResolver.PreferGo = true
	net.DefaultResolver.Dial = func(context.Context, string, string) (net.Conn, error) {
		ours, theirs := net.Pipe()
		go answerQuery(theirs)
		return ours, nil
	}
}

// answerQuery serves one DNS query in the framing that TCP uses.
func answerQuery(conn net.Conn) {
	defer conn.Close()
	var size uint16
	if binary.Read(conn, binary.BigEndian, &size) != nil {
		return
	}
	query := make([]byte, size)
	if _, err := io.ReadFull(conn, query); err != nil {
		return
	}
	const header, typeA = 12, 1
	nameEnd := header
	for query[nameEnd] != 0 {
		nameEnd += int(query[nameEnd]) + 1
	}
	message := query[:nameEnd+5]
	copy(message[2:], []byte{0x85, 0x80, 0, 1, 0, 0, 0, 0, 0, 0})
	if message[nameEnd+2] == typeA {
		message[7] = 1
		message = append(message, 0xc0, header, 0, typeA, 0, 1, 0, 0, 0, 0, 0, 4, 127, 0, 0, byte(lastOctet.Load()))
	}
	_, _ = conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(message))), message...))
}

func TestNamesWithoutAnIPAreResolvedAtEachDial(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 1})
	moveTo := func(octet uint32) {
		for _, node := range d.nodes() {
			must(t, node.Client.ConfigSet(t.Context(), "bind", fmt.Sprint("127.0.0.1 127.0.0.", octet)).Err())
		}
		lastOctet.Store(octet)
	}
	byName := func(node *localredis.Server) string {
		_, port := localredis.HostPort(node.Addr)
		return "node.test.:" + port
	}
	moveTo(2)
	d.stop()
	d.announce(func(s *topology.Snapshot) {
		s.Master.Addr, s.Replicas[0].Addr = byName(d.master), byName(d.replicas[0])
	})
	d.start(setup{})
	c := d.connect()
	c.expect("SET k 1", "OK")
	d.waitForSplitting(c, "GET k", "1")

	moveTo(3)
	d.onAll("CLIENT KILL TYPE normal")
	c.expect("PING", "PONG")
	c.expect("SET k 2", "OK")
	d.waitForSplitting(c, "GET k", "2")
}

// foundAt names the nodes, and says that the Sentinel has found them at an IP to which no name resolves.
func foundAt(ip string) func(*topology.Snapshot) {
	rename := func(node *topology.Node) {
		_, port := localredis.HostPort(node.Addr)
		node.Addr, node.IP = "node.test.:"+port, ip
	}
	return func(s *topology.Snapshot) {
		rename(&s.Master)
		for i := range s.Replicas {
			rename(&s.Replicas[i])
		}
	}
}

func TestNodesAreDialledWhereTheSentinelFoundThem(t *testing.T) {
	t.Parallel()
	d := deploy(t, setup{replicas: 2})
	for _, node := range d.nodes() {
		must(t, node.Client.ConfigSet(t.Context(), "bind", "127.0.0.1 127.0.0.9").Err())
	}
	d.stop()
	d.announce(foundAt("127.0.0.9"))
	d.start(setup{})
	c := d.connect()
	c.expect("SET k 1", "OK")
	d.waitForSplitting(c, "GET k", "1")

	d.killMaster()
	d.promote()
	d.announce(foundAt("127.0.0.9"))
	c.expect("INCR k", "2")
}

func TestNoLinkFollowsANameToAnotherProcess(t *testing.T) {
	t.Parallel()
	d, other := deploy(t, setup{}), redistest.Server(t)
	_, port := localredis.HostPort(d.master.Addr)
	d.stop()
	d.announce(foundAt("127.0.0.1"))
	d.start(setup{configure: func(_ *config.Config, m *config.Master) { m.HoldTimeout = time.Second }})
	c := d.connect()
	c.expect("SET k 1", "OK")

	must(t, other.Client.ConfigSet(t.Context(), "bind", "127.0.0.9").Err())
	must(t, other.Client.ConfigSet(t.Context(), "port", port).Err())
	d.announce(foundAt("127.0.0.9"))
	c.expect("WATCH k", "-MASTERDOWN…")
}
