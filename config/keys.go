package config

import (
	"crypto/tls"
	"log/slog"
	"math"
	"strings"
	"time"
)

const (
	maxPort    = 65535
	maxThreads = 1024
	maxCount   = math.MaxInt32
)

// allKeys returns the keys under each heading of a file.
func allKeys() map[string]keys {
	b := new(builder)
	return map[string]keys{
		"[sentinel]":                    b.sentinelKeys(),
		"[proxy]":                       b.proxyKeys(),
		"[admin]":                       b.adminKeys(),
		"[log]":                         b.logKeys(),
		"[[master]]":                    b.masterKeys(new(Master)),
		"[redis_tls]":                   b.redisTLSKeys(),
		"[proxy.tls] or [sentinel.tls]": serverTLSKeys(&b.cfg.Proxy.TLS),
	}
}

func (b *builder) topKeys() keys {
	return keys{
		"sentinel":  b.section("sentinel", b.sentinelKeys),
		"proxy":     b.section("proxy", b.proxyKeys),
		"admin":     b.section("admin", b.adminKeys),
		"log":       b.section("log", b.logKeys),
		"redis_tls": b.section("redis_tls", b.redisTLSKeys),
		"master":    b.addMasters,
	}
}

func (b *builder) sentinelKeys() keys {
	s := &b.cfg.Sentinel
	return keys{
		"listen":             list(&s.Listen, optionalListenAddress),
		"tls_listen":         list(&s.TLSListen, optionalListenAddress),
		"role":               oneOf(&s.Role, Voter, Observer),
		"state_file":         text(&s.StateFile),
		"expected_voters":    integer(&s.ExpectedVoters, 0, maxCount),
		"max_clients":        integer(&s.MaxClients, 1, maxCount),
		"peer_username":      text(&s.PeerUsername),
		"announce_host":      parsed(&s.AnnounceHost, hostOnly),
		"announce_port":      integer(&s.AnnouncePort, 0, maxPort),
		"resolve_hostnames":  boolean(&s.ResolveHostnames),
		"announce_hostnames": boolean(&s.AnnounceHostnames),
		"tls":                b.section("sentinel.tls", func() keys { return serverTLSKeys(&s.TLS) }),
	}.withSecret("password", secret(&s.Password)).withSecret("peer_password", secret(&s.PeerPassword))
}

func (b *builder) proxyKeys() keys {
	p := &b.cfg.Proxy
	return keys{
		"threads":                integer(&p.Threads, 0, maxThreads),
		"zone":                   text(&p.Zone),
		"protected_mode":         boolean(&p.ProtectedMode),
		"max_clients":            integer(&p.MaxClients, 1, maxCount),
		"max_links":              integer(&p.MaxLinks, 1, maxCount),
		"max_arguments":          integer(&p.MaxArguments, 1, maxCount),
		"max_argument_size":      size(&p.MaxArgumentSize),
		"max_client_input":       size(&p.MaxClientInput),
		"max_client_output":      size(&p.MaxClientOutput),
		"max_subscriber_output":  size(&p.MaxSubscriberOutput),
		"max_held":               size(&p.MaxHeld),
		"max_memory":             size(&p.MaxMemory),
		"stalled_client_timeout": duration(&p.StalledClientTimeout, time.Millisecond),
		"idle_timeout":           duration(&p.IdleTimeout, 0),
		"discovery_listen":       parsed(&p.DiscoveryListen, tcpListenAddress),
		"shutdown_delay":         duration(&p.ShutdownDelay, 0),
		"drain_timeout":          duration(&p.DrainTimeout, 0),
		"tls":                    b.section("proxy.tls", func() keys { return serverTLSKeys(&p.TLS) }),
	}
}

func (b *builder) adminKeys() keys {
	return keys{
		"listen": parsed(&b.cfg.Admin.Listen, tcpListenAddress),
		"pprof":  boolean(&b.cfg.Admin.Pprof),
		"top":    boolean(&b.cfg.Admin.Top),
	}
}

// logLevels has Redis's names beside the usual ones.
var logLevels = map[string]slog.Level{
	"debug": slog.LevelDebug - 4, "verbose": slog.LevelDebug,
	"info": slog.LevelInfo, "notice": slog.LevelInfo,
	"warn": slog.LevelWarn, "warning": slog.LevelWarn,
	"error": slog.LevelError, "nothing": slog.LevelError + 1,
}

