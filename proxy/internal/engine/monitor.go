package engine

import (
	"strings"

	"github.com/sentinel-proxy/sentinel-proxy/internal/command"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/backend"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/monitor"
	"github.com/sentinel-proxy/sentinel-proxy/proxy/internal/pipeline"
)

// monitors are a service's clients that have called MONITOR. Package monitor says how that works.
type monitors map[*client]*monitor.View

// viewOf takes a client that monitors.
func (m monitors) viewOf(c *client) *monitor.View {
	if m[c] == nil {
		m[c] = c.service.shared.reads.Watch()
	}
	return m[c]
}

func (m monitors) forget(c *client) {
	if view := m[c]; view != nil {
		view.Close()
		delete(m, c)
	}
}

func (m monitors) tick() {
	for c, view := range m {
		if frames := view.Due(c.service.now()); view.Missed() {
			// Redis too closes a monitor that cannot keep up.
			c.service.counters.Closed[traffic.Output]++
			c.hangUp()
		} else if frames != nil {
			c.push(frames)
		}
	}
}

// showToMonitors is called while there are some, just before a request is put on a link.
func showToMonitors(c *client, r *pipeline.Request, l *backend.Link) {
	switch {
	case l.ToReplica():
		showRead(c, r)
	case !mayLabel(c, r, l):
	case r.Shown && !l.Private():
		// On a shared link every command has a label, so no other can be hidden if the master refuses this one.
		l.Label(c.service.shared.reads.LabelRepeat())
	default:
		l.Label(c.service.shared.reads.Label(monitorAddr(c)))
	}
}

// showRead takes one that the master does not see. What else a replica answers in its place may hold a password.
func showRead(c *client, r *pipeline.Request) {
	if r.Access == command.Read && !r.Shown && *r.Failures() == (pipeline.Failures{}) {
		r.Shown = true
		c.service.shared.reads.Add(c.service.now(), c.session.Database(), monitorAddr(c), c.worker.arguments(r.Raw()))
	}
}

// mayLabel reports whether a command of the proxy's own can go ahead of the request. If not, the link's last label holds.
func mayLabel(c *client, r *pipeline.Request, l *backend.Link) bool {
	if txn := r.Transaction(); l.Group() == nil || startsReplication(r.Spec) || txn != nil && !txn.BeginsWith(r) {
		return false
	}
	state := &c.session
	caches := r.Caching() != nil || c.private.cachingSent
	return !l.Private() || !state.InSubscribedMode() && !state.Monitoring() && !caches && !l.MaybeOutOfStep() && state.Setting("script|debug") == nil
}

func monitorAddr(c *client) string {
	if c.peer.addr == c.peer.localAddr {
		return "unix:" + strings.TrimSuffix(c.peer.addr, ":0")
	}
	return c.peer.addr
}
