package app

import (
	"log/slog"
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/admin"
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sizing"
)

const (
	// Descriptors kept from clients: for files, listeners, scripts and DNS, and for each master
	// the Sentinel's links and each loop's first few.
	baseDescriptors       = 64 + admin.MaxConnections
	descriptorsPerMaster  = 32
	descriptorsPerLoop    = 16
	sentinelPortShare     = 8 // of the rest, one part in this many is the Sentinel port's
	leastSentinelPortSize = 16
	linkShare             = 3 // and of what is left then, at least one in this many is for links

	// A buffer may be half empty, exists twice while it grows, and leaves garbage behind.
	memoryPerBufferedByte = 4
	// heapShare of a container's memory leaves the rest to the kernel's socket buffers.
	heapShare = 0.85
	// mappedShare of ulimit -d is less, as that also counts memory that was given back or never touched.
	mappedShare = 0.35
)

// resources are what the system allows this process.
type resources struct {
	processors  int
	descriptors int
	memory      config.Size
}

// claimResources also has the garbage collector keep under the container's memory limit, or ulimit -d.
func claimResources() resources {
	r := resources{processors: runtime.GOMAXPROCS(0), descriptors: math.MaxInt32}
	// The runtime has raised the soft limit to the hard one already.
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err == nil {
		r.descriptors = int(min(limit.Cur, math.MaxInt32))
	}
	_, _ = memlimit.Set(memlimit.WithProvider(memlimit.FromCgroup), memlimit.WithRatio(heapShare))
	keepUnderDataLimit()
	r.memory = config.Size(debug.SetMemoryLimit(-1))
	return r
}

func keepUnderDataLimit() {
	var limit syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_DATA, &limit) != nil || limit.Cur >= math.MaxInt64 || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	debug.SetMemoryLimit(min(debug.SetMemoryLimit(-1), int64(mappedShare*float64(limit.Cur))))
}

// fit lowers the limits of cfg to where clients cannot take what the Sentinel needs.
func (r resources) fit(cfg config.Config, log *slog.Logger) config.Config {
	if cfg.Proxy.Threads == 0 {
		cfg.Proxy.Threads = sizing.DefaultLoops(r.processors)
	}
	r.fitDescriptors(&cfg, log)
	if len(sizing.Proxied(cfg)) > 0 {
		r.fitMemory(&cfg.Proxy, log)
	}
	return cfg
}

func (r resources) fitDescriptors(cfg *config.Config, log *slog.Logger) {
	proxy, proxied := &cfg.Proxy, len(sizing.Proxied(*cfg))
	firstLinks := descriptorsPerLoop * proxy.Threads * proxied
	reserved := baseDescriptors + descriptorsPerMaster*len(cfg.Masters) + firstLinks
	if reserved > r.descriptors {
		log.Warn("the descriptor limit may be too low for the links to nodes and peers; raise it (ulimit -n)",
			"limit", r.descriptors, "wanted", reserved)
	}
	spare := max(0, r.descriptors-reserved)
	portShare := spare
	if proxied > 0 {
		portShare /= sentinelPortShare
	}
	cfg.Sentinel.MaxClients = min(cfg.Sentinel.MaxClients, max(leastSentinelPortSize, portShare))
	if proxied == 0 {
		return
	}
	spare = max(1, spare-cfg.Sentinel.MaxClients)
	if proxy.DiscoveryListen != "" {
		spare = max(1, spare-cfg.Sentinel.MaxClients)
	}
	if proxy.MaxClients > spare+firstLinks-proxy.MaxLinks {
		proxy.MaxClients = min(proxy.MaxClients, spare-min(spare/linkShare, proxy.MaxLinks))
		proxy.MaxLinks = min(proxy.MaxLinks, spare-proxy.MaxClients+firstLinks)
		log.Info("limits lowered to fit the descriptor limit (ulimit -n)",
			"max_clients", proxy.MaxClients, "max_links", proxy.MaxLinks, "limit", r.descriptors)
	}
}

func (r resources) fitMemory(proxy *config.Proxy, log *slog.Logger) {
	if most := r.memory / memoryPerBufferedByte; proxy.MaxMemory > most {
		proxy.MaxMemory, proxy.MaxHeld = most, min(proxy.MaxHeld, most/2)
		log.Info("max_memory lowered to fit the memory limit", "max_memory", int64(most), "limit", int64(r.memory))
	}
}

// keepProcessorFree sees that busy event loops leave the Sentinel a thread to run on.
func (r resources) keepProcessorFree(loops int) {
	if wanted := max(r.processors, loops+1); runtime.GOMAXPROCS(0) < wanted {
		runtime.GOMAXPROCS(wanted)
	}
}

// useOneProcessor suits a process that is only a Sentinel. Its work is serial, and handing each
// reply from one thread to another costs more than the work itself.
func useOneProcessor() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(1)
	}
}
