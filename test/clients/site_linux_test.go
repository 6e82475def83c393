//go:build clients

package clients_test

import (
	"errors"
	"net"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

func TestMain(m *testing.M) { redistest.MainEnclosed(m) }

// The other tests mean little unless the kernel answers differently in each fault.
func TestEachFaultLooksLikeItself(t *testing.T) {
	t.Parallel()
	site := rig.StartSite(t, rig.SiteOptions{})
	for _, fault := range rig.Faults {
		master := site.Settle()
		mend := site.Strike(master, fault)
		if got := diagnose(master.Addr); got != fault {
			t.Errorf("a %s looks like a %s", fault, got)
		}
		mend(site.AwaitPromotion(master))
	}
	site.Settle()
}

func diagnose(addr string) rig.Fault {
	conn, err := net.DialTimeout("tcp", addr, time.Second)
	switch {
	case err == nil:
		_ = conn.Close()
		return rig.Hang
	case errors.Is(err, syscall.ECONNREFUSED):
		return rig.Kill
	default:
		return rig.LostHost
	}
}
