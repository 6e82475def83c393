package localredis

import (
	"context"
	"os"
	"path/filepath"
	"strings"
)

const proxyFile = "proxy.toml"

// Proxy is a sentinel-proxy process. Its Addr is the one for clients.
type Proxy struct {
	*Process
	SentinelAddr string
	AdminAddr    string
}

// ProxyTOML returns a configuration for StartProxy with one master. Each of masterLines is a
// further line of the master's table, such as `down_after = "1s"`.
func ProxyTOML(name, masterAddr string, masterLines ...string) string {
	return `[sentinel]
listen = "{sentinel}"

[admin]
listen = "{admin}"

[[master]]
name = "` + name + `"
address = "` + masterAddr + `"
listen = "{listen}"
` + strings.Join(masterLines, "\n") + "\n"
}

// StartProxy runs binary on a TOML configuration, in which {listen}, {sentinel} and {admin} stand
// for free addresses. It returns once the first of those that the text uses accepts connections.
func (g *Group) StartProxy(ctx context.Context, binary, toml string) (*Proxy, error) {
	var addrs [3]string
	for i := range addrs {
		addr, err := g.FreeAddr()
		if err != nil {
			return nil, err
		}
		addrs[i] = addr
	}
	first := addrs[0]
	if !strings.Contains(toml, "{listen}") {
		first = addrs[1]
	}
	process, err := g.NewProcess(binary, first, "--config", proxyFile)
	if err != nil {
		return nil, err
	}
	p := &Proxy{Process: process, SentinelAddr: addrs[1], AdminAddr: addrs[2]}
	if err := p.Configure(toml); err != nil {
		return nil, err
	}
	return p, p.Start(ctx)
}

// ConfigFile returns the path of the configuration.
func (p *Proxy) ConfigFile() string { return filepath.Join(p.Dir, proxyFile) }

// Configure replaces the configuration, for the next start or reload.
func (p *Proxy) Configure(toml string) error {
	addrs := strings.NewReplacer("{listen}", p.Addr, "{sentinel}", p.SentinelAddr, "{admin}", p.AdminAddr)
	return os.WriteFile(p.ConfigFile(), []byte(addrs.Replace(toml)), 0o600)
}
