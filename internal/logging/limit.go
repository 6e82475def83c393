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
	// repeatsPerWindow bounds one message. Sentinel events count as the same message only if their
	// detail is the same too, so that many masters failing together are all logged.
	repeatsPerWindow = 20
	linesPerWindow   = 10000

	detailKey = "detail"
)

type messageKey struct{ message, detail string }

// limiter counts lines within a window, and says at its end how many it held back.
type limiter struct {
	report *slog.Logger
	lost   *atomic.Int64

	mu         sync.Mutex
	timer      *time.Timer // nil between windows
	lines      int
	repeats    map[messageKey]int
	suppressed map[string]int
}

func (l *limiter) allow(key messageKey) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.timer == nil {
		l.timer = time.AfterFunc(window, l.endWindow)
		l.lines, l.repeats, l.suppressed = 0, map[messageKey]int{}, map[string]int{}
	}
	switch {
	case l.repeats[key] == repeatsPerWindow:
		l.suppressed[key.message]++
	case l.lines == linesPerWindow:
		l.lost.Add(1)
	default:
		l.lines++
		l.repeats[key]++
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
	for message, count := range l.suppressed {
		l.report.Warn("repeated log lines suppressed", "message", message, "count", count)
	}
	if count := l.lost.Swap(0); count > 0 {
		l.report.Warn("log lines dropped because they came too fast", "count", count)
	}
	l.timer, l.repeats, l.suppressed = nil, nil, nil
}

type limitedHandler struct {
	slog.Handler
	limiter *limiter
}

func (h *limitedHandler) Handle(ctx context.Context, record slog.Record) error {
	key := messageKey{message: record.Message}
	for attr := range record.Attrs {
		if attr.Key == detailKey {
			key.detail = attr.Value.String()
		}
	}
	if !h.limiter.allow(key) {
		return nil
	}
	return h.Handler.Handle(ctx, record)
}

func (h *limitedHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return &limitedHandler{Handler: h.Handler.WithAttrs(attrs), limiter: h.limiter}
}

func (h *limitedHandler) WithGroup(name string) slog.Handler {
	return &limitedHandler{Handler: h.Handler.WithGroup(name), limiter: h.limiter}
}
