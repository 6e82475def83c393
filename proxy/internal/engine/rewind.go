package engine

import (
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/readpool"
)

// setBack notes a request that failed. What becomes of it depends on the client's later commands,
// so it is decided once they are all back.
func (c *client) setBack(r *request, state requestState, refusal resp.Value) {
	c.discardReply(r)
	if r.state, r.displaced, c.rewinding = state, 0, true; refusal != nil {
		c.keep(r, refusal)
	}
	c.wake()
}

// rewind decides, for each failed request, between sending it again and answering with an error,
// such that no write is doubled and the client's order is kept.
func (c *client) rewind() {
	c.rewinding = false
	var requests []*request
	for r := c.head; r != nil && r.admitted; r = r.next {
		requests = append(requests, r)
	}
	c.decideFailures(requests)
	c.discardEarlyReads(requests)
	for _, r := range requests {
		if r.txn != nil {
			c.rewindMember(r)
		}
	}
	c.cursor = c.head
}

// decideFailures goes backwards, because a request cannot be repeated after a later one took effect.
func (c *client) decideFailures(requests []*request) {
	var effect bool
	var touched readpool.Keys
	for _, r := range slices.Backward(requests) {
		if r.isMember() {
			continue
		}
		tookEffect := r.state >= gated && (r.route != traffic.Local || resp.Value(r.reply).HasCode("UNCERTAIN"))
		switch overtaken := effect && (!r.repeatable() || r.keys.Overlaps(&touched)); {
		case r.state != refused && r.state != lost:
		case r.state == lost && !r.repeatable() && !r.reissues():
			c.store(r, errUncertain)
			tookEffect = true
		case overtaken && r.reply != nil:
			r.state, r.route = answered, traffic.Local
		case overtaken:
			c.store(r, errOvertaken)
		default:
			c.requeue(r)
		}
		if tookEffect && !r.repeatable() {
			if effect = true; r.access == command.Write {
				touched.Merge(&r.keys)
			}
		}
	}
}

// discardEarlyReads repeats the reads that were answered although a write before them was not.
func (c *client) discardEarlyReads(requests []*request) {
	var writePending bool
	for _, r := range requests {
		switch {
		case r.isMember():
		case r.state == queued:
			writePending = writePending || !r.repeatable()
		case writePending && r.repeatable() && r.route != traffic.Local:
			c.requeue(r)
		}
	}
}

func (c *client) requeue(r *request) {
	c.discardReply(r)
	if r.state != queued && !r.isMember() {
		c.service.counters.Retried++
	}
	if r.state = queued; r.blocking != nil {
		c.noteUnblocked(r)
	}
	if r.route == traffic.ToMaster && c.heldSince.IsZero() {
		c.heldSince = c.service.now()
	}
}
