package localredis

import (
	"context"
	"net"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

// Direction selects the traffic that a fault applies to.
type Direction uint8

// The directions.
const (
	ToServer Direction = 1 << iota
	ToClient
	Both = ToServer | ToClient
)

const (
	relayChunkSize = 32 << 10
	// relayQueueLength bounds the chunks on their way in one direction of one connection.
	relayQueueLength = 1024
)

type fault struct {
	delay   time.Duration
	stalled bool
}

// Relay forwards loopback connections to one target, with the faults of a bad network on request.
type Relay struct {
	Addr string

	target  string
	workers sync.WaitGroup

	mu       sync.Mutex
	listener net.Listener // nil while cut
	faults   map[Direction]fault
	// open ends when the connections accepted so far must be closed.
	open      context.Context
	closeOpen context.CancelFunc
}

// StartRelay starts a healthy relay to target.
func (g *Group) StartRelay(target string) (*Relay, error) {
	addr, err := g.FreeAddr()
	if err != nil {
		return nil, err
	}
	r := &Relay{Addr: addr, target: target}
	r.open, r.closeOpen = context.WithCancel(context.Background())
	g.onClose(func() {
		r.Cut()
		r.workers.Wait()
	})
	return r, r.Heal()
}

// Delay makes bytes that enter from now on arrive later by d.
func (r *Relay) Delay(direction Direction, d time.Duration) {
	r.change(direction, func(f *fault) { f.delay = d })
}

// Stall holds bytes back until Heal, as a partition does. Connections stay open and lose nothing.
func (r *Relay) Stall(direction Direction) {
	r.change(direction, func(f *fault) { f.stalled = true })
}

// Disconnect closes the open connections. New ones are accepted.
func (r *Relay) Disconnect() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closeOpen()
	r.open, r.closeOpen = context.WithCancel(context.Background())
}

// Cut closes the open connections and refuses new ones until Heal.
func (r *Relay) Cut() {
	r.mu.Lock()
	if r.listener != nil {
		_ = r.listener.Close()
		r.listener = nil
	}
	r.mu.Unlock()
	r.Disconnect()
}

// Heal ends every fault.
func (r *Relay) Heal() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.faults = map[Direction]fault{}
	if r.listener != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), startTimeout)
	defer cancel()
	// A child between fork and exec may hold the closed listener for a moment.
	return Poll(ctx, func() error {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", r.Addr)
		if err == nil {
			r.listener = listener
			r.workers.Go(func() { r.accept(listener) })
		}
		return err
	})
}

func (r *Relay) change(direction Direction, apply func(*fault)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, one := range []Direction{ToServer, ToClient} {
		if direction&one != 0 {
			f := r.faults[one]
			apply(&f)
			r.faults[one] = f
		}
	}
}

func (r *Relay) fault(direction Direction) fault {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.faults[direction]
}

func (r *Relay) accept(listener net.Listener) {
	for {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		r.mu.Lock()
		open, cut := r.open, r.listener != listener
		r.mu.Unlock()
		if cut {
			_ = client.Close()
			return
		}
		r.workers.Go(func() { r.serve(open, client) })
	}
}

func (r *Relay) serve(ctx context.Context, client net.Conn) {
	defer client.Close()
	server, err := new(net.Dialer).DialContext(ctx, "tcp", r.target)
	if err != nil {
		return
	}
	defer server.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	forward := func(direction Direction, from, to net.Conn) {
		queue := make(chan chunk, relayQueueLength)
		r.workers.Go(func() { r.receive(ctx, direction, from, queue) })
		r.workers.Go(func() {
			r.deliver(ctx, direction, queue, to)
			cancel()
		})
	}
	forward(ToServer, client, server)
	forward(ToClient, server, client)
	<-ctx.Done()
}

// chunk is what one read returned. The end of the stream travels as a chunk too, and as slowly.
type chunk struct {
	data []byte
	last bool
	due  time.Time
}

func (r *Relay) receive(ctx context.Context, direction Direction, from net.Conn, queue chan<- chunk) {
	buffer := make([]byte, relayChunkSize)
	for last := false; !last; {
		n, err := from.Read(buffer)
		last = err != nil
		select {
		case queue <- chunk{data: append([]byte(nil), buffer[:n]...), last: last, due: time.Now().Add(r.fault(direction).delay)}:
		case <-ctx.Done():
			return
		}
	}
}

func (r *Relay) deliver(ctx context.Context, direction Direction, queue <-chan chunk, to net.Conn) {
	for {
		select {
		case <-ctx.Done():
			return
		case c := <-queue:
			if !r.await(ctx, direction, c.due) {
				return
			}
			if _, err := to.Write(c.data); err != nil || c.last {
				return
			}
		}
	}
}

// await reports whether the time came, with no stall in force, before ctx ended.
func (r *Relay) await(ctx context.Context, direction Direction, due time.Time) bool {
	for {
		left := time.Until(due)
		if r.fault(direction).stalled {
			left = max(left, pollInterval)
		}
		if err := wait.Sleep(ctx, left); err != nil || left <= 0 {
			return err == nil
		}
	}
}
