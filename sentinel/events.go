package sentinel

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
	"github.com/sentinel-proxy/sentinel-proxy/sentinel/internal/core"
)

const recentEvents = 200

// emit logs an event and publishes it on the Sentinel port. Any goroutine may call it.
func (s *Sentinel) emit(event core.Event) {
	if level := slogLevels[event.Level]; s.log.Enabled(context.Background(), level) {
		s.log.Log(context.Background(), level, event.Name+" "+event.Payload)
	}
	if event.Level > core.Debug {
		s.port.publish(event.Name, event.Payload)
	}
	if event.Level > core.Verbose {
		s.recent.add(topology.Event{Time: time.Now(), Master: event.Master, Name: event.Name, Payload: event.Payload})
	}
}

// eventLog keeps the latest events.
type eventLog struct {
	mu     sync.Mutex
	events []topology.Event
}

func (l *eventLog) add(event topology.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.events = append(l.events, event)
	if len(l.events) > recentEvents {
		l.events = l.events[1:]
	}
}

func (l *eventLog) list() []topology.Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.events)
}
