package port

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
)

type listener struct {
	net.Listener
	tls *tls.Config
}

// Listen binds "host:port", with TLS unless secure is nil. As in Redis's bind directive, an
// address that starts with "-" is skipped if the machine lacks it. It must precede Serve.
func (s *Server) Listen(address string, secure *tls.Config) error {
	address, optional := strings.CutPrefix(address, "-")
	// To Go a keep-alive period of zero means its own default, and a negative one means none.
	settings := net.ListenConfig{KeepAlive: cmp.Or(s.opts.Settings.KeepAlive, -1)}
	l, err := settings.Listen(context.Background(), networkOf(address), address)
	switch {
	case err == nil:
		s.listeners = append(s.listeners, &listener{Listener: l, tls: secure})
	case optional && (errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EAFNOSUPPORT) ||
		errors.Is(err, syscall.EPROTONOSUPPORT)):
		s.opts.Log.Info("the Sentinel port skips an address that this machine lacks", "address", address)
	default:
		return fmt.Errorf("opening the Sentinel port: %w", err)
	}
	return nil
}

// networkOf keeps a wildcard to its own family, so that both wildcards can be bound.
func networkOf(address string) string {
	addr, err := netip.ParseAddrPort(address)
	switch {
	case err != nil:
		return "tcp"
	case addr.Addr().Is4():
		return "tcp4"
	}
	return "tcp6"
}

// ListenUnix binds a Unix socket, in place of one that a dead process left. A mode of zero leaves
// the permissions to the umask. It must precede Serve.
func (s *Server) ListenUnix(path string, mode fs.FileMode) error {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if conn, err := net.Dial("unix", path); err == nil {
			conn.Close()
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			os.Remove(path)
		}
	}
	l, err := net.Listen("unix", path)
	if err != nil {
		return fmt.Errorf("opening the Sentinel port: %w", err)
	}
	s.listeners = append(s.listeners, &listener{Listener: l})
	if mode == 0 {
		return nil
	}
	return os.Chmod(path, mode)
}

// Addrs returns the bound TCP addresses of the preferred kind or, with none, those of the other.
func (s *Server) Addrs(preferTLS bool) []netip.AddrPort {
	var preferred, others []netip.AddrPort
	for _, l := range s.listeners {
		tcp, ok := l.Addr().(*net.TCPAddr)
		if !ok {
			continue
		}
		addr := netip.AddrPortFrom(tcp.AddrPort().Addr().Unmap(), tcp.AddrPort().Port())
		if (l.tls != nil) == preferTLS {
			preferred = append(preferred, addr)
		} else {
			others = append(others, addr)
		}
	}
	if len(preferred) == 0 {
		return others
	}
	return preferred
}
