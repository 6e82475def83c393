package logging

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

const (
	window = 10 * time.Second
	// repeatsPerWindow bounds one message. A Sentinel event's message includes its payload, so
	// many masters failing together are all logged.
	repeatsPerWindow = 20
	linesPerWindow   = 10000
)

// limiter counts lines within a window, and says at its end how many it held back.
type limiter struct {
	report *slog.Logger
	lost   *atomic.Int64

	mu      sync.Mutex
	timer   *time.Timer // nil between windows
	lines   int
	repeats map[string]int
}

func (l *limiter) allow(message string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.timer == nil {
		l.timer = time.AfterFunc(window, l.endWindow)
		l.lines, l.repeats = 0, map[string]int{}
	}
	switch {
	case l.repeats[message] >= repeatsPerWindow:
		l.repeats[message]++
	case l.lines == linesPerWindow:
		l.lost.Add(1)
	default:
		l.lines++
		l.repeats[message]++
		return true
	}
	return false
}

func (l *limiter) endWindow() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.timer == nil {
		return
	}
	l.timer.Stop()
	for message, count := range l.repeats {
		if count > repeatsPerWindow {
			l.report.Warn("repeated log lines suppressed", "message", message, "count", count-repeatsPerWindow)
		}
	}
	if count := l.lost.Swap(0); count > 0 {
		l.report.Warn("log lines dropped because they came too fast", "count", count)
	}
	l.timer, l.repeats = nil, nil
}

type limitedHandler struct {
	slog.Handler
	limiter *limiter
	level   *slog.LevelVar
}

// SetLevel lets the Sentinel port, which has only the logger, serve SENTINEL CONFIG SET loglevel.
func (h *limitedHandler) SetLevel(level slog.Level) { h.level.Set(level) }

func (h *limitedHandler) Handle(ctx context.Context, record slog.Record) error {
	if !h.limiter.allow(record.Message) {
		return nil
	}
	return h.Handler.Handle(ctx, record)
}

func (h *limitedHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return &limitedHandler{Handler: h.Handler.WithAttrs(attrs), limiter: h.limiter, level: h.level}
}

func (h *limitedHandler) WithGroup(name string) slog.Handler {
	return &limitedHandler{Handler: h.Handler.WithGroup(name), limiter: h.limiter, level: h.level}
}
