package sentinel

import (
	"context"
	"errors"
	"log/slog"
	"slices"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

// slogLevels holds the level that each of sentinelconf.LogLevels stands for.
var slogLevels = []slog.Level{slog.LevelDebug - 4, slog.LevelDebug, slog.LevelInfo, slog.LevelWarn, slog.LevelError + 1}

// adjustableHandler is a log handler whose level SENTINEL CONFIG SET can change.
type adjustableHandler interface {
	SetLevel(slog.Level)
}

func (p *portServer) logLevel() string {
	i := slices.IndexFunc(slogLevels, func(level slog.Level) bool { return p.sentinel.log.Enabled(context.Background(), level) })
	if i < 0 {
		i = len(slogLevels) - 1
	}
	return sentinelconf.LogLevels[i]
}

func (p *portServer) setLogLevel(name string) error {
	handler, ok := p.sentinel.log.Handler().(adjustableHandler)
	if !ok {
		return errors.New("the program that embeds this Sentinel decides the log level")
	}
	handler.SetLevel(slogLevels[slices.Index(sentinelconf.LogLevels, name)])
	p.sentinel.file.Replace("loglevel", [][]string{{name}})
	return nil
}
