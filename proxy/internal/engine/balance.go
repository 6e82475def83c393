package engine

import (
	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
)

// lightReadsPerTurn is how many light reads count as one. Waking a replica costs more than a dozen of them,
// so it pays to stay longer with one that is at work. Any other read gains more from being spread.
const lightReadsPerTurn = 4

// readCount counts a service's reads. The read pool takes the replicas in turn by it.
type readCount struct {
	all, light uint
}

// turn is what the pool's Pick takes.
func (n *readCount) turn() uint { return n.all - n.light + n.light/lightReadsPerTurn }

// add counts a read that goes on the link. It is light if it takes constant time and others are out with it.
func (n *readCount) add(r *pipeline.Request, l *backend.Link) {
	n.all++
	if r.Spec.Has(command.Fast) && !l.Alone() && l.Oldest() != r {
		n.light++
	}
}
