// Package sizing works out what a configuration asks of the proxy, before it starts.
// It has no state, and calls only config.
package sizing

import (
	"fmt"
	"runtime"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/config"
)

// Proxied returns the masters that clients connect to.
func Proxied(cfg config.Config) []config.Master {
	return slices.DeleteFunc(slices.Clone(cfg.Masters), func(m config.Master) bool { return len(m.Listen) == 0 })
}

// Loops returns how many event loops serve them on this machine.
func Loops(cfg config.Config) int {
	switch {
	case len(Proxied(cfg)) == 0:
		return 0
	case cfg.Proxy.Threads > 0:
		return cfg.Proxy.Threads
	default:
		return DefaultLoops(runtime.GOMAXPROCS(0))
	}
}

// DefaultLoops is their number when proxy.threads is not given.
func DefaultLoops(processors int) int { return max(processors/2, 1) }

// CheckMaxLinks refuses a limit under which some loop could not reach the master.
func CheckMaxLinks(cfg config.Config, loops int) error {
	// Commands, scripts, the watch on a user's rights, and new clients with and without credentials.
	const sharedLinks = 5
	if least := sharedLinks * loops * len(Proxied(cfg)); cfg.Proxy.MaxLinks < least {
		return fmt.Errorf("proxy.max_links is %d; it must be at least %d: %d for each thread and master", cfg.Proxy.MaxLinks, least, sharedLinks)
	}
	return nil
}
