package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

const (
	redisPort    = "6379"
	sentinelPort = "26379"
)

var hostName = regexp.MustCompile(`^[a-z0-9_]([a-z0-9_.-]*)$`)

func hostOnly(s string) (string, error) {
	s = strings.Trim(s, "[]")
	if ip, err := netip.ParseAddr(s); err == nil {
		return ip.String(), nil
	}
	lower := strings.ToLower(s)
	if s != "" && (!hostName.MatchString(lower) || strings.Trim(s, "0123456789.") == "") {
		return "", fmt.Errorf("%q is not a host name or an IP address", s)
	}
	return lower, nil
}

// hostPort returns "host:port" in one spelling. The host may be empty.
func hostPort(s, defaultPort string) (string, error) {
	if strings.Contains(s, "@") {
		return "", errors.New("an address with a password must begin with redis:// and escape its special characters")
	}
	host, port, err := net.SplitHostPort(s)
	if err != nil {
		if _, hostErr := hostOnly(s); hostErr != nil || defaultPort == "" {
			return "", fmt.Errorf(`%q is not "host:port" (an IPv6 address goes in brackets)`, s)
		}
		if strings.Contains(s, ":") && !strings.HasPrefix(s, "[") {
			return "", fmt.Errorf(`%q is ambiguous; put an IPv6 address in brackets, as in "[::1]:%s"`, s, defaultPort)
		}
		host, port = s, defaultPort
	}
	host, err = hostOnly(strings.TrimSpace(host))
	if err != nil {
		return "", err
	}
	number, err := strconv.ParseUint(strings.TrimSpace(port), 10, 16)
	if err != nil {
		return "", fmt.Errorf("%q is not a port from 1 to %d", port, maxPort)
	}
	return net.JoinHostPort(host, strconv.FormatUint(number, 10)), nil
}

// tcpListenAddress takes a bare port to mean loopback, and nothing to mean off.
func tcpListenAddress(s string) (string, error) {
	if s == "" {
		return "", nil
	}
	if _, err := strconv.Atoi(s); err == nil {
		s = "127.0.0.1:" + s
	}
	for _, scheme := range []string{"redis://", "tcp://", "http://"} {
		if len(s) > len(scheme) && strings.EqualFold(s[:len(scheme)], scheme) {
			s = strings.TrimSuffix(s[len(scheme):], "/")
		}
	}
	return hostPort(strings.TrimPrefix(s, "*"), "")
}

func optionalListenAddress(s string) (string, error) {
	if rest, ok := strings.CutPrefix(s, "-"); ok {
		addr, err := hostPort(rest, "")
		return "-" + addr, err
	}
	return tcpListenAddress(s)
}

func clientListenAddress(s string) (string, error) {
	path := strings.TrimPrefix(s, "unix://")
	if strings.Contains(path, "/") && !strings.Contains(path, "://") {
		return path, nil
	}
	return tcpListenAddress(s)
}

// endpoint is an address to dial, with what a redis:// URL may say beside it.
type endpoint struct {
	addr     string
	username string
	password Secret
	tls      bool
}

// parseEndpoint never quotes a URL in an error, because it may hold a password.
func parseEndpoint(s, defaultPort string) (e endpoint, err error) {
	if strings.Contains(s, "://") {
		u, err := url.Parse(s)
		if err != nil || u.RawQuery != "" || u.Fragment != "" || strings.Contains(u.Path, "@") {
			return e, errors.New("not a URL of the form redis://user:password@host:port; escape special characters, as in %40")
		}
		switch u.Scheme {
		case "redis", "valkey", "tcp":
		case "rediss", "valkeys":
			e.tls = true
		default:
			return e, errors.New("a URL must begin with redis:// or rediss://")
		}
		if database := strings.Trim(u.Path, "/"); database != "" && database != "0" {
			return e, errors.New("the URL names a database, but each client chooses its own; remove the path")
		}
		password, ok := u.User.Password()
		if !ok && u.User.Username() != "" {
			return e, errors.New("the part before @ could be a user or a password; write user:password@ or :password@")
		}
		s, e.username, e.password = u.Host, u.User.Username(), Secret(password)
	}
	e.addr, err = hostPort(s, defaultPort)
	if err != nil {
		return e, err
	}
	if strings.HasPrefix(e.addr, ":") || strings.HasSuffix(e.addr, ":0") {
		return e, fmt.Errorf("%q needs a host and a port", s)
	}
	return e, nil
}

func announcedAddress(s string) (string, error) {
	addr, err := hostPort(s, "")
	if err == nil && (strings.HasPrefix(addr, ":") || strings.HasSuffix(addr, ":0")) {
		return "", fmt.Errorf("%q needs both a host and a port", s)
	}
	return addr, err
}

// nodeAddress and sentinelAddress only check. The URL stays whole until every key has been read.
func nodeAddress(s string) (string, error) {
	_, err := parseEndpoint(s, redisPort)
	return s, err
}

func sentinelAddress(s string) (string, error) {
	_, err := parseEndpoint(s, sentinelPort)
	return s, err
}

func network(s string) (netip.Prefix, error) {
	if ip, err := netip.ParseAddr(s); err == nil {
		return ip.Prefix(ip.BitLen())
	}
	prefix, err := netip.ParsePrefix(s)
	if err != nil {
		return prefix, fmt.Errorf(`%q is not a network such as "192.0.2.0/24"`, s)
	}
	return prefix.Masked(), nil
}

func zoneMember(s string) (string, error) {
	if _, err := netip.ParsePrefix(s); err == nil {
		return s, nil
	}
	if host, err := hostOnly(s); err == nil {
		return host, nil
	}
	return hostPort(s, "")
}
