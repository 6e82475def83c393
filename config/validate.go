package config

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"unicode"
)

// finish fills in what depends on other settings, and checks what no single key can.
func (b *builder) finish() {
	if b.cfg.Stock == nil {
		b.finishMasters()
	}
	b.checkSentinel()
	b.checkTLS()
	b.checkListeners()
}

func (b *builder) finishMasters() {
	if len(b.cfg.Masters) == 0 {
		b.fault("master", errors.New("none is configured; add a [[master]] table, or give --master or --sentinels"))
	}
	names := map[string]bool{}
	for i := range b.cfg.Masters {
		m := &b.cfg.Masters[i]
		b.unpackURLs(m)
		b.checkMaster(m)
		if names[m.Name] {
			b.fault(m.label()+"name", errors.New("is used twice; give each master its own"))
		}
		names[m.Name] = true
	}
}

func (b *builder) unpackURLs(m *Master) {
	if m.Address != "" {
		e := b.unpack(m.label()+"address", m.Address, redisPort, &m.Username, &m.Password)
		m.Address = e.addr
		if e.password != "" {
			m.Named |= SettingUsername | SettingPassword
		}
	}
	s := &b.cfg.Sentinel
	for i, address := range m.Sentinels {
		m.Sentinels[i] = b.unpack(m.label()+"sentinels", address, sentinelPort, &s.PeerUsername, &s.PeerPassword).addr
	}
}

func (b *builder) unpack(key, address, defaultPort string, username *string, password *Secret) endpoint {
	e, err := parseEndpoint(address, defaultPort)
	b.fault(key, err)
	if e.tls {
		b.redisTLS()
	}
	if e.username != "" && *username != "" && *username != e.username || e.password != "" && *password != "" && *password != e.password {
		b.fault(key, errors.New("holds other credentials than are given elsewhere; keep one set"))
	}
	if e.username != "" {
		*username = e.username
	}
	if e.password != "" {
		*password = e.password
	}
	return e
}

func (b *builder) checkMaster(m *Master) {
	// Sentinels separate the fields of their messages with spaces and commas.
	breaksMessages := func(r rune) bool { return r == ',' || unicode.IsSpace(r) || unicode.IsControl(r) }
	if m.Name == "" || strings.ContainsFunc(m.Name, breaksMessages) {
		b.fault(m.label()+"name", errors.New("must be one word without commas"))
	}
	switch {
	case m.Address == "" && len(m.Sentinels) == 0:
		b.fault(m.label()+"address", errors.New("is missing; give the master's address (--master), or sentinels to ask (--sentinels)"))
	case m.Address != "" && len(m.Sentinels) > 0:
		b.fault(m.label()+"address", errors.New("is given beside sentinels; keep one of the two"))
	}
	if len(m.Listen) == 0 && (len(m.ReplicaListen) > 0 || m.Announce != "") {
		b.fault(m.label()+"listen", errors.New("is missing, which replica_listen and announce need"))
	}
	if m.Username != "" && m.Password == "" {
		b.fault(m.label()+"username", errors.New("needs a password"))
	}
}

func (b *builder) checkSentinel() {
	s := &b.cfg.Sentinel
	if s.Role == Voter && s.StateFile == "" {
		b.fault("sentinel.state_file", errors.New(`is empty, but a voter must save its votes; name a file or set role = "observer"`))
	}
	if s.Role == Voter && len(s.Listen)+len(s.TLSListen) == 0 && b.cfg.Stock == nil {
		b.fault("sentinel.listen", errors.New(`is empty, but peers must reach a voter; give an address or set role = "observer"`))
	}
	if len(s.TLSListen) > 0 && s.TLS == nil {
		b.fault("sentinel.tls_listen", errors.New("needs a certificate under [sentinel.tls]"))
	}
	if s.PeerUsername != "" && s.PeerPassword == "" {
		b.fault("sentinel.peer_username", errors.New("needs peer_password"))
	}
}

func (b *builder) checkTLS() {
	checkServer := func(key string, t *ServerTLS) {
		if t != nil && (t.CertFile == "" || t.KeyFile == "") {
			b.fault(key, errors.New("needs cert_file and key_file"))
		}
		if t != nil && t.ClientCertOptional && t.ClientCAFile == "" {
			b.fault(key+".client_cert_optional", errors.New("needs client_ca_file"))
		}
	}
	checkServer("sentinel.tls", b.cfg.Sentinel.TLS)
	checkServer("proxy.tls", b.cfg.Proxy.TLS)
	if t := b.cfg.RedisTLS; t != nil && (t.CertFile == "") != (t.KeyFile == "") {
		b.fault("redis_tls", errors.New("needs both cert_file and key_file, or neither"))
	}
	if t := b.cfg.RedisTLS; t != nil && t.AnyName && t.CAFile == "" {
		b.fault("redis_tls.any_name", errors.New("needs ca_file: with the system's authorities it would accept anyone"))
	}
}

func (b *builder) checkListeners() {
	type listener struct{ key, addr string }
	var taken []listener
	claim := func(key string, addrs ...string) {
		for _, addr := range addrs {
			addr = strings.TrimPrefix(addr, "-")
			for _, other := range taken {
				if addr == other.addr && !strings.HasSuffix(addr, ":0") || key != other.key && covers(addr, other.addr) {
					b.fault(key, fmt.Errorf("%s is also taken by %s; give each its own address", addr, other.key))
				}
			}
			if addr != "" {
				taken = append(taken, listener{key, addr})
			}
		}
	}
	claim("sentinel.listen", b.cfg.Sentinel.Listen...)
	claim("sentinel.tls_listen", b.cfg.Sentinel.TLSListen...)
	claim("proxy.discovery_listen", b.cfg.Proxy.DiscoveryListen)
	claim("admin.listen", b.cfg.Admin.Listen)
	for _, m := range b.cfg.Masters {
		claim(m.label()+"listen", m.Listen...)
		claim(m.label()+"replica_listen", m.ReplicaListen...)
	}
	for _, m := range b.cfg.Masters {
		for _, own := range taken {
			if m.Address == own.addr {
				b.fault(m.label()+"address", fmt.Errorf("%s is this process's own %s, not a Redis server", m.Address, own.key))
			}
		}
	}
}

// covers reports whether two addresses share a port that one of them takes on every interface.
func covers(a, b string) bool {
	hostA, portA, errA := net.SplitHostPort(a)
	hostB, portB, errB := net.SplitHostPort(b)
	isWildcard := func(host string) bool { return host == "" || host == "0.0.0.0" || host == "::" }
	return errA == nil && errB == nil && portA == portB && portA != "0" && (isWildcard(hostA) || isWildcard(hostB))
}
