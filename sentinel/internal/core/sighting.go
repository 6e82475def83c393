package core

import (
	"cmp"
	"time"
)

// maxSightingGap is the longest time between two saved sightings while a replica stays cut off.
const maxSightingGap = time.Hour

// sighting is a saved moment at which the master was serving. A replica tells only when it lost its link,
// not whether the master died then or went on without it. After a restart, the sighting shows the latter.
type sighting struct {
	at instant
	// date is the same moment on the wall clock, which is the only one that outlasts the process.
	date time.Time
}

// recallSighting takes a saved date. One in the future shows that the clock has been set back, and so
// proves nothing.
func (c *Core) recallSighting(date time.Time) sighting {
	if date.IsZero() || date.After(c.date) {
		return sighting{}
	}
	return sighting{at: max(0, c.now-c.date.Sub(date)), date: date}
}

// lastSight is when this process or an earlier one last saw the present master serve, or zero.
func (d *masterData) lastSight() instant {
	if d.seen {
		return d.upAt
	}
	return d.sighting.at
}

// renewSighting saves a sighting if the last one is too old to show that a replica is out of date.
func (g *group) renewSighting() {
	c := g.c
	if g.checkSince != 0 {
		return
	}
	for _, n := range g.replicas() {
		if n.needsSighting() {
			g.sighting = sighting{at: g.upAt, date: c.date.Add(g.upAt - c.now)}
			c.Flush()
			return
		}
	}
}

// needsSighting first holds when the replica has become too old to promote. A replica that is out of reach
// may have kept its link for longer than was seen, so it holds again each time that the outage has doubled.
func (n *node) needsSighting() bool {
	g := n.group
	if n.foreign || n.linked() {
		return false
	}
	lostAt := cmp.Or(n.fedAt(), g.startedAt)
	outage, savedOutage := g.upAt-lostAt, g.sighting.at-lostAt
	staleAfter := staleFactor*g.settings.DownAfter + uptimeRounding
	if savedOutage <= staleAfter {
		return outage > staleAfter
	}
	return outage > savedOutage+min(savedOutage, maxSightingGap)
}
