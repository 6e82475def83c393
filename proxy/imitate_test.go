package proxy_test

import (
	"context"
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// pump carries one direction of a connection until it fails.
type pump func(to, from net.Conn)

func passAll(to, from net.Conn) { _, _ = io.Copy(to, from) }

// rewrite passes each command on as change returns it.
func rewrite(node, client net.Conn, change func(args []string) []string) {
	commands := redisconn.New(client)
	for command, err := commands.Receive(); err == nil; command, err = commands.Receive() {
		var args []string
		for _, arg := range command.Elements() {
			args = append(args, string(arg.Text()))
		}
		_, _ = node.Write(resp.AppendCommand(nil, change(args)...))
	}
}

// announceAt makes a proxy with one loop reach the master at another address.
func (d *deployment) announceAt(addr string) {
	d.announce(func(s *topology.Snapshot) { s.Master.Addr = addr })
	c := d.connect()
	redistest.WaitFor(d.t, "the master to be at "+addr, func() bool { return strings.Contains(c.do("INFO proxy"), addr) })
}

// imitate makes a node behave like another version of Redis, by changing what passes to and from it.
func imitate(t *testing.T, node string, commands, replies pump) (addr string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	var pumps sync.WaitGroup
	t.Cleanup(pumps.Wait)
	context.AfterFunc(t.Context(), func() { _ = listener.Close() })
	pumps.Go(func() {
		for front, err := listener.Accept(); err == nil; front, err = listener.Accept() {
			back, err := net.Dial("tcp", node)
			if err != nil {
				_ = front.Close()
				continue
			}
			hangUp := func() { _, _ = front.Close(), back.Close() }
			context.AfterFunc(t.Context(), hangUp)
			pumps.Go(func() { commands(back, front); hangUp() })
			pumps.Go(func() { replies(front, back); hangUp() })
		}
	})
	return listener.Addr().String()
}

// swallowing makes a node fall silent on a connection once it is sent the named command.
func swallowing(name string, swallowed chan<- struct{}) pump {
	return func(node, client net.Conn) {
		commands := redisconn.New(client)
		for command, err := commands.Receive(); err == nil; command, err = commands.Receive() {
			if first, _ := command.Open().Cut(); string(first.Text()) == name {
				swallowed <- struct{}{}
				_, _ = io.Copy(io.Discard, client)
				return
			}
			_, _ = node.Write(command)
		}
	}
}
