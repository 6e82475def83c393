package sentinelconf

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
)

// LogLevels lists the values of loglevel, the most talkative first.
var LogLevels = []string{"debug", "verbose", "notice", "warning", "nothing"}

// harmless lists the directives that tune the C program or that its own rewrite adds. They are
// ignored without a warning, so none of them may bear on security or on what a client sees.
var harmless = strings.Fields(`
	always-show-logo crash-log-enabled crash-memcheck-enabled databases debug-context disable-thp
	dynamic-hz enable-debug-assert enable-debug-command enable-module-command enable-protected-configs
	hz ignore-warnings jemalloc-bg-thread latency-tracking latency-tracking-info-percentiles
	locale-collate lookahead prefetch-batch-max-size tcp-backlog tls-session-cache-size use-exit-on-panic`)

// ignoredPrefixes covers the remaining directives of Redis and Valkey, which get a warning. Most
// concern stored data. Prefixes let in what later releases add to these families.
var ignoredPrefixes = strings.Fields(`
	active aof append array- auto-aof- availability-zone bgsave bio busy- client- cluster- commandlog-
	dbfilename dual-channel- extended-redis- hash- hide-user-data-from-log hll- import-mode io-threads
	key-load- key-memory- latency- lazyexpire- lazyfree- lfu- list- loading- loadmodule log- lua-
	masterauth masteruser max-new- maxmemory min- no-appendfsync- notify- oom- primaryauth primaryuser
	proc-title- propagation- proto- rdb rdma- repl req-res- sanitize- save server- server_ set- shutdown-
	slave slot-migration- slowlog- socket- stop- stream- tls-cluster tls-dh-params-file
	tls-prefer-server-ciphers tls-session-cach tracking- vset- watchdog- zset-`)

func (s *Server) setters() map[string]setter {
	return map[string]setter{
		"port":             integer(&s.Port, 0, maxPort),
		"bind-source-addr": text(&s.BindSourceAddr),
		"unixsocket":       text(&s.UnixSocket),
		"unixsocketperm":   s.setUnixSocketPerm,
		"unixsocketgroup":  text(&s.UnixSocketGroup),
		"mptcp":            yesNo(&s.MultipathTCP),
		"protected-mode":   yesNo(&s.ProtectedMode),
		"dir":              s.setDir,
		"daemonize":        yesNo(&s.Daemonize),
		"pidfile":          text(&s.PidFile),
		"supervised":       oneOf(&s.Supervised, "no", "auto", "systemd", "upstart"),
		"logfile":          text(&s.LogFile),
		"loglevel":         oneOf(&s.LogLevel, LogLevels...),
		"syslog-enabled":   yesNo(&s.SyslogEnabled),
		"syslog-ident":     text(&s.SyslogIdent),
		"syslog-facility": oneOf(&s.SyslogFacility,
			"user", "local0", "local1", "local2", "local3", "local4", "local5", "local6", "local7"),
		"requirepass":          text(&s.RequirePass),
		"aclfile":              text(&s.ACLFile),
		"acllog-max-len":       integer(&s.ACLLogMaxLen, 0, math.MaxInt32),
		"acl-pubsub-default":   either(&s.AllChannelsByDefault, "allchannels", "resetchannels"),
		"maxclients":           integer(&s.MaxClients, 1, math.MaxInt32),
		"timeout":              duration(&s.IdleTimeout, time.Second, 0),
		"tcp-keepalive":        duration(&s.KeepAlive, time.Second, 0),
		"tls-port":             integer(&s.TLS.Port, 0, maxPort),
		"tls-replication":      yesNo(&s.TLS.Replication),
		"tls-cert-file":        text(&s.TLS.CertFile),
		"tls-key-file":         text(&s.TLS.KeyFile),
		"tls-client-cert-file": text(&s.TLS.ClientCertFile),
		"tls-client-key-file":  text(&s.TLS.ClientKeyFile),
		"tls-ca-cert-file":     text(&s.TLS.CACertFile),
		"tls-ca-cert-dir":      text(&s.TLS.CACertDir),
		"tls-auth-clients":     oneOf(&s.TLS.AuthClients, "yes", "no", "optional"),

		"tls-auth-clients-user":    oneOf(&s.TLS.UserField, NoField, CommonName, URIName),
		"tls-auto-reload-interval": duration(&s.TLS.ReloadInterval, time.Second, 0),
	}
}

