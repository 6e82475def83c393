package upstream

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

// A few of a client's commands concern the replicas too, and are sent to each on a connection of its own.

const (
	// killPatience outlasts Redis's default busy-reply-threshold, before which a node that runs a
	// script hears nobody.
	killPatience = 7 * time.Second
	askPatience  = time.Second
	// maxConsultations is how many such commands are out at once.
	maxConsultations = 8
)

// Answer is one replica's. Reply is nil if it gave none.
type Answer struct {
	Addr  string
	Reply resp.Value
}

// KillOnReplicas sends SCRIPT KILL or FUNCTION KILL to every replica, as the client who asked. It
// returns the reply of one that was running something, or nil if none was.
func (u *Upstream) KillOnReplicas(ctx context.Context, client Credentials, call []string) (verdict resp.Value) {
	// A replica that runs a script is soon taken for down, so those are asked too.
	for _, answer := range u.consult(ctx, u.snapshot().Replicas, killPatience, client, call) {
		if said := answer.Reply; said.Kind() == resp.Status || verdict == nil && (said.HasCode("UNKILLABLE") || said.HasCode("BUSY")) {
			verdict = said
		}
	}
	return verdict
}

// AskReplicas sends a command to those that are up, as the client who asked.
func (u *Upstream) AskReplicas(ctx context.Context, client Credentials, call []string) []Answer {
	up := slices.DeleteFunc(slices.Clone(u.snapshot().Replicas), func(n topology.Node) bool { return n.Down })
	return u.consult(ctx, up, askPatience, client, call)
}

func (u *Upstream) consult(ctx context.Context, nodes []topology.Node, patience time.Duration, client Credentials, call []string) []Answer {
	select {
	case u.consultations <- struct{}{}:
		defer func() { <-u.consultations }()
	case <-ctx.Done():
		return nil
	}
	answers := make([]Answer, len(nodes))
	var asking sync.WaitGroup
	for i, node := range nodes {
		asking.Go(func() {
			if replies, err := u.runAs(ctx, node.Addr, patience, u.clientCredentials(client), call); err == nil {
				answers[i] = Answer{node.Addr, replies[0]}
			}
		})
	}
	asking.Wait()
	return answers
}
