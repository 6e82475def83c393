package proxy_test

import (
	"io"
	"net"
	"runtime"
	"strings"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const forwardDepth = 100

// forwarded is a command whose cost is measured, with its reply.
type forwarded struct {
	args  []string
	reply []byte
}

var forwardedValue = strings.Repeat("v", 64)

var forwardedCommands = []forwarded{
	{[]string{"SET", "k", forwardedValue}, resp.AppendStatus(nil, "OK")},
	{[]string{"GET", "k"}, resp.AppendBulk(nil, forwardedValue)},
}

// round returns a function that sends a pipeline on each socket and reads the replies. It allocates nothing.
func (f forwarded) round(t testing.TB, sockets ...net.Conn) func() {
	pipeline := []byte(strings.Repeat(string(resp.AppendCommand(nil, f.args...)), forwardDepth))
	replies := make([]byte, forwardDepth*len(f.reply))
	return func() {
		for _, socket := range sockets {
			if _, err := socket.Write(pipeline); err != nil {
				t.Fatal(err)
			}
		}
		for _, socket := range sockets {
			if _, err := io.ReadFull(socket, replies); err != nil {
				t.Fatal(err)
			}
		}
	}
}

// BenchmarkForward shows what forwarding allocates. Each operation is one command, in pipelines.
func BenchmarkForward(b *testing.B) {
	socket := deploy(b, setup{replicas: 1}).connect().socket
	for _, f := range forwardedCommands {
		b.Run(f.args[0], func(b *testing.B) {
			round := f.round(b, socket)
			b.ReportAllocs()
			for sent := 0; b.Loop(); sent++ {
				if sent%forwardDepth == 0 {
					round()
				}
			}
		})
	}
}

// It profiles the whole process, and so is not parallel.
// The upstream allocates as time passes, so only what the loops allocate is counted.
func TestForwardingAllocatesNothing(t *testing.T) {
	d := deploy(t, setup{replicas: 1, configure: oneLoop})
	sockets := []net.Conn{d.connect().socket, d.connect().socket, d.connect().socket}
	defer func(rate int) { runtime.MemProfileRate = rate }(runtime.MemProfileRate)
	runtime.MemProfileRate = 1
	for _, f := range forwardedCommands {
		const tries, rounds = 20, 30
		round := f.round(t, sockets...)
		// At first the pools grow to the largest batch. Anything for a command, a batch or a fence would
		// come in every try.
		count := int64(-1)
		for try := 0; try < tries && count != 0; try++ {
			before := loopAllocations()
			for range rounds {
				round()
			}
			count = loopAllocations() - before
		}
		if count != 0 {
			t.Errorf("%d allocations in %d rounds of %s", count, rounds, f.args[0])
		}
	}
}

// loopAllocations counts the objects that event loops have allocated, other than in their ticks.
func loopAllocations() (count int64) {
	// The profile shows what was allocated up to two collections ago.
	runtime.GC()
	runtime.GC()
	size, _ := runtime.MemProfile(nil, true)
	records := make([]runtime.MemProfileRecord, 2*size)
	size, _ = runtime.MemProfile(records, true)
	for _, record := range records[:size] {
		var functions strings.Builder
		for frames, more := runtime.CallersFrames(record.Stack()), true; more; {
			var frame runtime.Frame
			frame, more = frames.Next()
			functions.WriteString(frame.Function)
		}
		if stack := functions.String(); strings.Contains(stack, "eventloop.(*Loop).Run") && !strings.Contains(stack, "(*worker).tick") {
			count += record.AllocObjects
		}
	}
	return count
}
