package eventloop

import (
	"slices"
	"time"
)

const (
	// rallyGap is the longest time between two turns of a rally, and so also the longest that a loop spins.
	rallyGap = 150 * time.Microsecond
	// rallyLength is how many such turns make one.
	rallyLength = 8
)

// rally notices a lone client that sends each command as soon as it has the last reply, from a node that is
// close by. Most of its time goes into waking this loop, which therefore polls instead of sleeping. With many
// clients, or over a real network, that would only use up the processor.
type rally struct {
	// players are the last descriptors that were ready: room for a client and its links to three nodes.
	players [4]int32
	oldest  int
	turns   int
}

// beginTurn takes the time since the last turn began.
func (r *rally) beginTurn(gap time.Duration) {
	if r.turns++; gap > rallyGap {
		r.turns = 0
	}
}

func (r *rally) noteReady(fd int32) {
	if !slices.Contains(r.players[:], fd) {
		r.players[r.oldest], r.oldest, r.turns = fd, (r.oldest+1)%len(r.players), 0
	}
}

func (r *rally) isOn() bool { return r.turns >= rallyLength }
