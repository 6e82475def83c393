package clients_test

import (
	"context"
	"errors"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/push"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// go-redis fixes a command's deadline before it reads, so a notification helps only later commands.
func TestGoRedisStretchesItsTimeoutOnceItHasReadANotification(t *testing.T) {
	t.Parallel()
	const timeout = time.Second
	nodes := redistest.Replicated(t, 1, "--replica-priority", "0")
	master := nodes.Master
	proxy := redistest.Proxy(t, localredis.ProxyTOML("mymaster", master.Addr, `reads = "stale-ok"`, `max_lag = "1m"`))
	client := redis.NewClient(&redis.Options{Addr: proxy.Addr, ReadTimeout: timeout, MaxRetries: -1, PoolSize: 1})
	defer client.Close()
	redistest.WaitFor(t, "a read on the replica", func() bool {
		client.Get(t.Context(), "other")
		return redistest.Calls(t, nodes.Replicas[0], "get") > 0
	})
	var notices lastNotice
	client.GetMaintNotificationsManager().AddNotificationHook(&notices)
	await := func(kind string) {
		redistest.WaitFor(t, kind, func() bool {
			client.Get(t.Context(), "other")
			return notices.is(kind)
		})
	}

	master.Freeze()
	await("FAILING_OVER")
	defer time.AfterFunc(2*timeout, master.Thaw).Stop()
	if n, err := client.Incr(t.Context(), "n").Result(); n != 1 || err != nil {
		t.Fatalf("a write that outlasted the usual timeout gave %d, %v", n, err)
	}

	await("FAILED_OVER")
	// Unlike BLPop, Do knows nothing of the command's own timeout.
	if err := client.Do(t.Context(), "BLPOP", "empty", 5*timeout.Seconds()).Err(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the usual timeout is not back: got %v", err)
	}
}

// lastNotice is a hook that remembers the last notification which go-redis has accepted.
type lastNotice struct {
	mu   sync.Mutex
	kind string
}

func (*lastNotice) PreHook(_ context.Context, _ push.NotificationHandlerContext, _ string, notice []any) ([]any, bool) {
	return notice, true
}

func (n *lastNotice) PostHook(_ context.Context, _ push.NotificationHandlerContext, kind string, _ []any, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if err == nil {
		n.kind = kind
	}
}

func (n *lastNotice) is(kind string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.kind == kind
}
