package throughput

import (
	"context"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

// Rationed nodes take turns: each runs in one of so many slots, and is stopped in the others. That stands in
// for equal machines of their own, and needs no privileges.
const (
	slots      = 4
	slotLength = 4 * time.Millisecond
)

// ration gives each node the same share of one processor, until lift is called. There must be no more than slots.
func ration(ctx context.Context, backend *localredis.Replicated) (lift func()) {
	nodes := append([]*localredis.Server{backend.Master}, backend.Replicas...)
	ctx, cancel := context.WithCancel(ctx)
	var turns sync.WaitGroup
	turns.Go(func() {
		ticker := time.NewTicker(slotLength)
		defer ticker.Stop()
		for slot := 0; ctx.Err() == nil; slot = (slot + 1) % slots {
			for i, node := range nodes {
				if i == slot {
					node.Thaw()
				} else {
					node.Freeze()
				}
			}
			<-ticker.C
		}
		for _, node := range nodes {
			node.Thaw()
		}
	})
	return func() {
		cancel()
		turns.Wait()
	}
}