func (p *parser) applyServerLine(d directive) error {
	s := &p.file.Server
	if set, ok := s.setters()[d.name]; ok {
		return set.apply(d.args)
	}
	switch d.name {
	case "bind":
		return s.setBind(d.args)
	case "user":
		return s.addUser(d.args)
	case "rename-command":
		return s.renameCommand(d.args)
	case "tls-protocols":
		return p.setTLSProtocols(d)
	case "tls-ciphers", "tls-ciphersuites":
		p.unmetTLS = append(p.unmetTLS, d.blame(errors.New(
			"cipher lists cannot be enforced; remove the line to accept Go's default suites")))
	case "tls-key-file-pass", "tls-client-key-file-pass":
		p.unmetTLS = append(p.unmetTLS, d.blame(errors.New(
			"encrypted keys are not supported; decrypt the key with `openssl pkey` and remove the line")))
	default:
		return p.ignore(d)
	}
	return nil
}

// ignore refuses a name that Redis does not know either: it may be a misspelt requirepass.
func (p *parser) ignore(d directive) error {
	isPrefix := func(prefix string) bool { return strings.HasPrefix(d.name, prefix) }
	switch {
	case slices.Contains(harmless, d.name):
	case slices.ContainsFunc(ignoredPrefixes, isPrefix):
		p.warn(d, "has no effect here")
	default:
		return errors.New("unknown directive")
	}
	return nil
}

// startDir is where a relative `dir` starts from. The process moves to `dir` and then reads the file
// again, so the working directory of that moment would give another path.
var startDir, _ = os.Getwd()

func (s *Server) setDir(value string) error {
	s.Dir = cmp.Or(s.Dir, startDir)
	s.Dir = s.Resolve(value)
	return nil
}

func (s *Server) setUnixSocketPerm(value string) error {
	mode, err := strconv.ParseUint(value, 8, 9)
	if err != nil {
		return fmt.Errorf("%q is not an octal file mode", value)
	}
	s.UnixSocketPerm = fs.FileMode(mode)
	return nil
}

func (s *Server) setBind(args []string) error {
	if len(args) == 0 {
		return errArgumentCount
	}
	s.Bind = nil
	for host := range strings.FieldsSeq(strings.Join(args, " ")) {
		host, optional := strings.CutPrefix(host, "-")
		switch host {
		case "*":
			host = "0.0.0.0"
		case "::*":
			host = "::"
		}
		s.Bind = append(s.Bind, Bind{Host: host, Optional: optional})
	}
	return nil
}

func (s *Server) addUser(args []string) error {
	if len(args) == 0 {
		return errArgumentCount
	}
	// A rewrite copies the users of an included file into the main one, so the last line wins.
	s.Users = slices.DeleteFunc(s.Users, func(user []string) bool { return user[0] == args[0] })
	s.Users = append(s.Users, args)
	return nil
}

func (s *Server) renameCommand(args []string) error {
	if len(args) != 2 {
		return errArgumentCount
	}
	put(&s.RenamedCommands, strings.ToLower(args[0]), strings.ToLower(args[1]))
	return nil
}

func (p *parser) setTLSProtocols(d directive) error {
	versions := strings.Fields(strings.ToLower(strings.Join(d.args, " ")))
	for _, version := range versions {
		switch version {
		case "tlsv1", "tlsv1.1":
			p.warn(d, "versions before TLS 1.2 are never offered")
		case "tlsv1.2", "tlsv1.3":
		default:
			return fmt.Errorf("%q is not a version of TLS", version)
		}
	}
	p.file.Server.TLS.Only13 = slices.Equal(versions, []string{"tlsv1.3"})
	return nil
}

func (p *parser) checkServer(path string) error {
	s := &p.file.Server
	if s.ACLFile != "" && len(s.Users) > 0 {
		return fmt.Errorf("%s: has both an aclfile and user lines; keep the users in one place", path)
	}
	if s.TLS.Port == 0 && !s.TLS.Replication {
		return nil
	}
	if s.TLS.Port != 0 && (s.TLS.CertFile == "" || s.TLS.KeyFile == "") {
		return fmt.Errorf("%s: tls-port needs tls-cert-file and tls-key-file", path)
	}
	verifies := s.TLS.Replication || s.TLS.AuthClients != "no"
	if verifies && s.TLS.CACertFile == "" && s.TLS.CACertDir == "" {
		return fmt.Errorf("%s: tls-replication and tls-auth-clients need tls-ca-cert-file or tls-ca-cert-dir", path)
	}
	return errors.Join(p.unmetTLS...)
}

func put(table *map[string]string, key, value string) {
	if *table == nil {
		*table = make(map[string]string)
	}
	(*table)[key] = value
}
