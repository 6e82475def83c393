package localredis_test

import (
	"net"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

func TestKillEndsWhatAScriptStarted(t *testing.T) {
	t.Parallel()
	addr := redistest.FreeAddr(t)
	host, port := localredis.HostPort(addr)
	script, err := redistest.Group(t).NewProcess("sh", addr, "-c", `redis-server --save "" --bind "$0" --port "$1" & wait`, host, port)
	if err == nil {
		err = script.Start(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	script.Kill()
	redistest.WaitFor(t, "the script's server to end", func() bool {
		conn, err := net.Dial("tcp", addr)
		if err == nil {
			_ = conn.Close()
		}
		return err != nil
	})
}
