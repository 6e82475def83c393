// Package logging builds the process's log: rate-limited, in one of three formats, and never
// blocking whoever writes to it.
// It owns the log's destination, and calls only config.
package logging

import (
	"context"
	"log/slog"

	"github.com/sentinel-proxy/sentinel-proxy/config"
)

// Log owns the destinations of a logger.
type Log struct {
	*slog.Logger

	level   slog.LevelVar
	limiter *limiter
	output  *output
}

// Open checks that the destinations can be written, and starts the log.
func Open(settings config.Log) (*Log, error) {
	out, err := openOutput(settings)
	if err != nil {
		return nil, err
	}
	l := &Log{output: out}
	l.level.Set(settings.Level)
	options := &slog.HandlerOptions{Level: &l.level}
	var format slog.Handler
	switch settings.Format {
	case config.LogJSON:
		format = slog.NewJSONHandler(out, options)
	case config.LogRedis:
		format = &redisHandler{out: out, level: &l.level}
	default:
		format = slog.NewTextHandler(out, options)
	}
	format = &levelTagger{Handler: format, out: out}
	l.limiter = &limiter{report: slog.New(format), lost: &out.lost}
	l.Logger = slog.New(&limitedHandler{Handler: format, limiter: l.limiter, level: &l.level})
	return l, nil
}

// SetLevel changes which lines are written.
func (l *Log) SetLevel(level slog.Level) { l.level.Set(level) }

// Close writes what is waiting, and stops the log.
func (l *Log) Close() {
	l.limiter.endWindow()
	l.output.close()
}

// levelTagger tells the output the level of the line that is being formatted, which syslog needs.
type levelTagger struct {
	slog.Handler
	out *output
}

func (h *levelTagger) Handle(ctx context.Context, record slog.Record) error {
	h.out.mu.Lock()
	defer h.out.mu.Unlock()
	h.out.level = record.Level
	return h.Handler.Handle(ctx, record)
}

func (h *levelTagger) WithAttrs(attrs []slog.Attr) slog.Handler {
	return &levelTagger{Handler: h.Handler.WithAttrs(attrs), out: h.out}
}

func (h *levelTagger) WithGroup(name string) slog.Handler {
	return &levelTagger{Handler: h.Handler.WithGroup(name), out: h.out}
}
