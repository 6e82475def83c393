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
	// countsListeners tags the note whose receivers on the head are the processes to wait for.
	countsListeners = 1
)

// hold is a switchover as every process takes part in it, the leader too.
type hold struct {
	epoch       uint64
	target      Addr
	formerRunID string
	since       instant
	// moved is true from movedAt, when the target became the head.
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
	// listeners is the number of our processes on the old head, or -1 while that is unknown.
	listeners        int
	drained, arrived []string
}

func (m *master) startHold(epoch uint64, target Addr, formerRunID string) {
	m.hold = &hold{
		epoch: epoch, target: target, formerRunID: formerRunID, since: m.c.now,
		firstSeq: m.c.lastSeq + 1, settled: !m.c.fed[m.name], listeners: -1,
	}
	m.lastHoldEpoch = epoch
	m.touch()
}

func (m *master) beginHold(f *failover) {
	m.selectTarget(f, f.target)
	m.startHold(f.epoch, m.c.shown(f.target.addr), m.head.info.RunID)
	m.hold.leading = true
	m.enter(draining)
}

func (m *master) everyoneDrained() bool {
	h := m.hold
	return h.settled && h.listeners >= 0 && len(h.drained)+1 >= h.listeners
}

func (m *master) stepHold() {
	h, c := m.hold, m.c
	if h == nil {
		return
	}
	if !h.moved && m.configEpoch == h.epoch && c.same(m.head.addr, h.target) {
		h.moved, h.movedAt, h.firstSeq, h.settled = true, c.now, m.c.lastSeq+1, !m.c.fed[m.name]
		if !m.head.unsynced {
			m.handedOverFrom = h.formerRunID
		}
		if h.leading {
			h.noteAt = 0
		}
	}
	if h.leading {
		m.leadHold(h)
		return
	}
	if h.owed && h.settled {
		h.owed = false
		m.broadcast(h.note(c.id, NoteDrained, NoteArrived))
	}
	if (m.configEpoch >= h.epoch && !h.moved) || c.due(h.noteAt+holdSilence) || c.due(h.since+maxHold) {
		m.endHold()
	}
}

func (m *master) leadHold(h *hold) {
	c := m.c
	if h.moved && (h.settled && len(h.arrived) >= len(h.drained) || c.due(h.movedAt+arrivalTimeout)) {
		m.release()
		return
	}
	if c.due(h.noteAt + notePeriod) {
		h.noteAt = c.now
		c.due(c.now + notePeriod)
		m.broadcast(h.note(c.id, NoteHold, NoteMoved))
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

func (m *master) release() {
	if h := m.hold; h != nil {
		m.broadcast(h.note(m.c.id, NoteRelease, NoteRelease))
		m.hold = nil
		m.touch()
	}
}

// endHold is a follower's end of a hold. If the head is unchanged, it may have been demoted.
func (m *master) endHold() {
	if !m.hold.moved || m.head.info.IsReplica {
		m.recheck()
	}
	m.hold = nil
	m.touch()
}

// broadcast publishes on every node, since any one may be paused or have just closed its clients.
func (m *master) broadcast(note *Note) {
	for _, n := range m.nodes {
		var tag uint64
		if note.Kind == NoteHold && n.isHead() {
			tag = countsListeners
		}
		n.publishNote(note, tag)
	}
}

func (n *node) publishNote(note *Note, tag uint64) {
	if len(n.pub.pending) < maxPending {
		n.m.c.sendFor(&n.pub, Request{Op: OpPublish, Channel: n.m.noteChannel, Message: &Message{Note: note}}, nil, tag)
	}
}

func (m *master) published(n *node, tag uint64, reply *Reply) {
	if h := m.hold; h != nil && tag == countsListeners && h.listeners < 0 {
		h.listeners = reply.Count
		if reply.Err != "" {
			n.refusedCommand("PUBLISH", reply.Err)
		}
	}
}

func (m *master) hearNote(note *Note) {
	if note.From == m.c.id {
		return
	}
	if note.Kind == NoteRollCall {
		m.introduceSelf()
		return
	}
	if note.Kind == NoteHold && note.Epoch > max(m.configEpoch, m.lastHoldEpoch) && (m.hold == nil || !m.hold.leading) {
		m.startHold(note.Epoch, note.Target, note.FormerRunID)
	}
	if note.Kind == NoteMoved {
		m.learnConfig(note.Target, note.Epoch, m.peer(note.From))
	}
	h := m.hold
	if h == nil || h.epoch != note.Epoch {
		return
	}
	m.touch()
	switch {
	case h.leading && note.Kind == NoteDrained:
		h.drained = withID(h.drained, note.From)
	case h.leading && note.Kind == NoteArrived:
		h.arrived = withID(h.arrived, note.From)
	case h.leading:
	case note.Kind == NoteRelease:
		m.stepHold()
		if m.hold != nil {
			m.endHold()
		}
	case note.Kind == NoteHold || note.Kind == NoteMoved:
		// Each node delivers a copy. One answer for them all is enough.
		if first := note.Kind == NoteMoved && !h.moved; first || m.c.now-h.noteAt > notePeriod/2 {
			h.noteAt, h.owed = m.c.now, true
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
	m := c.byName[name]
	if m == nil || m.hold == nil || seq < m.hold.firstSeq || m.hold.settled {
		return
	}
	m.hold.settled, m.hold.owed = true, true
	m.touch()
}
