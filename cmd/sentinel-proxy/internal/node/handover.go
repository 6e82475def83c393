package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

const (
	handoverPeriod = 100 * time.Millisecond
	// handoverRetry is the time between two requests for a switchover.
	handoverRetry = time.Second
)

var (
	errNoSuccessor    = errors.New("no other node is running")
	errMasterChanging = errors.New("the master is being changed")
)

// handover gets the master's role off a node that is about to stop.
type handover struct {
	*node
	server   *link
	voters   *voters
	requests int
	askedAt  time.Time
}

// handOver returns once a stop disturbs nobody, or nothing can be done about that.
func (n *node) handOver(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, n.HandoverTimeout)
	defer cancel()
	h := &handover{node: n, server: n.access.serverLink(n.localAddr()), voters: n.access.voterLinks()}
	defer h.server.close()
	defer h.voters.close()
	waiting := reporter{log: n.log}
	for {
		err := h.step(ctx)
		if err == nil {
			n.log.Info("stopping the server, which is not the master")
			return
		}
		if errors.Is(err, errNoSuccessor) || wait.Sleep(ctx, handoverPeriod) != nil {
			n.log.Warn("stopping the server without a switchover", "reason", err)
			return
		}
		waiting.report(slog.LevelInfo, "not stopping yet", err.Error())
	}
}

// step returns why the server cannot stop yet.
func (h *handover) step(ctx context.Context) error {
	// From here on no leader chooses this node. One that has already chosen it shows in the view.
	_, _ = h.server.do(ctx, "CONFIG", "SET", "replica-priority", "0")
	if own := h.board.read(); !own.Live && !own.Master {
		return nil
	}
	view, viewErr := h.voters.ask(ctx)
	info, err := h.server.info(ctx)
	switch {
	case err != nil:
		return err
	case h.isDispensable(view, info.IsMaster()):
		return nil
	case !h.hasSuccessor(ctx, view):
		return errNoSuccessor
	case viewErr != nil:
		return viewErr
	case view.failingOver || !info.IsMaster() || view.master != h.Address:
		return errMasterChanging
	}
	return h.request(ctx, view)
}

// isDispensable reports whether the server can stop without a switchover. view is nil if the voters do not answer.
func (h *handover) isDispensable(view *view, master bool) bool {
	switch {
	case view == nil:
		return !master
	case view.failingOver:
		return false
	case master:
		// It has been deposed, and has yet to be told.
		return view.master != h.Address && view.confirmed()
	}
	// A switchover demotes the master before the voters name its successor.
	return view.master != h.Address || h.requests == 0
}

// hasSuccessor is false when the whole group is stopping.
func (h *handover) hasSuccessor(ctx context.Context, view *view) bool {
	nodes := h.askNodes(ctx)
	for _, status := range nodes {
		if status.Phase == runningPhase {
			return true
		}
	}
	// A server that this program does not run has no status.
	return view != nil && view.most(func(o opinion) bool {
		for addr, state := range o.replicas {
			if _, answers := nodes[addr]; !answers && state == replicaLinked {
				return true
			}
		}
		return false
	})
}

// request asks the voters in turn, since one may be stopping too.
func (h *handover) request(ctx context.Context, view *view) error {
	if time.Since(h.askedAt) >= handoverRetry {
		voter := view.agreeing[h.requests%len(view.agreeing)].voter
		h.requests++
		h.askedAt = time.Now()
		if _, err := voter.do(ctx, "SENTINEL", "FAILOVER", h.voters.name); err != nil {
			return fmt.Errorf("%s has not begun a switchover: %w", voter.addr, err)
		}
	}
	return errMasterChanging
}
