package proxy_test

import (
	"io"
	"net"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// BenchmarkForward shows what forwarding allocates. Each operation is one command, in pipelines.
func BenchmarkForward(b *testing.B) {
	const depth = 100
	d := deploy(b, setup{replicas: 1})
	socket, err := net.Dial("tcp", d.addr)
	must(b, err)
	defer socket.Close()
	value := strings.Repeat("v", 64)
	for _, c := range []struct {
		args  []string
		reply []byte
	}{
		{[]string{"SET", "k", value}, resp.AppendStatus(nil, "OK")},
		{[]string{"GET", "k"}, resp.AppendBulk(nil, value)},
	} {
		b.Run(c.args[0], func(b *testing.B) {
			pipeline := []byte(strings.Repeat(string(resp.AppendCommand(nil, c.args...)), depth))
			replies := make([]byte, depth*len(c.reply))
			b.ReportAllocs()
			for sent := 0; b.Loop(); sent++ {
				if sent%depth == 0 {
					_, err := socket.Write(pipeline)
					must(b, err)
					_, err = io.ReadFull(socket, replies)
					must(b, err)
				}
			}
		})
	}
}
