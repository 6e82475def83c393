package proxy_test

import (
	"context"
	"io"
	"net"
	"sync"
	"testing"
)

// pump carries one direction of a connection until it fails.
type pump func(to, from net.Conn)

func passAll(to, from net.Conn) { _, _ = io.Copy(to, from) }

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
