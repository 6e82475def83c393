package throughput

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/launch"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

type kind uint8

const (
	direct kind = iota
	own
	peer
)

// contender is a way to reach Redis.
type contender struct {
	name string
	kind kind
	// program must be installed, unless it is empty.
	program string
	tls     bool
	// settings are added to those of this project's proxy.
	settings []string
	start    func(*stage, context.Context) (endpoint, error)
}

func (c contender) String() string { return c.name }

// pids are the processes of one program.
type pids []int

// endpoint is a contender that is running.
type endpoint struct {
	addr string
	pids pids
	// admin is where this project's proxy serves its metrics.
	admin string
}

// stage is what a contender is started on for one measurement. Its processes end with the group.
type stage struct {
	*session
	entry
	backend *localredis.Replicated
	group   *localredis.Group
}

var builtIn = []contender{
	{name: "direct", kind: direct, tls: true, start: (*stage).useRedis},
	{name: "proxy", kind: own, tls: true, start: (*stage).startOwn},
	{name: "haproxy", kind: peer, program: "haproxy", tls: true, start: (*stage).startHAProxy},
	{name: "nutcracker", kind: peer, program: "nutcracker", start: (*stage).startNutcracker},
}

// ContenderNames lists the built-in contenders.
func ContenderNames() []string { return launch.Names(builtIn) }

func (b Benchmark) contenders(progress io.Writer) ([]contender, error) {
	var added []contender
	for _, outside := range b.Outside {
		added = append(added, contender{name: outside.Name, kind: peer, start: func(s *stage, ctx context.Context) (endpoint, error) {
			process, err := outside.Start(ctx, s.group, "{redis}", s.backend.Master.Addr)
			if err != nil {
				return endpoint{}, err
			}
			return endpoint{addr: process.Addr, pids: listeners(process.Addr)}, nil
		}})
	}
	for _, p := range b.Peers {
		added = append(added, contender{name: p.Name, kind: peer, start: func(*stage, context.Context) (endpoint, error) {
			return endpoint{addr: p.Addr, pids: listeners(p.Addr)}, nil
		}})
	}
	return launch.Choose(builtIn, added, b.Contenders, func(c contender) string { return c.program }, progress)
}

func (s *stage) useRedis(ctx context.Context) (endpoint, error) {
	master := s.backend.Master
	if !s.work.tls {
		return endpoint{addr: master.Addr}, nil
	}
	addr, err := s.servers.FreeAddr()
	if err != nil {
		return endpoint{}, err
	}
	_, port := localredis.HostPort(addr)
	return endpoint{addr: addr}, master.Client.Do(ctx, "CONFIG", "SET", "tls-cert-file", s.certs.CertFile,
		"tls-key-file", s.certs.KeyFile, "tls-auth-clients", "no", "tls-port", port).Err()
}

func (s *stage) startOwn(ctx context.Context) (endpoint, error) {
	launcher := s.Own
	launcher.Settings = slices.Concat(launcher.Settings, s.contender.settings)
	if s.work.tls {
		launcher.Settings = append(launcher.Settings, "proxy.tls.cert_file="+s.certs.CertFile, "proxy.tls.key_file="+s.certs.KeyFile)
	}
	proxy, err := launcher.Start(ctx, s.group, "--master", s.backend.Master.Addr)
	if err != nil {
		return endpoint{}, err
	}
	err = localredis.Poll(ctx, func() error { return launch.Routes(ctx, proxy, len(s.backend.Replicas)) })
	return endpoint{addr: proxy.Addr, pids: pids{proxy.PID()}, admin: proxy.AdminAddr}, err
}

const haproxyConfig = `global
    maxconn %d
defaults
    mode tcp
    timeout connect 5s
    timeout client 1h
    timeout server 1h
listen redis
    bind %s
    server redis %s
`

func (s *stage) startHAProxy(ctx context.Context) (endpoint, error) {
	addr, err := s.group.FreeAddr()
	if err != nil {
		return endpoint{}, err
	}
	bind := addr
	if s.work.tls {
		bind += fmt.Sprintf(" ssl crt %q", s.certs.CertFile)
	}
	// It does not start unless the limit on files has room for two to each client, and a few more.
	config := fmt.Sprintf(haproxyConfig, min(s.work.clients+usualClients, s.files*47/100), bind, s.backend.Master.Addr)
	return started(launch.HAProxy(ctx, s.group, addr, config))
}

const nutcrackerConfig = `redis:
  listen: %s
  redis: true
  preconnect: true
  backlog: 4096
  servers:
    - %s:1
`

func (s *stage) startNutcracker(ctx context.Context) (endpoint, error) {
	addrs, err := launch.FreeAddrs(s.group, 2)
	if err != nil {
		return endpoint{}, err
	}
	statsHost, statsPort := localredis.HostPort(addrs[1])
	return started(launch.Configured(ctx, s.group, "nutcracker", addrs[0], fmt.Sprintf(nutcrackerConfig, addrs[0], s.backend.Master.Addr),
		"-c", launch.ConfigFile, "-o", "output.log", "-p", "pid", "-a", statsHost, "-s", statsPort))
}

func started(process *localredis.Process, err error) (endpoint, error) {
	if err != nil {
		return endpoint{}, err
	}
	return endpoint{addr: process.Addr, pids: pids{process.PID()}}, nil
}
