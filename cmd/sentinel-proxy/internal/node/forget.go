package node

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

const forgetPeriod = 2 * time.Second

// forgetRemoved runs on the master's node, and has the voters forget each replica that is down and whose
// name no longer exists. Under write_acks they would wait for it in every failover.
func (n *node) forgetRemoved(ctx context.Context) {
	server, voters := n.access.serverLink(n.localAddr()), n.access.voterLinks()
	defer server.close()
	defer voters.close()
	for wait.Sleep(ctx, forgetPeriod) == nil {
		if !n.board.read().Master {
			continue
		}
		view, err := voters.ask(ctx)
		if err != nil || view.master != n.Address || !view.confirmed() {
			continue
		}
		for _, o := range view.agreeing {
			for addr, state := range o.replicas {
				if state != replicaDown || !nameIsGone(ctx, addr) || !othersHaveItsWrites(ctx, server, addr) {
					continue
				}
				if _, err := o.voter.do(ctx, withAddr(addr, "SENTINEL", "FORGET", voters.name, "REPLICA")...); err == nil {
					n.log.Info("a voter has forgotten a replica whose name is gone", "voter", o.voter.addr, "replica", addr)
				}
			}
		}
	}
}

func nameIsGone(ctx context.Context, addr string) bool {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	host, _, _ := net.SplitHostPort(addr)
	_, err := net.DefaultResolver.LookupHost(ctx, host)
	failure, ok := errors.AsType[*net.DNSError](err)
	return ok && failure.IsNotFound
}

// othersHaveItsWrites reports whether every linked replica has all that the removed one can have
// acknowledged. Replicas report their offset once a second.
func othersHaveItsWrites(ctx context.Context, master *link, removed string) bool {
	before, err := master.info(ctx)
	if _, linked := before.ReplicaOffsets()[removed]; err != nil || linked {
		return false
	}
	for deadline := time.Now().Add(forgetPeriod); time.Now().Before(deadline) && wait.Sleep(ctx, samplePeriod) == nil; {
		now, err := master.info(ctx)
		offsets := now.ReplicaOffsets()
		caughtUp := err == nil && now.IsMaster() && len(offsets) > 0
		for _, offset := range offsets {
			caughtUp = caughtUp && offset >= before.Int("master_repl_offset")
		}
		if caughtUp {
			return true
		}
	}
	return false
}
