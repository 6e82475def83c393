package node

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

// A server that starts as a master is copied by every replica that still names it, and one that starts as
// a replica may be promoted before a better one is back. So the server is started only once it is safe.

const (
	decisionPeriod = 200 * time.Millisecond
	// failoverGrace is how long a master that has returned keeps its port closed, so that it is replaced.
	failoverGrace = 5 * time.Second
	// dateSlack is how far the dates of copies that ended together may differ.
	dateSlack = 5 * time.Second
)

type action uint8

const (
	// holdBack does not start the server yet.
	holdBack action = iota
	// lead starts the server as the master.
	lead
	// follow starts it as a replica of decision.node.
	follow
	// standBy starts it as a replica of nobody. Nobody can copy it, and the voters may promote it.
	standBy
	// claim is standBy, and then asks the voters to promote it.
	claim
	// appoint makes decision.node the master, because voters that have lost their state promote nobody.
	appoint
)

type decision struct {
	action action
	node   string
	reason string
}

// situation is all that a decision rests on.
type situation struct {
	self string
	all  []string
	// master is the one that the voters name.
	master      string
	provisional bool
	// masterServes is true if that server answers as a master, to the voters too.
	masterServes bool
	// nodes holds those that answer.
	nodes            map[string]Status
	waited, patience time.Duration
}

func (s *situation) decide() decision {
	if s.masterServes && s.master != s.self && s.nodes[s.master].Phase != stoppingPhase {
		return decision{follow, s.master, "it is the master"}
	}
	if claimant := s.newest(func(n Status) bool { return n.Phase == claimingPhase }); claimant != "" {
		return decision{holdBack, "", claimant + " has the newest data, and is being promoted"}
	}
	if live := s.newest(func(n Status) bool { return n.isLive() && n.Address != s.master }); live != "" {
		return s.besideLiveNode(live)
	}
	if master := s.nodes[s.master]; master.isLive() {
		if master.Master && s.waited < s.patience {
			// A replica that the voters find before the master would be promoted in its place.
			return decision{holdBack, "", "the voters have yet to see the master, " + s.master}
		}
		return s.besideLiveNode(s.master)
	}
	return s.afterOutage()
}

func (s *situation) besideLiveNode(live string) decision {
	if !s.provisional {
		return s.leaveToVoters(live + " is running with the data")
	}
	if master := s.newest(func(n Status) bool { return n.Phase == runningPhase && n.Master }); master != "" {
		return decision{follow, master, "it is the master, which the voters have yet to find"}
	}
	if s.master == s.self && s.waited >= failoverGrace {
		return decision{appoint, live, "the voters have lost their state, and it is the best replica"}
	}
	return decision{holdBack, "", "the voters have yet to find the master"}
}

func (s *situation) leaveToVoters(reason string) decision {
	switch {
	case s.master != s.self:
		return decision{follow, s.master, reason}
	case s.waited < failoverGrace:
		return decision{holdBack, "", reason + ", so the voters should replace this master"}
	}
	return decision{standBy, "", reason}
}

// afterOutage decides when no server has the data in memory.
func (s *situation) afterOutage() decision {
	best := s.newest(func(Status) bool { return true })
	own, master := s.nodes[s.self].Position, s.nodes[s.master].Position
	// A replica has nothing that its master's log lacks, even if it was sampled a moment later.
	masterIsWhole := !s.provisional && master.Medium == appendOnlyLog && !master.At.Before(s.nodes[best].Position.At.Add(-dateSlack))
	if masterIsWhole {
		best = s.master
	}
	if missing := s.missing(); missing != "" && !masterIsWhole && (own.Medium == nothing || s.waited < s.patience) {
		return decision{holdBack, "", "there is no master, and newer data may be on " + missing}
	}
	switch {
	case best != s.self && s.nodes[best].Phase == runningPhase && !s.provisional:
		return s.leaveToVoters(best + " has the newest data")
	case best != s.self:
		return decision{holdBack, "", "there is no master, and " + best + " is to become it"}
	case s.master == s.self || s.provisional:
		return decision{lead, "", "no node has newer data"}
	}
	return decision{claim, "", "no node has newer data"}
}

