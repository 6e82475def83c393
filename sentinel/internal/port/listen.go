package port

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sockets"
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
	settings.SetMultipathTCP(s.opts.Settings.MultipathTCP)
	l, err := sockets.Listen(settings, networkOf(address), address)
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
// the permissions to the umask, and an empty group leaves the group as it is. It must precede Serve.
func (s *Server) ListenUnix(path string, mode fs.FileMode, group string) error {
	groupID, err := lookUpGroup(group)
	if err != nil {
		return err
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if conn, err := net.Dial("unix", path); err == nil {
			conn.Close()
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			os.Remove(path)
		}
	}
	l, err := sockets.Listen(net.ListenConfig{}, "unix", path)
	if err != nil {
		return fmt.Errorf("opening the Sentinel port: %w", err)
	}
	s.listeners = append(s.listeners, &listener{Listener: l})
	if group != "" {
		if err := os.Chown(path, -1, groupID); err != nil {
			return fmt.Errorf("unixsocketgroup: %w", err)
		}
	}
	if mode == 0 {
		return nil
	}
	return os.Chmod(path, mode)
}

// CheckUnix returns the reason why ListenUnix would fail, as far as that shows without binding.
func CheckUnix(path, group string) error {
	if err := unix.Access(filepath.Dir(path), unix.W_OK|unix.X_OK); err != nil {
		return fmt.Errorf("unixsocket %s cannot be created: %w", path, err)
	}
	groupID, err := lookUpGroup(group)
	if err != nil || group == "" || os.Geteuid() == 0 {
		return err
	}
	own, err := os.Getgroups()
	if err == nil && !slices.Contains(append(own, os.Getegid()), groupID) {
		return fmt.Errorf("unixsocketgroup: this user is not a member of %q", group)
	}
	return nil
}

// lookUpGroup returns the ID of the group that unixsocketgroup names, or -1 for no name.
func lookUpGroup(name string) (int, error) {
	if name == "" {
		return -1, nil
	}
	group, err := user.LookupGroup(name)
	if err != nil {
		return -1, fmt.Errorf("unixsocketgroup: %w", err)
	}
	return strconv.Atoi(group.Gid)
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
