package backend

import (
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/upstream"
)

// hearing is when a pool last heard from its master.
type hearing struct {
	last time.Time
	// awaited is true while some write waits for the master to speak again.
	awaited bool
}

// Quiet reports whether the master has stopped answering, on this link or altogether. A write that is
// kept back meanwhile is never in doubt. The host is told through LinkDrained when the master speaks.
func (l *Link) Quiet() bool {
	p, now := l.pool, l.pool.now()
	quiet := !l.Idle() && now.Sub(l.active) > upstream.QuietTime ||
		now.Sub(p.hearing.last) > upstream.QuietTime && p.route.Term.Silence(now) > upstream.QuietTime
	if quiet {
		p.hearing.awaited = true
		l.jam.watch()
	}
	return quiet
}

func (p *Pool) heardMaster() {
	p.hearing.last = p.now()
	if p.hearing.awaited {
		p.hearing.awaited = false
		p.host.LinkDrained()
	}
}
