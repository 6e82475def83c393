package logging

import (
	"fmt"
	"log/slog"
	"log/syslog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/config"
)

const (
	queueLength  = 8192
	flushTimeout = 2 * time.Second
)

var facilities = map[string]syslog.Priority{
	"user": syslog.LOG_USER, "local0": syslog.LOG_LOCAL0, "local1": syslog.LOG_LOCAL1,
	"local2": syslog.LOG_LOCAL2, "local3": syslog.LOG_LOCAL3, "local4": syslog.LOG_LOCAL4,
	"local5": syslog.LOG_LOCAL5, "local6": syslog.LOG_LOCAL6, "local7": syslog.LOG_LOCAL7,
}

// syslogNetwork and syslogAddr are empty, for the system's daemon, except in tests.
var syslogNetwork, syslogAddr string

type line struct {
	level slog.Level
	text  string
}

// output writes lines from a goroutine of its own, so that a full pipe or a slow disk stalls
// neither the Sentinel nor an event loop.
type output struct {
	settings config.Log
	queue    chan line
	done     chan struct{}
	lost     atomic.Int64
	syslog   *syslog.Writer

	// mu is held by the caller of Write.
	mu     sync.Mutex
	level  slog.Level
	closed bool
}

func openOutput(settings config.Log) (*output, error) {
	o := &output{settings: settings, queue: make(chan line, queueLength), done: make(chan struct{})}
	if settings.File != "" {
		if err := o.appendToFile(""); err != nil {
			return nil, fmt.Errorf("log file: %w", err)
		}
	}
	go o.run()
	return o, nil
}

func (o *output) Write(text []byte) (int, error) {
	if !o.closed {
		select {
		case o.queue <- line{level: o.level, text: string(text)}:
		default:
			o.lost.Add(1)
		}
	}
	return len(text), nil
}

func (o *output) close() {
	o.mu.Lock()
	o.closed = true
	close(o.queue)
	o.mu.Unlock()
	select {
	case <-o.done:
	case <-time.After(flushTimeout):
	}
}

func (o *output) run() {
	defer close(o.done)
	for l := range o.queue {
		switch {
		case o.settings.File != "":
			if err := o.appendToFile(l.text); err != nil {
				_, _ = os.Stderr.WriteString(l.text)
			}
		case o.settings.Format == config.LogRedis:
			_, _ = os.Stdout.WriteString(l.text)
		default:
			_, _ = os.Stderr.WriteString(l.text)
		}
		if o.settings.SyslogFacility != "" {
			o.sendToSyslog(l)
		}
	}
	if o.syslog != nil {
		_ = o.syslog.Close()
	}
}

// appendToFile opens the file each time, as Redis does, so that rotating it needs no signal.
func (o *output) appendToFile(text string) error {
	file, err := os.OpenFile(o.settings.File, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = file.WriteString(text)
	return err
}

// sendToSyslog drops the line while no daemon listens, as syslog(3) does.
func (o *output) sendToSyslog(l line) {
	if o.syslog == nil {
		var err error
		o.syslog, err = syslog.Dial(syslogNetwork, syslogAddr, facilities[o.settings.SyslogFacility], o.settings.SyslogIdent)
		if err != nil {
			return
		}
	}
	switch {
	case l.level >= slog.LevelError:
		_ = o.syslog.Err(l.text)
	case l.level >= slog.LevelWarn:
		_ = o.syslog.Warning(l.text)
	case l.level >= slog.LevelInfo:
		_ = o.syslog.Notice(l.text)
	default:
		_ = o.syslog.Debug(l.text)
	}
}
