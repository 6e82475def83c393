package upstream

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

const (
	// killPatience outlasts Redis's default busy-reply-threshold, before which a node that runs a
	// script hears nobody.
	killPatience = 7 * time.Second
	maxKills     = 8

	unblockPatience = time.Second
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
	replicas := u.snapshot().Replicas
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

// Unblock has the master answer UNBLOCKED to the calls that are blocked on these links, if any are. A
// failure other than a refusal may pass, and is worth another try.
func (t *Term) Unblock(ctx context.Context, links []int64) (refused bool) {
	commands := make([][]string, len(links))
	for i, id := range links {
		commands[i] = []string{"CLIENT", "UNBLOCK", strconv.FormatInt(id, 10), "ERROR"}
	}
	// The term of a master that is removed ends before its clients do.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), unblockPatience)
	defer cancel()
	answers, err := t.upstream.runAs(ctx, t.Master.Addr, unblockPatience, t.upstream.ownCredentials(), commands...)
	if err != nil {
		return errors.Is(err, errLoginRefused)
	}
	return answers[0].IsError() && !answers[0].HasCode("BUSY")
}
