package node

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"sync"
	"time"

	"golang.org/x/net/netutil"
)

const (
	// DefaultStatusPort is where a node tells probes and other nodes about itself.
	DefaultStatusPort = 9641
	maxStatusClients  = 64
	maxStatusSize     = 16 << 10
	statusTimeout     = 5 * time.Second
)

type phase string

const (
	// waitingPhase lasts until the server is started.
	waitingPhase phase = "waiting"
	// claimingPhase is that of a node which has the newest data, and is about to be promoted.
	claimingPhase phase = "claiming"
	runningPhase  phase = "running"
	stoppingPhase phase = "stopping"
)

// Status is what a node tells about itself. Nodes of different releases read each other's.
type Status struct {
	Address string `json:"address"`
	Phase   phase  `json:"phase"`
	// Master is true while the server is in that role.
	Master bool `json:"master"`
	// Live is true once the server has been the master, or in sync with it.
	Live bool `json:"live"`
	// Position is that of the server's memory if it is live, and else that of its files.
	Position position `json:"position"`
	// Unready says what the node is waiting for, and is empty when it is ready.
	Unready string `json:"unready,omitempty"`
}

func (s Status) isLive() bool { return s.Phase == runningPhase && (s.Live || s.Master) }

// board owns this node's status, and serves it.
type board struct {
	server *http.Server
	done   chan struct{}

	mu     sync.Mutex
	status Status
	// The voters last confirmed that confirmedMaster is up at confirmedAt.
	confirmedMaster string
	confirmedAt     time.Time
}

func openBoard(options *Options, found position) (*board, error) {
	listener, err := net.Listen("tcp", net.JoinHostPort(options.Bind, strconv.Itoa(options.StatusPort)))
	if err != nil {
		return nil, err
	}
	b := &board{
		done:   make(chan struct{}),
		status: Status{Address: options.Address, Phase: waitingPhase, Position: found, Unready: "it has only just started"},
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /status", func(w http.ResponseWriter, _ *http.Request) { _ = json.NewEncoder(w).Encode(b.read()) })
	routes.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if reason := b.read().Unready; reason != "" {
			http.Error(w, reason, http.StatusServiceUnavailable)
		}
	})
	b.server = &http.Server{Handler: routes, ReadTimeout: statusTimeout, WriteTimeout: statusTimeout, MaxHeaderBytes: maxStatusSize}
	go func() {
		defer close(b.done)
		_ = b.server.Serve(netutil.LimitListener(listener, maxStatusClients))
	}()
	return b, nil
}

func (b *board) close() {
	_ = b.server.Close()
	<-b.done
}

func (b *board) read() Status {
	b.mu.Lock()
	defer b.mu.Unlock()
	status := b.status
	if status.Phase == stoppingPhase {
		status.Unready = "it is stopping"
	}
	return status
}

func (b *board) update(change func(*Status)) {
	b.mu.Lock()
	defer b.mu.Unlock()
	change(&b.status)
}

func (b *board) confirm(master string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.confirmedMaster, b.confirmedAt = master, time.Now()
}

func (b *board) isConfirmed(master string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return master == b.confirmedMaster && time.Since(b.confirmedAt) < confirmationLife
}

// statusClient uses no proxy that the environment names, and no connection that an earlier process had.
var statusClient = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: askTimeout}

// Fetch asks the node whose status port is at addr.
func Fetch(ctx context.Context, addr string) (status Status, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+addr+"/status", nil)
	if err != nil {
		return status, err
	}
	response, err := statusClient.Do(request)
	if err != nil {
		return status, err
	}
	defer response.Body.Close()
	if err := json.NewDecoder(io.LimitReader(response.Body, maxStatusSize)).Decode(&status); err != nil || status.Phase == "" {
		return Status{}, fmt.Errorf("%s is not the status port of a node", addr)
	}
	return status, nil
}

// askNodes returns the status of each node that answers, by address, with this one's.
func (n *node) askNodes(ctx context.Context) map[string]Status {
	answers := make([]Status, len(n.Nodes))
	var asking sync.WaitGroup
	for i, addr := range n.Nodes {
		if addr != n.Address {
			host, _, _ := net.SplitHostPort(addr)
			asking.Go(func() { answers[i], _ = Fetch(ctx, net.JoinHostPort(host, strconv.Itoa(n.StatusPort))) })
		}
	}
	asking.Wait()
	nodes := map[string]Status{n.Address: n.board.read()}
	for i, addr := range n.Nodes {
		// An IP address may have passed to another node.
		if answers[i].Address == addr {
			nodes[addr] = answers[i]
		}
	}
	return nodes
}
