package sentinel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/port/commands"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/scripts"
)

// portServer joins the Sentinel port and the scripts to the driver. No method but serve blocks.
type portServer struct {
	sentinel *Sentinel
	server   *port.Server
	scripts  *scripts.Runner
	tls      *tlsconf.Server
	// password is the configuration's, which wins over the state file's requirepass.
	password atomic.Pointer[config.Secret]
}

// newPort binds the port. It is served once serve runs.
func newPort(s *Sentinel) (*portServer, error) {
	p := &portServer{sentinel: s}
	p.password.Store(new(config.Secret))
	p.scripts = scripts.New(p.emitScriptEvent)
	var err error
	p.server, err = p.newServer()
	if err != nil {
		return nil, err
	}
	p.tls, err = tlsconf.NewServer(s.cfg.Sentinel.TLS)
	if err != nil {
		return nil, fmt.Errorf("TLS on the Sentinel port: %w", err)
	}
	p.tls.LogTo(s.log)
	if err := errors.Join(p.setPassword(s.cfg.Sentinel.Password), p.listen()); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

// newServer loads the commands and the users. It binds nothing.
func (p *portServer) newServer() (*port.Server, error) {
	s := p.sentinel
	driver := &commands.Driver{
		Do: p.do, Lookup: s.lookup, Scripts: p.scripts, LogLevel: p.logLevel, SetLogLevel: p.setLogLevel,
	}
	settings := s.file.Server
	settings.MaxClients = cmp.Or(s.cfg.Sentinel.MaxClients, settings.MaxClients)
	server, err := port.New(port.Options{
		Settings:     settings,
		ConfigFile:   s.file.Path,
		Log:          s.log,
		Commands:     driver.Commands(),
		SentinelInfo: driver.Info,
		UsersChanged: func(users [][]string) { s.file.Replace("user", users) },
		Shutdown:     s.stop,
	})
	if err != nil {
		return nil, fmt.Errorf("setting up the Sentinel port from %s: %w", s.file.Path, err)
	}
	return server, nil
}

func (p *portServer) listen() error {
	settings, file := p.sentinel.cfg.Sentinel, &p.sentinel.file.Server
	plain, secure := settings.Listen, settings.TLSListen
	if p.tls != nil && len(secure) == 0 {
		plain, secure = nil, plain
	}
	for _, address := range plain {
		if err := p.server.Listen(address, nil); err != nil {
			return err
		}
	}
	for _, address := range secure {
		if err := p.server.Listen(address, p.tls.Config()); err != nil {
			return err
		}
	}
	if file.UnixSocket == "" {
		return nil
	}
	return p.server.ListenUnix(file.Resolve(file.UnixSocket), file.UnixSocketPerm, file.UnixSocketGroup)
}

// addrs returns the bound addresses that peers should use.
func (p *portServer) addrs() []netip.AddrPort { return p.server.Addrs(p.sentinel.cfg.RedisTLS != nil) }

// serve returns after ctx ends, when every client is closed and every script has ended.
func (p *portServer) serve(ctx context.Context) {
	var running sync.WaitGroup
	running.Go(func() { p.scripts.Run(ctx) })
	p.server.Serve(ctx)
	running.Wait()
}

func (p *portServer) close() { p.server.Close() }

func (p *portServer) publish(channel, payload string) { p.server.Publish(channel, payload) }

func (p *portServer) runScript(path string, args ...string) { p.scripts.Schedule(path, args...) }

// reload reads the certificates again, and takes a changed password and limit.
func (p *portServer) reload(cfg config.Config) error {
	if err := p.tls.Reload(cfg.Sentinel.TLS); err != nil {
		return fmt.Errorf("TLS on the Sentinel port: %w", err)
	}
	if cfg.Sentinel.MaxClients > 0 {
		p.server.SetMaxClients(cfg.Sentinel.MaxClients)
	}
	return p.setPassword(cfg.Sentinel.Password)
}

func (p *portServer) setPassword(password config.Secret) error {
	if *p.password.Swap(&password) == password {
		return nil
	}
	return p.server.SetPassword(p.peerPassword())
}

// peerPassword returns the port's own password. As in stock, it is also the one to log in to peers
// with, unless sentinel-pass is set.
func (p *portServer) peerPassword() string {
	return cmp.Or(string(*p.password.Load()), p.sentinel.file.Server.RequirePass)
}

func (p *portServer) do(ctx context.Context, run func(*core.Core)) error {
	err := p.sentinel.do(ctx, run)
	if errors.Is(err, errSaveFailed) {
		return commands.ErrSaveFailed
	}
	return err
}

func (p *portServer) emitScriptEvent(level slog.Level, name, payload string) {
	event := core.Event{Level: core.Debug, Name: name, Payload: payload}
	if level >= slog.LevelWarn {
		event.Level = core.Warning
	}
	p.sentinel.emit(event)
}
