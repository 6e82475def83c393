package check

import (
	"crypto/tls"
	"errors"
	"io/fs"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sizing"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel"
)

const expiryWarning = 14 * 24 * time.Hour

// setup is what the files say beyond the configuration.
type setup struct {
	tls   *tlsconf.Client
	saved *sentinelconf.File
}

// examineFiles returns nil if a file that a live check needs cannot be used.
func examineFiles(r *report, cfg config.Config) *setup {
	examineLogFile(r, cfg.Log.File)
	const fixTLS = "correct the path, or the file's content or permissions"
	for _, settings := range []*config.ServerTLS{cfg.Sentinel.TLS, cfg.Proxy.TLS} {
		if _, err := tlsconf.NewServer(settings); err != nil {
			r.add(Problem, fixTLS, "%v", err)
		} else if settings != nil {
			examineExpiry(r, settings.CertFile, settings.KeyFile)
		}
	}
	client, err := tlsconf.NewClient(cfg.RedisTLS)
	if err != nil {
		r.add(Problem, fixTLS, "%v", err)
		return nil
	}
	if cfg.RedisTLS != nil {
		examineExpiry(r, cfg.RedisTLS.CertFile, cfg.RedisTLS.KeyFile)
	}
	saved, err := loadState(cfg)
	if err != nil {
		r.add(Problem, "repair the file; deleting it gives this voter a new identity", "the state file cannot be read: %v", err)
		return nil
	}
	for _, warning := range saved.Warnings {
		r.add(Warning, "remove the line", "%s", warning)
	}
	if cfg.Stock == nil && saved.Server.RequirePass == "" && isOpen(cfg.Sentinel) {
		r.add(Warning, "set sentinel.password, the same on every Sentinel",
			"the Sentinel port is open to other hosts with no password, and whoever reaches it can move the master")
	}
	examineStart(r, cfg, saved)
	return &setup{tls: client, saved: saved}
}

// examineStart finds what else in the files would stop the process from starting.
func examineStart(r *report, cfg config.Config, saved *sentinelconf.File) {
	if path := cfg.Sentinel.StateFile; cfg.Sentinel.Role == config.Voter {
		if err := sentinelconf.CheckWritable(path); err != nil {
			r.add(Problem, `make the file or its directory writable, move sentinel.state_file, or set role = "observer"`,
				"the state cannot be saved in %s: %v", path, err)
		}
	}
	if dir := saved.Server.Dir; cfg.Stock != nil {
		// The trailing dot makes this fail for a file too.
		if err := unix.Access(dir+"/.", unix.X_OK); err != nil {
			r.add(Problem, "create it, or correct the `dir` line", "the directory %s cannot be entered: %v", dir, err)
		}
	}
	for _, err := range sentinel.CheckPort(cfg) {
		r.add(Problem, "correct that line or file", "%v", err)
	}
}

func examineLogFile(r *report, path string) {
	if path == "" {
		return
	}
	err := unix.Access(path, unix.W_OK)
	if errors.Is(err, fs.ErrNotExist) {
		err = unix.Access(filepath.Dir(path), unix.W_OK)
	}
	if err != nil {
		r.add(Problem, "create its directory, or run as a user who may write there", "the log %s cannot be written: %v", path, err)
	}
}

func loadState(cfg config.Config) (*sentinelconf.File, error) {
	var directives []string
	if cfg.Stock != nil {
		directives = cfg.Stock.Directives
	}
	saved, err := sentinelconf.Load(cfg.Sentinel.StateFile, directives...)
	if errors.Is(err, fs.ErrNotExist) {
		return new(sentinelconf.File), nil
	}
	return saved, err
}

func examineExpiry(r *report, certFile, keyFile string) {
	pair, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return
	}
	const fix = "renew it; a running proxy takes the new files up by itself"
	switch end := pair.Leaf.NotAfter; {
	case time.Now().After(end):
		r.add(Problem, fix, "certificate %s expired on %s", certFile, end.Format(time.DateOnly))
	case time.Until(end) < expiryWarning:
		r.add(Warning, fix, "certificate %s expires on %s", certFile, end.Format(time.DateOnly))
	}
}

func examineSettings(r *report, cfg config.Config) {
	if len(cfg.Masters) == 0 {
		r.add(Warning, "add a `sentinel monitor` line", "no master is configured")
	}
	if err := sizing.CheckMaxLinks(cfg, sizing.Loops(cfg)); err != nil {
		r.add(Problem, "raise proxy.max_links, or lower proxy.threads", "%v", err)
	}
	for _, m := range cfg.Masters {
		if m.Cache > 0 && (m.Reads == config.ReadsMaster || m.Reads == config.ReadsAllWrites) {
			r.add(Warning, "remove cache, or choose own-writes", "%s: the cache is off, because reads = %q promises more than it can keep", m.Name, m.Reads)
		}
		if len(m.UndeclaredPrefixes) > 0 && !m.ScriptsDeclareKeys {
			r.add(Warning, "set scripts_declare_keys = true", "%s: undeclared_prefixes has no effect", m.Name)
		}
	}
	s := cfg.Sentinel
	if speaksTLS := s.TLS != nil; s.Role == config.Voter && speaksTLS != (cfg.RedisTLS != nil) && len(s.TLSListen) == 0 {
		r.add(Warning, "give voters both [sentinel.tls] and [redis_tls], or neither",
			"TLS is on for only one of the Sentinel port and outgoing links, so peers set up alike cannot reach each other")
	}
	if cfg.Admin.Top && !onlyLoopback(cfg.Admin.Listen) {
		r.add(Warning, "turn admin.top off, or listen where only operators can reach", "the names of keys are served to other hosts with no login")
	}
	if cfg.Admin.Pprof && !onlyLoopback(cfg.Admin.Listen) {
		r.add(Warning, "turn admin.pprof off, or listen on loopback", "profiles are served to other hosts")
	}
	for _, m := range cfg.Masters {
		if m.HoldTimeout != 0 && m.HoldTimeout <= m.DownAfter {
			r.add(Warning, "raise hold_timeout above down_after",
				"master %q: commands are held for %v, but a failover starts only after %v", m.Name, m.HoldTimeout, m.DownAfter)
		}
	}
}

// isOpen reports whether other hosts need neither a password nor a certificate.
func isOpen(s config.Sentinel) bool {
	addrs := slices.Concat(s.Listen, s.TLSListen)
	if s.TLS != nil && s.TLS.ClientCAFile != "" && !s.TLS.ClientCertOptional {
		if len(s.TLSListen) == 0 {
			return false
		}
		addrs = s.Listen
	}
	return s.Password == "" && !onlyLoopback(addrs...)
}

func onlyLoopback(addrs ...string) bool {
	return !slices.ContainsFunc(addrs, func(addr string) bool {
		host, _, _ := net.SplitHostPort(strings.TrimPrefix(addr, "-"))
		return host != "localhost" && !net.ParseIP(host).IsLoopback()
	})
}
