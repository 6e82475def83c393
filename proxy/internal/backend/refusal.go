package backend

import (
	"slices"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
)

// A master that turns connections away is not dialled again for a time that doubles between these.
const (
	firstRefusalPause = 20 * time.Millisecond
	lastRefusalPause  = 500 * time.Millisecond
)

// refusal remembers that the master takes no new connections, as at maxclients. The links that are
// open serve on. Whoever needs another gets the master's words.
type refusal struct {
	words resp.Value
	until time.Time
	pause time.Duration
}

func (r *refusal) note(words resp.Value, now time.Time) {
	if now.Before(r.until) {
		return
	}
	r.words = slices.Clone(words)
	r.pause = min(max(2*r.pause, firstRefusalPause), lastRefusalPause)
	r.until = now.Add(r.pause)
}

// inForce returns nil if the master may be dialled.
func (r *refusal) inForce(now time.Time) resp.Value {
	if now.Before(r.until) {
		return r.words
	}
	return nil
}
