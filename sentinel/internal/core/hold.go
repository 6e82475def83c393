package core

import (
	"slices"
	"time"
)

const (
	// notePeriod is how often a leader repeats its note, for those whose link was just replaced.
	notePeriod = 25 * time.Millisecond
	// A follower ends a hold when the leader has been silent for holdSilence, or after maxHold.
	holdSilence = time.Second
	maxHold     = 8 * time.Second
	// maxFollowers bounds the answers that a leader keeps.
	maxFollowers = 4096
	// countsListeners tags the hold note on the master. The reply to that PUBLISH says how many processes
	// heard it, which is how many answers the leader waits for.
	countsListeners = 1
)

// hold is one process's part in a switchover, during which its data path sends no new command. The leader
// and the others coordinate by notes: hold, drained, moved, arrived, release.
type hold struct {
	epoch       uint64
	target      Addr
	formerRunID string
	since       instant
	// moved is true from movedAt, when the target became the master.
	moved   bool
	movedAt instant
	// settled is true once the data path has answered a snapshot numbered firstSeq or later.
	settled  bool
	firstSeq uint64
	// noteAt is when the leader's last note was sent or heard. A follower owes it an answer.
	noteAt instant
	owed   bool

	// The rest is the leader's.

	leading bool
	// listeners is the number of our processes on the old master, or -1 while that is unknown.
	listeners        int
	drained, arrived []string
}

func (g *group) startHold(epoch uint64, target Addr, formerRunID string) {
	g.hold = &hold{
		epoch: epoch, target: target, formerRunID: formerRunID, since: g.c.now,
		firstSeq: g.c.lastSeq + 1, settled: !g.c.proxied[g.name], listeners: -1,
	}
	g.lastHoldEpoch = epoch
	g.touch()
}

func (g *group) beginHold(f *failover) {
	g.selectTarget(f, f.target)
	g.startHold(f.epoch, g.c.shown(f.target.addr), g.master.info.RunID)
	g.hold.leading = true
	g.enter(draining)
}

func (g *group) everyoneDrained() bool {
	h := g.hold
	return h.settled && h.listeners >= 0 && len(h.drained)+1 >= h.listeners
}

func (g *group) stepHold() {
	h, c := g.hold, g.c
	if h == nil {
		return
	}
	if !h.moved && g.configEpoch == h.epoch && g.master.isAt(h.target) {
		h.moved, h.movedAt, h.firstSeq, h.settled = true, c.now, g.c.lastSeq+1, !g.c.proxied[g.name]
		if !g.master.unsynced {
			g.handedOverFrom = h.formerRunID
		}
		if h.leading {
			h.noteAt = 0
		}
	}
	if h.leading {
		g.leadHold(h)
		return
	}
	if h.owed && h.settled {
		h.owed = false
		g.broadcast(h.note(c.id, NoteDrained, NoteArrived))
	}
	if (g.configEpoch >= h.epoch && !h.moved) || c.due(h.noteAt+holdSilence) || c.due(h.since+maxHold) {
		g.endHold()
	}
}

func (g *group) leadHold(h *hold) {
	c := g.c
	if h.moved && (h.settled && len(h.arrived) >= len(h.drained) || c.due(h.movedAt+arrivalTimeout)) {
		g.release()
		return
	}
	if c.due(h.noteAt + notePeriod) {
		h.noteAt = c.now
		c.due(c.now + notePeriod)
		g.broadcast(h.note(c.id, NoteHold, NoteMoved))
	}
}

// note returns a note of the first kind before the move, and of the second after it.
func (h *hold) note(from string, before, after NoteKind) *Note {
	note := &Note{Kind: before, From: from, Epoch: h.epoch, Target: h.target, FormerRunID: h.formerRunID}
	if h.moved {
		note.Kind = after
	}
	return note
}

func (g *group) release() {
	if h := g.hold; h != nil {
		g.broadcast(h.note(g.c.id, NoteRelease, NoteRelease))
		g.hold = nil
		g.touch()
	}
}

// endHold is a follower's end of a hold. If the master is unchanged, it may have been demoted.
func (g *group) endHold() {
	if !g.hold.moved || g.master.info.IsReplica {
		g.recheck()
	}
	g.hold = nil
	g.touch()
}

// broadcast publishes on every node, since any one may be paused or have just closed its clients.
func (g *group) broadcast(note *Note) {
	for _, n := range g.nodes {
		var tag uint64
		if note.Kind == NoteHold && n.isMaster() {
			tag = countsListeners
		}
		n.publishNote(note, tag)
	}
}

func (n *node) publishNote(note *Note, tag uint64) {
	if len(n.pub.pending) < maxPending {
		n.group.c.sendFor(&n.pub, Request{Op: OpPublish, Channel: n.group.noteChannel, Message: &Message{Note: note}}, nil, tag)
	}
}

func (g *group) published(n *node, tag uint64, reply *Reply) {
	if h := g.hold; h != nil && tag == countsListeners && h.listeners < 0 {
		h.listeners = reply.Count
		if reply.Err != "" {
			n.refusedCommand("PUBLISH", reply.Err)
		}
	}
}

func (g *group) hearNote(note *Note) {
	if note.From == g.c.id {
		return
	}
	if note.Kind == NoteRollCall {
		g.introduceSelf()
		return
	}
	if note.Kind == NoteHold && note.Epoch > max(g.configEpoch, g.lastHoldEpoch) && (g.hold == nil || !g.hold.leading) {
		g.startHold(note.Epoch, note.Target, note.FormerRunID)
	}
	if note.Kind == NoteMoved {
		g.learnConfig(note.Target, note.Epoch, g.peer(note.From))
	}
	h := g.hold
	if h == nil || h.epoch != note.Epoch {
		return
	}
	g.touch()
	switch {
	case h.leading && note.Kind == NoteDrained:
		h.drained = withID(h.drained, note.From)
	case h.leading && note.Kind == NoteArrived:
		h.arrived = withID(h.arrived, note.From)
	case h.leading:
	case note.Kind == NoteRelease:
		g.stepHold()
		if g.hold != nil {
			g.endHold()
		}
	case note.Kind == NoteHold || note.Kind == NoteMoved:
		// Each node delivers a copy. One answer for them all is enough.
		if first := note.Kind == NoteMoved && !h.moved; first || g.c.now-h.noteAt > notePeriod/2 {
			h.noteAt, h.owed = g.c.now, true
		}
	}
}

func withID(ids []string, id string) []string {
	if len(ids) >= maxFollowers || slices.Contains(ids, id) {
		return ids
	}
	return append(ids, id)
}

// Settled is the data path's word that it has acted on a snapshot with Hold set.
func (c *Core) Settled(name string, seq uint64) {
	g := c.byName[name]
	if g == nil || g.hold == nil || seq < g.hold.firstSeq || g.hold.settled {
		return
	}
	g.hold.settled, g.hold.owed = true, true
	g.touch()
}
