package tlsconf

import (
	"crypto/tls"
	"log/slog"
	"sync"
	"time"
)

// source holds the configuration that was last read from the files.
type source struct {
	mu      sync.Mutex
	current *tls.Config
	read    func() (*tls.Config, error)
	// interval is how long current is used before the files are read again. Zero means for ever.
	interval time.Duration
	readAt   time.Time
	log      *slog.Logger
}

// load switches to other files. After an error nothing has changed.
func (s *source) load(read func() (*tls.Config, error), interval time.Duration) error {
	next, err := read()
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.current, s.read, s.interval, s.readAt = next, read, interval, time.Now()
	return nil
}

// get returns the configuration for a new connection. Only new connections use the files, so
// reading them here when they are due does as well as a timer.
func (s *source) get() *tls.Config {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.interval == 0 || time.Since(s.readAt) < s.interval {
		return s.current
	}
	s.readAt = time.Now()
	next, err := s.read()
	if err == nil {
		s.current = next
	} else if s.log != nil {
		s.log.Warn("cannot reload the TLS files; the old ones stay in use", "error", err)
	}
	return s.current
}

func (s *source) logTo(log *slog.Logger) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.log = log
}
