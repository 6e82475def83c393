package proof

import (
	"bytes"
	"hash/maphash"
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

var sealSeed = maphash.MakeSeed()

// seal is what only this process can put on a beacon. Every user that writes may publish on the channel, and
// a message that passed for a beacon would vouch for writes that a replica lacks.
func (b Beacon) seal() uint64 { return maphash.Comparable(sealSeed, b) >> 32 }

// AppendText appends the message that is published for the beacon.
func (b Beacon) AppendText(dst []byte) []byte {
	dst = strconv.AppendUint(dst, uint64(b.Trail), 10)
	dst = strconv.AppendUint(append(dst, ':'), b.Number, 10)
	return strconv.AppendUint(append(dst, ':'), b.seal(), 10)
}

// ParseBeacon undoes AppendText. It rejects a message that this process has not made.
func ParseBeacon(text []byte) (b Beacon, ok bool) {
	var fields [3]uint64
	for i := range fields {
		var field []byte
		var err error
		field, text, _ = bytes.Cut(text, []byte{':'})
		if fields[i], err = strconv.ParseUint(string(field), 10, 64); err != nil {
			return Beacon{}, false
		}
	}
	b = Beacon{TrailID(fields[0]), fields[1]}
	return b, fields[2] == b.seal()
}
