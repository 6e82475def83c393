package core

import "time"

// A master that is found gone early may only be restarting, with all its data. Replacing it at once is
// worth that only if the successor is up to date. Any other waits for down_after.

// milestoneGap is the least time that replicas have had to reach progress.settled.
const milestoneGap = time.Second

// progress follows the master's offset within one history.
type progress struct {
	// settled is an offset that any replica has passed unless it lags by seconds.
	settled  int64
	latest   int64
	latestAt instant
}

func (p *progress) note(offset int64, now instant) {
	if now-p.latestAt >= milestoneGap {
		p.settled, p.latest, p.latestAt = p.latest, offset, now
	}
}

// isPremature reports whether promoting best must wait for the master's return.
func (g *group) isPremature(best *node) bool {
	early := g.master.foundGone() && !g.c.silentFor(&g.master.liveness, g.settings.DownAfter)
	if !early || best.promoted() {
		return false
	}
	return best.objection() != "" || !best.hasReached(g.progress.settled)
}
