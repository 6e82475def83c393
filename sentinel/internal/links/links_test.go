package links

import (
	"errors"
	"net"
	"syscall"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

// A reset is the only sign, without packet loss, that the kernel has dropped what was unsent.
func TestClosingALinkToANodeAbandonsItsOrders(t *testing.T) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	addr := core.Addr{Host: "127.0.0.1", Port: listener.Addr().(*net.TCPAddr).Port}
	conn, err := NewSet(t.Context(), nil, nil, "").connect(t.Context(), &core.Dial{Addr: addr, IP: addr.Host})
	if err != nil {
		t.Fatal(err)
	}
	node, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer node.Close()

	conn.Close()
	_ = node.SetDeadline(time.Now().Add(time.Minute))
	if _, err := node.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
		t.Errorf("the node read %v, want a reset", err)
	}
}
