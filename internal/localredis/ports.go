package localredis

import (
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"syscall"
)

// Ports come from below the range that Linux and macOS give to outgoing connections, so that no
// connection can take a port while its server restarts.
const (
	firstPort    = 10000
	portCount    = 9000
	portAttempts = 1000
)

var loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// FreeAddr reserves a loopback "host:port" until the group closes.
//
// The reservation is a UDP socket on the same port number. It leaves TCP free, keeps out other
// groups in any process, and cannot outlive this one.
func (g *Group) FreeAddr() (string, error) {
	for range portAttempts {
		addr := netip.AddrPortFrom(loopback, uint16(firstPort+rand.IntN(portCount)))
		reservation, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(addr))
		if err != nil {
			continue
		}
		if !canBindTCP(addr) {
			_ = reservation.Close()
			continue
		}
		g.onClose(func() { _ = reservation.Close() })
		return addr.String(), nil
	}
	return "", errors.New("found no free loopback port")
}

// canBindTCP holds the fork lock so that no child inherits the probe and keeps the port busy.
func canBindTCP(addr netip.AddrPort) bool {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		return false
	}
	defer syscall.Close(fd)
	return syscall.Bind(fd, &syscall.SockaddrInet4{Addr: addr.Addr().As4(), Port: int(addr.Port())}) == nil
}

// HostPort splits an address that FreeAddr returned, for commands that take the parts separately.
func HostPort(addr string) (host, port string) {
	host, port, _ = net.SplitHostPort(addr)
	return host, port
}