// missing lists the nodes whose final position is not known.
func (s *situation) missing() string {
	var missing []string
	for _, addr := range append([]string{s.master}, s.all...) {
		if n, answers := s.nodes[addr]; (!answers || n.Phase == stoppingPhase) && !slices.Contains(missing, addr) {
			missing = append(missing, addr)
		}
	}
	return strings.Join(missing, ", ")
}

// newest returns the node with the newest data among those that meet the condition, or "". Offsets compare
// only within a history, and the history that was confirmed last is the newest.
func (s *situation) newest(condition func(Status) bool) string {
	lastSeen := map[string]time.Time{}
	for _, n := range s.nodes {
		if p := n.Position; p.At.After(lastSeen[p.History]) {
			lastSeen[p.History] = p.At
		}
	}
	addrs := slices.DeleteFunc(slices.Sorted(maps.Keys(s.nodes)), func(addr string) bool { return !condition(s.nodes[addr]) })
	if len(addrs) == 0 {
		return ""
	}
	return slices.MaxFunc(addrs, func(a, b string) int {
		p, q := s.nodes[a].Position, s.nodes[b].Position
		return cmp.Or(
			compareBools(p.Medium != nothing, q.Medium != nothing),
			lastSeen[p.History].Compare(lastSeen[q.History]),
			compareBools(p.History != "", q.History != ""),
			cmp.Compare(p.Offset, q.Offset),
			compareBools(a == s.master, b == s.master))
	})
}

// compareBools puts false before true.
func compareBools(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

// awaitRole waits for as long as it is unsafe to start. The log and the status say why.
func (n *node) awaitRole(ctx context.Context) (decision, error) {
	voters := n.access.voterLinks()
	defer voters.close()
	waiting := reporter{log: n.log}
	for since := time.Now(); ; {
		// After an error the old secrets stay, which is reported once the server runs.
		_ = n.access.reload()
		var d decision
		if view, err := voters.ask(ctx); err != nil {
			d.reason, since = err.Error(), time.Now()
		} else if view.failingOver && view.masterUp {
			d.reason = errMasterChanging.Error()
		} else {
			d = n.survey(ctx, view, time.Since(since)).decide()
		}
		switch {
		case ctx.Err() != nil:
			return d, ctx.Err()
		case d.action == appoint:
			n.appoint(ctx, d.node)
		case d.action != holdBack:
			return d, nil
		}
		waiting.report(slog.LevelInfo, "not starting yet", d.reason)
		n.board.update(func(s *Status) { s.Unready = d.reason })
		_ = wait.Sleep(ctx, decisionPeriod)
	}
}

func (n *node) survey(ctx context.Context, view *view, waited time.Duration) *situation {
	s := &situation{
		self: n.Address, all: n.Nodes, master: view.master, provisional: view.provisional,
		nodes: n.askNodes(ctx), waited: waited, patience: n.Patience,
	}
	// The master need not be one of the nodes, as when they are to take over from another deployment.
	if status, answers := s.nodes[s.master]; view.confirmed() && (!answers || status.Phase != waitingPhase) {
		master := n.access.serverLink(s.master)
		defer master.close()
		info, err := master.info(ctx)
		s.masterServes = err == nil && info.IsMaster()
	}
	return s
}

// appoint promotes a replica last, so that an error makes the next round try again.
func (n *node) appoint(ctx context.Context, master string) {
	order := func(addr string, command ...string) bool {
		server := n.access.serverLink(addr)
		defer server.close()
		_, err := server.do(ctx, command...)
		if err != nil {
			n.log.Warn("a node has not taken its role", "node", addr, "error", err)
		}
		return err == nil
	}
	for addr, status := range n.askNodes(ctx) {
		if status.Phase == runningPhase && addr != master && !order(addr, withAddr(master, "REPLICAOF")...) {
			return
		}
	}
	if order(master, "REPLICAOF", "NO", "ONE") {
		n.log.Warn("promoted a replica, because the voters have lost their state", "node", master)
	}
}

// replicaOf returns the address that a server is to follow at first, or "".
func (d decision) replicaOf(self string) string {
	if d.action == standBy || d.action == claim {
		// Port 0 is also how the voters detach a replica.
		host, _, _ := net.SplitHostPort(self)
		return net.JoinHostPort(host, "0")
	}
	return d.node
}
