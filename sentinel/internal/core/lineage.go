package core

import (
	"cmp"
	"slices"
	"time"
)

// maxPastHistories bounds how many restarts and promotions a node may miss and still have its data placed.
const maxPastHistories = 16

// masterData is what is known of the master's data, by which replicas and a restarted master are judged.
type masterData struct {
	// history is the master's replication ID as of historyAt. past holds the earlier ones, oldest first, and
	// parent is the one of those that history continues.
	history, parent string
	past            []string
	historyAt       instant
	// savedHistory is the one that this process found in its state file.
	savedHistory string
	// forkOffset is where history left parent, or zero if that is unknown.
	forkOffset int64
	// upAt is when the master was last seen serving. Until seen is true, it is when its election became known.
	upAt instant
	seen bool
	// unseenFor is how long the master may have served after upAt. It is zero until the master is known to have
	// stopped, and again once one has passed its check.
	unseenFor time.Duration
	// sighting is what a later process will know of upAt.
	sighting sighting
	// The master was last seen with changes that were in no snapshot at unsavedOffset of unsavedHistory.
	unsavedHistory string
	unsavedOffset  int64
	// trusted is the last INFO of a master that had passed its check, as of trustedAt, or nil.
	trusted   *Info
	trustedAt instant
	// logSize is the last trusted size of the present master's append-only file, or zero.
	logSize  int64
	progress progress
}

// fork goes with a change of master. The old history becomes the parent, and the new one is unknown until
// the new master, or one of its replicas, has answered INFO.
func (d *masterData) fork(now instant) {
	d.noteEnd(now)
	d.parent = cmp.Or(d.history, d.parent)
	d.remember(d.history)
	d.history, d.forkOffset, d.historyAt, d.progress = "", 0, now, progress{}
	d.upAt, d.seen, d.sighting = now, false, sighting{}
	d.unsavedHistory, d.logSize = "", 0
}

// noteEnd goes with each proof that the master has stopped: a restart, a successor, or the word of a majority.
func (d *masterData) noteEnd(now instant) {
	if d.seen && d.unseenFor == 0 {
		d.unseenFor = max(1, now-d.upAt)
	}
}

func (g *group) setHistory(history, parent string, at instant) {
	g.historyAt = at
	if history != g.history {
		g.remember(g.history)
		g.parent = cmp.Or(g.history, g.parent)
		g.history, g.forkOffset, g.progress = history, 0, progress{}
		// Nothing binding rests on the history, so it is saved later and a failover need not wait for the
		// disk.
		g.record.historyUnsaved = true
	}
	g.parent = cmp.Or(parent, g.parent)
	g.remember(parent)
}

func (d *masterData) remember(history string) {
	if history != "" && !slices.Contains(d.past, history) {
		d.past = append(d.past[max(0, len(d.past)+1-maxPastHistories):], history)
	}
}

// era numbers the known histories from 1 on, in the order in which they were the master's. It is zero for any
// other.
func (d *masterData) era(history string) int {
	if history != "" && history == d.history {
		return len(d.past) + 1
	}
	return slices.Index(d.past, history) + 1
}

func (d *masterData) knows(history string) bool { return d.era(history) > 0 }

// place says how far a data set has come. Offsets compare only within one history, and any part of a later
// history counts for more than all of an earlier one. The zero value is an unknown place.
type place struct {
	era    int
	offset int64
}

func (p place) known() bool { return p.era > 0 }

func (p place) compare(other place) int {
	return cmp.Or(cmp.Compare(p.era, other.era), cmp.Compare(p.offset, other.offset))
}

func (d *masterData) placeOf(history string, offset int64) place {
	if !d.knows(history) {
		return place{}
	}
	if history == d.parent && d.forkOffset > 0 {
		// What a deposed master took after the fork is no part of the group's data.
		offset = min(offset, d.forkOffset)
	}
	return place{d.era(history), offset}
}

// place is unknown for a node that has come back empty, or from an append-only file, which keeps no history.
// For one that has begun a history of its own, it is where that began.
func (n *node) place() place {
	if n.hasOnlyAnID() {
		return place{}
	}
	if own := n.group.placeOf(n.info.History, n.info.Offset); own.known() && !n.forked() {
		return own
	}
	return n.group.placeOf(n.info.ParentHistory, n.info.ForkOffset)
}

func (n *node) isAheadOf(other *node) bool { return n.place().compare(other.place()) > 0 }

// hasReached reports whether the node has the master's data up to an offset of the present history.
func (n *node) hasReached(offset int64) bool {
	g, at := n.group, n.place()
	if at.known() && at.era == g.era(g.history) {
		return at.offset >= offset
	}
	return g.forkOffset > 0 && at.era == g.era(g.parent) && at.offset >= max(offset, g.forkOffset)
}

// inHistory reports whether the node answers and holds a prefix of the master's data.
func (n *node) inHistory() bool {
	return n.reachable() && n.group.history != "" && n.info.History == n.group.history
}

// linked reports whether the node answers and is being fed the master's data.
func (n *node) linked() bool { return n.info.LinkUp && n.inHistory() }

// forked reports whether the node continues the master's history under a new replication ID, because it
// has been promoted or follows a node that has.
func (n *node) forked() bool { return n.group.history != "" && n.info.ParentHistory == n.group.history }

// promoted reports whether somebody has chosen the node, or one that it follows, to continue the master's history.
// A restart as a master forks too, but is nobody's choice.
func (n *node) promoted() bool { return n.tookOver || (n.forked() && !n.unsynced) }

// fedAt is when the node, or an earlier process on its disk, last had the master's latest data. It is zero if
// that is unknown.
func (n *node) fedAt() instant {
	if n.isMaster() {
		return n.group.upAt
	}
	return cmp.Or(n.linkedAt, n.formerlyLinkedAt)
}
