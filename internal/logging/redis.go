package logging

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// redisHandler writes lines as a stock Sentinel does, for the tools that parse them:
//
//	4021:X 21 Dec 2026 10:00:00.123 # +switch-master mymaster 10.0.0.1 6379 10.0.0.2 6379
type redisHandler struct {
	out   io.Writer
	level slog.Leveler
	attrs []slog.Attr
}

func (h *redisHandler) Enabled(_ context.Context, level slog.Level) bool {
	return level >= h.level.Level()
}

func (h *redisHandler) Handle(_ context.Context, record slog.Record) error {
	mark := '-'
	switch {
	case record.Level >= slog.LevelWarn:
		mark = '#'
	case record.Level >= slog.LevelInfo:
		mark = '*'
	case record.Level < slog.LevelDebug:
		mark = '.'
	}
	words := []string{record.Message}
	for _, attr := range slices.AppendSeq(slices.Clone(h.attrs), record.Attrs) {
		value := attr.Value.Resolve().String()
		if value == "" || strings.ContainsAny(value, ` "=`) {
			value = strconv.Quote(value)
		}
		words = append(words, attr.Key+"="+value)
	}
	_, err := fmt.Fprintf(h.out, "%d:X %s %c %s\n",
		os.Getpid(), record.Time.Format("02 Jan 2006 15:04:05.000"), mark, Printable(strings.Join(words, " ")))
	return err
}

func (h *redisHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return &redisHandler{out: h.out, level: h.level, attrs: slices.Concat(h.attrs, attrs)}
}

// WithGroup flattens groups: the format has none.
func (h *redisHandler) WithGroup(string) slog.Handler { return h }

// Printable escapes whatever in text could start a new line or steer a terminal.
func Printable(text string) string {
	var safe strings.Builder
	for _, r := range text {
		if unicode.IsPrint(r) {
			safe.WriteRune(r)
		} else {
			safe.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return safe.String()
}
