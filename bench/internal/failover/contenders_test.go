package failover

import (
	"strings"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

func TestHAProxyKeepsNoClientWaitingOnADeadNode(t *testing.T) {
	// Without checks, the moment between a death and the next check lasts.
	original := haproxyConfig
	t.Cleanup(func() { haproxyConfig = original })
	haproxyConfig = strings.ReplaceAll(original, "}} check", "}}")

	d := &deployment{group: redistest.Group(t), masterAddr: redistest.FreeAddr(t)}
	// Each further attempt would come a second later, and there would be three.
	d.DownAfter, d.Timeout = time.Second, 2900*time.Millisecond
	if err := d.startHAProxy(t.Context()); err != nil {
		t.Fatal(err)
	}
	client := d.connect(0)
	defer client.Close()
	if err := client.Ping(t.Context()).Err(); err == nil || strings.Contains(err.Error(), "timeout") {
		t.Errorf("want the connection closed, got %v", err)
	}
}
