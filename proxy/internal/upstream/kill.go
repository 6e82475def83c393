package upstream

import (
	"context"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const (
	// killPatience outlasts Redis's default busy-reply-threshold, before which a node that runs a
	// script hears nobody.
	killPatience = 7 * time.Second
	maxKills     = 8
)

// KillOnReplicas sends SCRIPT KILL or FUNCTION KILL to every replica, as the client who asked. It
// returns the reply of one that was running something, or nil if none was.
func (u *Upstream) KillOnReplicas(ctx context.Context, client Credentials, call []string) (verdict resp.Value) {
	select {
	case u.kills <- struct{}{}:
		defer func() { <-u.kills }()
	case <-ctx.Done():
		return nil
	}
	// A replica that runs a script is soon taken for down, so those are asked too.
	replicas := u.options.Feed.Latest().Replicas
	answers := make(chan resp.Value)
	for _, replica := range replicas {
		go func() {
			replies, err := u.runAs(ctx, replica.Addr, killPatience, u.clientCredentials(client), call)
			if err != nil {
				replies = []resp.Value{nil}
			}
			answers <- replies[0]
		}()
	}
	for range replicas {
		answer := <-answers
		if answer.Kind() == resp.Status || verdict == nil && (answer.HasCode("UNKILLABLE") || answer.HasCode("BUSY")) {
			verdict = answer
		}
	}
	return verdict
}
