// Package admin serves the read-only HTTP endpoint: metrics, health, status and the live page.
// It owns the HTTP server, and only reads what the Sentinel and the proxy report of themselves.
package admin

import (
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sockets"
	"github.com/sentinel-proxy/sentinel-proxy/internal/status"
	"github.com/sentinel-proxy/sentinel-proxy/internal/traffic"
)

const (
	// MaxConnections bounds the descriptors that the endpoint can take.
	MaxConnections = 64

	maxHeaderBytes = 16 << 10
	readTimeout    = 5 * time.Second
	// idleTimeout is short, because a kept connection holds one of MaxConnections.
	idleTimeout = 5 * time.Second
	// writeTimeout leaves room for a CPU profile of the default length.
	writeTimeout = time.Minute
)

//go:embed page
var embedded embed.FS

// Server is the endpoint.
type Server struct {
	listener net.Listener
	http     *http.Server
	process  Process
	history  *history
}

// Process is what the endpoint shows. Its functions are called for each request.
type Process struct {
	Observe func() Observation
	// Top reports false while admin.top is off.
	Top func() (tops []traffic.Top, on bool)
}

// Listen binds the endpoint.
func Listen(settings config.Admin, process Process, log *slog.Logger) (*Server, error) {
	listener, err := sockets.Listen(net.ListenConfig{}, "tcp", settings.Listen)
	if err != nil {
		return nil, fmt.Errorf("admin.listen: %w", err)
	}
	past := &history{}
	return &Server{
		process: process, history: past,
		listener: netutil.LimitListener(listener, MaxConnections),
		http: &http.Server{
			Handler:        routes(process, past, settings.Pprof),
			MaxHeaderBytes: maxHeaderBytes,
			ReadTimeout:    readTimeout,
			WriteTimeout:   writeTimeout,
			IdleTimeout:    idleTimeout,
			ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelWarn),
		},
	}, nil
}

// Addr returns the address that was bound.
func (s *Server) Addr() string { return s.listener.Addr().String() }

// Run serves until ctx ends.
func (s *Server) Run(ctx context.Context) error {
	var recording sync.WaitGroup
	defer recording.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	recording.Go(func() { s.history.run(ctx, s.process.Observe) })
	defer context.AfterFunc(ctx, func() { _ = s.http.Close() })()
	if err := s.http.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("admin endpoint: %w", err)
	}
	return nil
}

func writeJSON[T status.Report | status.Top | map[string][]point](w http.ResponseWriter, document T) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(document)
}

func routes(process Process, past *history, profiles bool) http.Handler {
	mux, observe := http.NewServeMux(), process.Observe
	page, _ := fs.Sub(embedded, "page")
	mux.Handle("GET /", http.FileServerFS(page))
	mux.Handle("GET /metrics", promhttp.HandlerFor(newRegistry(observe), promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		observe() // returns only while the Sentinel and the event loops take turns
		fmt.Fprintln(w, "ok")
	})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if reason := observe().NotReady; reason != "" {
			http.Error(w, reason, http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	mux.HandleFunc("GET /status", func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, observe().report())
	})
	mux.HandleFunc("GET /history", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, past.report()) })
	mux.HandleFunc("GET /top", func(w http.ResponseWriter, _ *http.Request) {
		if tops, on := process.Top(); on {
			writeJSON(w, topReport(tops))
		} else {
			http.Error(w, status.ErrTopOff.Error(), http.StatusForbidden)
		}
	})
	if profiles {
		// No cmdline: the command line may hold a password.
		mux.HandleFunc("GET /debug/pprof/", pprof.Index)
		mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("GET /debug/pprof/trace", pprof.Trace)
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}
