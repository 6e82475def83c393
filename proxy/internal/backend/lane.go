package backend

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// laneLife is how long a lane outlasts its last use.
const laneLife = 5 * time.Second

// lane marks a link to a replica that serves one client at a time, because its replies are large.
type lane struct {
	holder Caller
	usedAt time.Time
}

// Lane returns a link to a replica that the caller has to itself until it is idle. If none can be
// spared, it returns the shared one.
func (g *Group) Lane(replica *readpool.Replica, caller Caller) *Link {
	entry, p := g.replica(replica), g.pool
	entry.lanes = slices.DeleteFunc(entry.lanes, func(l *Link) bool { return l.state > ready || l.tainted })
	at := slices.IndexFunc(entry.lanes, func(l *Link) bool { return l.lane.holder == caller })
	if at < 0 {
		at = slices.IndexFunc(entry.lanes, func(l *Link) bool { return l.state == ready && l.Idle() })
	}
	if at < 0 {
		if !p.loop.hasLinksToSpare() || p.now().Before(entry.avoidUntil) {
			return g.ReplicaLink(replica)
		}
		at = len(entry.lanes)
		entry.lanes = append(entry.lanes, p.start(&Link{node: entry.node, group: g, lane: &lane{}}, p.loop.maxPrivateLinks()))
	}
	l := entry.lanes[at]
	if l.lane.holder != caller && l.state == ready {
		// With the fence ahead of its command, the new holder's reply need not wait for one.
		l.fencer.setApart(caller, false)
	}
	*l.lane = lane{holder: caller, usedAt: p.now()}
	return l
}
