package engine

import (
	"hash/maphash"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
)

// A lost write may itself be what crashed or stalled its master, and would then do the same to the
// next. So it is replayed after only one such loss, and after a stall only if it is not a likely cause.

// maxReplays also bounds the losses that cast no blame, such as switchovers.
const maxReplays = 3

// safeToReplay reports whether a write that the master lacks may be sent to it.
func safeToReplay(c *client, r *pipeline.Request) bool {
	failures, txn := r.Failures(), r.Transaction()
	switch {
	case failures.Drops+failures.Stalls > 1 || failures.Replays >= maxReplays:
		return false
	case txn == nil:
		return failures.Stalls == 0 || !mayHaveStalled(c, r)
	case !txn.Whole():
		// Once EXEC has been answered, the session no longer has the transaction's commands.
		record := c.session.Transaction()
		return r.State() == pipeline.Lost && record.Opened() && (failures.Stalls == 0 || len(record.Special()) == 0 && !record.Heavy())
	}
	for member := c.queue.Head(); member != r && failures.Stalls > 0; member = member.Next() {
		if member.Transaction() == txn && mayHaveStalled(c, member) {
			return false
		}
	}
	return true
}

func mayHaveStalled(c *client, r *pipeline.Request) bool {
	if r.Op.RunsScript() {
		return !c.service.finished.has(c.worker.arguments(r.Raw())[1])
	}
	return r.Spec.Has(command.Heavy)
}

// noteFinishedScripts takes the reply, which is no error, to a script or to a whole transaction with some.
func noteFinishedScripts(c *client, r *pipeline.Request, answer resp.Value) {
	txn := r.Transaction()
	if txn == nil {
		c.service.finished.add(c.worker.arguments(r.Raw())[1])
		return
	}
	results := answer.Elements()
	for member := c.queue.Head(); member != nil && member != r && len(results) > 0; member = member.Next() {
		if member.Transaction() != txn || txn.BeginsWith(member) {
			continue
		}
		if member.Op.RunsScript() && !results[0].IsError() {
			c.service.finished.add(c.worker.arguments(member.Raw())[1])
		}
		results = results[1:]
	}
}

// finishedScripts are those that a loop has seen come to an end, by a hash of their text or name.
type finishedScripts struct{ hashes map[uint64]struct{} }

var scriptSeed = maphash.MakeSeed()

func (f *finishedScripts) add(name []byte) {
	const maxScripts = 4096
	if f.hashes == nil || len(f.hashes) >= maxScripts {
		f.hashes = map[uint64]struct{}{}
	}
	f.hashes[maphash.Bytes(scriptSeed, name)] = struct{}{}
}

func (f *finishedScripts) has(name []byte) bool {
	_, found := f.hashes[maphash.Bytes(scriptSeed, name)]
	return found
}
