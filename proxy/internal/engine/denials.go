package engine

import (
	"maps"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
)

// denialLife is how long a user is not tried again. Each refusal lands in the node's ACL log.
const denialLife = time.Minute

// denials says when a node last refused a user a command that the proxy had sent in its name.
type denials map[*backend.Identity]time.Time

func (d denials) has(user *backend.Identity) bool {
	_, denied := d[user]
	return denied
}

func (d denials) expire(now time.Time) {
	maps.DeleteFunc(d, func(_ *backend.Identity, at time.Time) bool { return now.Sub(at) > denialLife })
}
