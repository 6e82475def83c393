package proof

import (
	"bytes"
	"strconv"
)

// Kinds is a set of the ways to publish a beacon.
type Kinds uint8

// The kinds, of which the lowest is the best.
const (
	// Sharded beacons match no pattern subscription, so nobody else sees them. They need Redis 7.0.
	Sharded Kinds = 1 << iota
	Plain

	AllKinds = Sharded | Plain
)

// Best returns the best kind in the set, or none.
func (k Kinds) Best() Kinds { return k & -k }

// Publish returns the command that publishes one kind.
func (k Kinds) Publish() string {
	if k == Sharded {
		return "SPUBLISH"
	}
	return "PUBLISH"
}

// Subscribe returns the command that listens for one kind.
func (k Kinds) Subscribe() string {
	if k == Sharded {
		return "SSUBSCRIBE"
	}
	return "SUBSCRIBE"
}

// TrailID names the beacons of one link.
type TrailID uint64

// Beacon is a point on a trail. Numbers rise from one, and zero stands for no beacon.
type Beacon struct {
	Trail  TrailID
	Number uint64
}

// AppendText appends the message that is published for the beacon.
func (b Beacon) AppendText(dst []byte) []byte {
	dst = strconv.AppendUint(dst, uint64(b.Trail), 10)
	return strconv.AppendUint(append(dst, ':'), b.Number, 10)
}

// ParseBeacon undoes AppendText.
func ParseBeacon(text []byte) (b Beacon, ok bool) {
	before, after, _ := bytes.Cut(text, []byte{':'})
	trail, trailErr := strconv.ParseUint(string(before), 10, 64)
	number, numberErr := strconv.ParseUint(string(after), 10, 64)
	return Beacon{TrailID(trail), number}, trailErr == nil && numberErr == nil
}