func (b *builder) logKeys() keys {
	l := &b.cfg.Log
	return keys{
		"level":  lookup(&l.Level, logLevels),
		"format": oneOf(&l.Format, LogText, LogJSON, LogRedis),
		"file":   text(&l.File),
		"syslog_facility": oneOf(&l.SyslogFacility,
			"", "user", "local0", "local1", "local2", "local3", "local4", "local5", "local6", "local7"),
		"syslog_ident": text(&l.SyslogIdent),
	}
}

var tlsVersions = map[string]uint16{"1.2": tls.VersionTLS12, "1.3": tls.VersionTLS13}

func serverTLSKeys(target **ServerTLS) keys {
	if *target == nil {
		*target = new(ServerTLS)
	}
	t := *target
	return keys{
		"cert_file":            text(&t.CertFile),
		"key_file":             text(&t.KeyFile),
		"client_ca_file":       text(&t.ClientCAFile),
		"client_cert_optional": boolean(&t.ClientCertOptional),
		"min_version":          lookup(&t.MinVersion, tlsVersions),
	}
}

func (b *builder) redisTLS() *ClientTLS {
	if b.cfg.RedisTLS == nil {
		b.cfg.RedisTLS = new(ClientTLS)
	}
	return b.cfg.RedisTLS
}

func (b *builder) redisTLSKeys() keys {
	t := b.redisTLS()
	return keys{
		"ca_file":     text(&t.CAFile),
		"cert_file":   text(&t.CertFile),
		"key_file":    text(&t.KeyFile),
		"server_name": text(&t.ServerName),
		"any_name":    boolean(&t.AnyName),
		"min_version": lookup(&t.MinVersion, tlsVersions),
	}
}

func (b *builder) masterKeys(m *Master) keys {
	named := func(setting Settings, set setter) setter {
		return func(value any) error {
			m.Named |= setting
			return set(value)
		}
	}
	return keys{
		"name":           text(&m.Name),
		"address":        parsed(&m.Address, nodeAddress),
		"sentinels":      list(&m.Sentinels, sentinelAddress),
		"listen":         list(&m.Listen, clientListenAddress),
		"replica_listen": list(&m.ReplicaListen, tcpListenAddress),
		"announce":       parsed(&m.Announce, announcedAddress),
		"username":       named(SettingUsername, text(&m.Username)),

		"quorum":                 named(SettingQuorum, integer(&m.Quorum, 0, maxCount)),
		"down_after":             named(SettingDownAfter, duration(&m.DownAfter, time.Millisecond)),
		"down_after_refused":     duration(&m.DownAfterRefused, time.Millisecond),
		"failover_timeout":       named(SettingFailoverTimeout, duration(&m.FailoverTimeout, time.Millisecond)),
		"parallel_syncs":         named(SettingParallelSyncs, integer(&m.ParallelSyncs, 1, maxCount)),
		"reboot_down_after":      named(SettingRebootDownAfter, duration(&m.RebootDownAfter, 0)),
		"notification_script":    named(SettingNotificationScript, parsed(&m.NotificationScript, script)),
		"client_reconfig_script": named(SettingClientReconfigScript, parsed(&m.ClientReconfigScript, script)),
		"renamed_commands":       named(SettingRenamedCommands, mapOf(&m.RenamedCommands, strings.ToUpper, text)),
		"allowed_networks":       list(&m.AllowedNetworks, network),

		"reads":            oneOf(&m.Reads, ReadsMaster, ReadsAllWrites, ReadsOwnWrites, ReadsStaleOK),
		"max_lag":          duration(&m.MaxLag, time.Millisecond),
		"read_from_master": boolean(&m.ReadFromMaster),
		"zones": mapOf(&m.Zones, strings.TrimSpace, func(members *[]string) setter {
			return list(members, zoneMember)
		}),
		"cache":                   sizeOrOff(&m.Cache),
		"scripts_declare_keys":    boolean(&m.ScriptsDeclareKeys),
		"undeclared_prefixes":     list(&m.UndeclaredPrefixes, func(s string) (string, error) { return s, nil }),
		"write_acks":              integer(&m.WriteAcks, 0, maxCount),
		"require_majority":        boolean(&m.RequireMajority),
		"hold_timeout":            duration(&m.HoldTimeout, time.Millisecond),
		"replay":                  boolean(&m.Replay),
		"uncertain":               oneOf(&m.Uncertain, UncertainError, UncertainClose),
		"subscribers":             oneOf(&m.Subscribers, MoveSubscribers, CloseSubscribers),
		"carry_settings":          list(&m.CarrySettings, func(s string) (string, error) { return strings.ToLower(s), nil }),
		"allow_topology_commands": boolean(&m.AllowTopologyCommands),
	}.withSecret("password", named(SettingPassword, secret(&m.Password)))
}
