package engine

import (
	"sync/atomic"

	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/moment"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/monitor"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// shared is what the services of one master have in common across the loops.
type shared struct {
	upstream *upstream.Upstream
	// services has one for each loop.
	services []*service
	removed  atomic.Bool
	// refused counts the clients beyond max_clients.
	refused atomic.Uint64
	// detachedListeners counts the subscribers that have yet to get a new link.
	detachedListeners atomic.Int64
	subscriptions     pendingSubscriptions
	// announced is when a client was last told that a key has changed.
	announced moment.Atomic
	// reads has those that the master does not see, while a client monitors.
	reads monitor.Log
}
