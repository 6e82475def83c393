package config

import (
	"cmp"
	"crypto/tls"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

// readStock takes a sentinel.conf as redis-sentinel would: with no port but the ones that it names.
func (b *builder) readStock(path, text string, directives []string) error {
	file, err := sentinelconf.Parse(path, text, directives...)
	if err != nil {
		return err
	}
	server := &file.Server
	if !filepath.IsAbs(server.Dir) {
		// The file is read again after the change of directory, and must then mean the same.
		server.Dir, err = filepath.Abs(server.Dir)
		if err != nil {
			return err
		}
		directives = append(slices.Clone(directives), sentinelconf.Join("dir", server.Dir))
	}
	b.cfg.Stock = &Stock{Directives: directives}
	b.cfg.Sentinel = Sentinel{
		Listen:    bindAddresses(server.Bind, server.Port),
		TLSListen: bindAddresses(server.Bind, server.TLS.Port),
		Role:      Voter,
		StateFile: file.Path,

		MaxClients: server.MaxClients,
	}
	b.cfg.Sentinel.TLS, b.cfg.RedisTLS = stockTLS(server)
	b.cfg.Admin.Listen = ""
	b.cfg.Log = Log{
		Level:       logLevels[server.LogLevel],
		Format:      LogRedis,
		File:        server.Resolve(server.LogFile),
		SyslogIdent: server.SyslogIdent,
	}
	if server.SyslogEnabled {
		b.cfg.Log.SyslogFacility = server.SyslogFacility
	}
	for _, saved := range file.State.Masters {
		b.cfg.Masters = append(b.cfg.Masters, stockMaster(saved))
	}
	return nil
}

func stockMaster(saved sentinelconf.Master) Master {
	m := DefaultMaster(saved.Name, saved.Addr.String())
	m.Listen = nil
	m.Username, m.Password = saved.AuthUser, Secret(saved.AuthPass)
	m.Quorum, m.ParallelSyncs = saved.Quorum, saved.ParallelSyncs
	m.DownAfter, m.FailoverTimeout, m.RebootDownAfter = saved.DownAfter, saved.FailoverTimeout, saved.RebootDownAfter
	m.NotificationScript, m.ClientReconfigScript = saved.NotificationScript, saved.ClientReconfigScript
	m.RenamedCommands = saved.RenamedCommands
	return m
}

func bindAddresses(binds []sentinelconf.Bind, port int) []string {
	if port == 0 {
		return nil
	}
	var addrs []string
	for _, bind := range binds {
		addr := net.JoinHostPort(bind.Host, strconv.Itoa(port))
		if bind.Optional {
			addr = "-" + addr
		}
		addrs = append(addrs, addr)
	}
	return addrs
}

func stockTLS(server *sentinelconf.Server) (listener *ServerTLS, links *ClientTLS) {
	t := server.TLS
	separator := string(os.PathListSeparator)
	authorities := strings.Trim(server.Resolve(t.CACertFile)+separator+server.Resolve(t.CACertDir), separator)
	var minVersion uint16
	if t.Only13 {
		minVersion = tls.VersionTLS13
	}
	if t.Port != 0 {
		listener = &ServerTLS{
			CertFile: server.Resolve(t.CertFile), KeyFile: server.Resolve(t.KeyFile),
			MinVersion: minVersion, ReloadInterval: t.ReloadInterval,
		}
		if t.AuthClients != "no" {
			listener.ClientCAFile, listener.ClientCertOptional = authorities, t.AuthClients == "optional"
		}
	}
	if t.Replication {
		links = &ClientTLS{
			CAFile:         authorities,
			CertFile:       server.Resolve(cmp.Or(t.ClientCertFile, t.CertFile)),
			KeyFile:        server.Resolve(cmp.Or(t.ClientKeyFile, t.KeyFile)),
			AnyName:        true,
			MinVersion:     minVersion,
			ReloadInterval: t.ReloadInterval,
		}
	}
	return listener, links
}

// stockDecides reports whether a sentinel.conf has its own way to say what key says.
func stockDecides(ofMaster bool, key string) bool {
	if ofMaster {
		return slices.Contains(strings.Fields(`name address sentinels username password password_file password_env
			quorum down_after failover_timeout parallel_syncs reboot_down_after notification_script
			client_reconfig_script renamed_commands`), key)
	}
	return strings.HasPrefix(key, "sentinel.") && key != "sentinel.role" && key != "sentinel.expected_voters"
}
