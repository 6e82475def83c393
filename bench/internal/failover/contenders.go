package failover

import (
	"context"
	_ "embed"
	"io"
	"strconv"
	"strings"
	"text/template"

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/bench/internal/launch"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
)

// contender is one way for an application to find its master.
type contender struct {
	name, about string
	// program must be installed, unless it is empty.
	program string
	// stock is true if it runs with stock Sentinels, and own if it is this project's proxy.
	stock, own bool
	start      func(*deployment, context.Context) error
}

func (c contender) String() string { return c.name }

var builtIn = []contender{
	{name: "proxy", about: "three sentinel-proxy processes, and no other Sentinel", own: true, start: (*deployment).startProxies},
	{name: "proxy+stock", about: "three sentinel-proxy processes that vote beside three stock Sentinels", own: true, stock: true, start: (*deployment).startProxies},
	{name: "go-redis", about: "go-redis's FailoverClient, with three stock Sentinels", stock: true, start: (*deployment).useFailoverClient},
	{name: "haproxy", program: "haproxy", about: "HAProxy, which follows the majority of three stock Sentinels", stock: true, start: (*deployment).startHAProxy},
}

// ContenderNames lists the built-in contenders.
func ContenderNames() []string { return launch.Names(builtIn) }

func (b Local) contenders(progress io.Writer) ([]contender, error) {
	var added []contender
	for _, outside := range b.Outside {
		added = append(added, contender{
			name: outside.Name, about: "an outside program, with three stock Sentinels", stock: true,
			start: func(d *deployment, ctx context.Context) error { return d.startOutside(ctx, outside) },
		})
	}
	return launch.Choose(builtIn, added, b.Contenders, func(c contender) string { return c.program }, progress)
}

func (d *deployment) useFailoverClient(context.Context) error {
	o := d.clientOptions("")
	d.connect = func(int) *redis.Client {
		return redis.NewFailoverClient(&redis.FailoverOptions{
			MasterName: masterName, SentinelAddrs: d.stock,
			Protocol: o.Protocol, DisableIdentity: o.DisableIdentity, MaxRetries: o.MaxRetries,
			DialerRetries: o.DialerRetries, PoolSize: o.PoolSize, ContextTimeoutEnabled: o.ContextTimeoutEnabled,
			DialTimeout: o.DialTimeout, ReadTimeout: o.ReadTimeout, WriteTimeout: o.WriteTimeout,
		})
	}
	return nil
}

//go:embed haproxy.cfg
var haproxyConfig string

func (d *deployment) startHAProxy(ctx context.Context) error {
	addrs, err := launch.FreeAddrs(d.group, 2)
	if err != nil {
		return err
	}
	nodes := []string{d.masterAddr}
	for _, replica := range d.replicas {
		nodes = append(nodes, replica.Addr)
	}
	port := func(addr string) string {
		_, port := localredis.HostPort(addr)
		return port
	}
	var config strings.Builder
	err = template.Must(template.New("").Funcs(template.FuncMap{"port": port}).Parse(haproxyConfig)).Execute(&config, struct {
		Listen, Tally, Name string
		Nodes, Sentinels    []string
		Quorum              int
		DownAfterMillis     int64
	}{addrs[0], addrs[1], masterName, nodes, d.stock, quorum, d.DownAfter.Milliseconds()})
	if err != nil {
		return err
	}
	d.serveAt(addrs[0])
	_, err = launch.HAProxy(ctx, d.group, addrs[0], config.String())
	return err
}

func (d *deployment) startOutside(ctx context.Context, outside launch.Outside) error {
	// It may ask the Sentinels only once.
	if err := d.awaitHealth(ctx); err != nil {
		return err
	}
	process, err := outside.Start(ctx, d.group, "{sentinels}", strings.Join(d.stock, ","), "{name}", masterName,
		"{down_after_ms}", strconv.FormatInt(d.DownAfter.Milliseconds(), 10))
	if err != nil {
		return err
	}
	d.serveAt(process.Addr)
	return nil
}
