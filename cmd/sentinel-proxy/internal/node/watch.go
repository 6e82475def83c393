package node

import (
	"context"
	"log/slog"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/redisconn"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

const (
	watchPeriod = 500 * time.Millisecond
	// claimGrace lets the voters promote a claimant by themselves.
	claimGrace = 2 * time.Second
	// strayGrace lets them discover a replica by themselves.
	strayGrace = 5 * time.Second
)

// watcher compares the server with the voters' view of it.
type watcher struct {
	*node
	server  *link
	voters  *voters
	trouble reporter
	// claimedAt and strayedAt begin the two graces, and are zero outside them.
	claimedAt, strayedAt time.Time
}

func (n *node) watch(ctx context.Context) {
	w := &watcher{node: n, server: n.access.serverLink(n.localAddr()), voters: n.access.voterLinks(), trouble: reporter{log: n.log}}
	defer w.server.close()
	defer w.voters.close()
	for wait.Sleep(ctx, watchPeriod) == nil {
		reason := w.step(ctx)
		n.board.update(func(s *Status) { s.Unready = reason })
	}
}

// step returns why the node is not ready, or "".
func (w *watcher) step(ctx context.Context) string {
	view, err := w.voters.ask(ctx)
	if err != nil {
		return err.Error()
	}
	if view.confirmed() {
		w.board.confirm(view.master)
	}
	info, err := w.server.info(ctx)
	switch {
	case err != nil:
		return "the server does not answer: " + err.Error()
	case info.Int("loading") == 1:
		return "the server is loading its data"
	}
	w.pressClaim(ctx, view, info)
	w.rejoin(ctx, view, info)
	return w.unreadiness(view, info)
}

// unreadiness is "" only if the voters could do without any other node now.
func (w *watcher) unreadiness(view *view, info redisconn.Info) string {
	switch {
	case !view.confirmed():
		return "the voters have no master that is up"
	case w.masterOf(info) != view.master:
		return "the server does not follow the voters' master, " + view.master
	case info.IsMaster():
		return ""
	case !info.IsLinked():
		return "the server has yet to sync with " + view.master
	case !view.most(func(o opinion) bool { return o.replicas[w.Address] == replicaLinked }):
		return "the voters have yet to see that the server is in sync"
	}
	return ""
}

// pressClaim has the voters promote this node. They cannot tell that its files are the newest, and under
// write_acks they would wait for nodes that are waiting for this one.
func (w *watcher) pressClaim(ctx context.Context, view *view, info redisconn.Info) {
	switch {
	case w.board.read().Phase != claimingPhase:
	case view.confirmed() || info.IsMaster():
		w.board.update(func(s *Status) {
			if s.Phase == claimingPhase {
				s.Phase, s.Master = runningPhase, info.IsMaster()
			}
		})
	case w.claimedAt.IsZero() || view.failingOver || view.masterUp:
		w.claimedAt = time.Now()
	case time.Since(w.claimedAt) > claimGrace:
		w.claimedAt = time.Now()
		if _, err := view.voter.do(ctx, withAddr(w.Address, "SENTINEL", "FAILOVER", w.voters.name, "TO")...); err != nil {
			w.trouble.report(slog.LevelWarn, "the voters have not promoted this node", err.Error())
		}
	}
}

// rejoin moves a replica whose master was replaced before any voter had heard of the replica.
func (w *watcher) rejoin(ctx context.Context, view *view, info redisconn.Info) {
	stray := view.confirmed() && !view.failingOver && view.master != w.Address && !info.IsMaster() && w.masterOf(info) != view.master &&
		view.most(func(o opinion) bool { return o.replicas[w.Address] == replicaUnknown })
	switch {
	case !stray:
		w.strayedAt = time.Time{}
	case w.strayedAt.IsZero():
		w.strayedAt = time.Now()
	case time.Since(w.strayedAt) > strayGrace:
		w.log.Info("following the master, because the voters do not know this node", "master", view.master)
		if _, err := w.server.do(ctx, withAddr(view.master, "REPLICAOF")...); err != nil {
			w.trouble.report(slog.LevelWarn, "the server has not taken its role", err.Error())
		}
		w.strayedAt = time.Time{}
	}
}
