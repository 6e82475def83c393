package upstream

import (
	"context"
	"errors"
	"strconv"
	"time"
)

const unblockPatience = time.Second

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
