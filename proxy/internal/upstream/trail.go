package upstream

import (
	"crypto/rand"
	"strings"
	"sync/atomic"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/proof"
)

// newChannel returns a name for this process's beacons that no other proxy uses.
func newChannel() string {
	const length = 12
	return topology.ChannelPrefix + strings.ToLower(rand.Text()[:length])
}

// Channel returns where the links publish their beacons.
func (u *Upstream) Channel() string { return u.channel }

// Trail is the writes that one link has sent under one permit.
type Trail struct {
	ID proof.TrailID
	// Permit is nil, and Kind none, if the writes have no beacons.
	Permit *Permit
	Kind   proof.Kinds
	// Assured is true if the master was known to accept the user's beacons.
	Assured bool
	// MayBeKept is true if the master would run these writes even as a replica.
	MayBeKept bool

	term *Term
	// link is the master's number for the connection.
	link     int64
	findings atomic.Pointer[findings]
	// gapped is true once one of its beacons is known to have been refused.
	gapped atomic.Bool
}

// NoteGap records that the master has refused a beacon. The absence of the trail's beacons then proves nothing.
func (t *Trail) NoteGap() { t.gapped.Store(true) }

// Gapped reports whether NoteGap has been called.
func (t *Trail) Gapped() bool { return t.gapped.Load() }

// NewTrail begins a trail on the link that the master knows by the given number.
func (t *Term) NewTrail(link int64, permit *Permit, kind proof.Kinds, assured bool) *Trail {
	id := proof.TrailID(t.upstream.trails.Add(1))
	return &Trail{ID: id, Permit: permit, Kind: kind, Assured: assured, term: t, link: link}
}

// Sending is how a write left the proxy. Nothing can be proven of one that has the zero value.
type Sending struct {
	Trail *Trail
	// Before is the newest reading of the master at the time.
	Before *Reading
	// Beacon is the number that went ahead of the write, or zero.
	Beacon uint64
	// Enclosed is true if it went at the end of the write's own transaction instead.
	Enclosed bool
}

func (s Sending) asWrite(mayHide bool) proof.Write {
	return proof.Write{
		History: s.Before.position.History, Offset: s.Before.position.Offset, ReadAt: s.Before.began,
		Beacon: s.Beacon, Enclosed: s.Enclosed, Kind: s.Trail.Kind, MayHide: mayHide,
	}
}
