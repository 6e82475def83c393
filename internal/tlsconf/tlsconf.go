// Package tlsconf owns the certificates in use. It turns TLS settings into configurations whose files
// can be read again while connections stay open. It calls nothing of this project but package config.
//
// A nil *Server or *Client stands for plain TCP.
package tlsconf

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"

	"github.com/sentinel-proxy/sentinel-proxy/config"
)

var errSwitched = errors.New("turning TLS on or off needs a restart")

// Server secures listeners. It is safe for concurrent use.
type Server struct {
	source source
}

// NewServer reads the files. It returns nil for nil settings.
func NewServer(settings *config.ServerTLS) (*Server, error) {
	if settings == nil {
		return nil, nil
	}
	s := new(Server)
	if err := s.Reload(settings); err != nil {
		return nil, err
	}
	return s, nil
}

// Config returns a configuration that follows reloads, or nil for plain TCP.
func (s *Server) Config() *tls.Config {
	if s == nil {
		return nil
	}
	return &tls.Config{
		MinVersion:         tls.VersionTLS12,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return s.source.get(), nil },
	}
}

// Reload reads the files again, for later handshakes. After an error nothing has changed.
func (s *Server) Reload(settings *config.ServerTLS) error {
	if (s == nil) != (settings == nil) {
		return errSwitched
	}
	if s == nil {
		return nil
	}
	own := *settings
	return s.source.load(func() (*tls.Config, error) { return readServer(own) }, own.ReloadInterval)
}

// LogTo names the log that is told when a periodic reload fails.
func (s *Server) LogTo(log *slog.Logger) {
	if s != nil {
		s.source.logTo(log)
	}
}

func readServer(settings config.ServerTLS) (*tls.Config, error) {
	certificates, err := loadCertificate(settings.CertFile, settings.KeyFile)
	if err != nil {
		return nil, err
	}
	next := &tls.Config{MinVersion: max(settings.MinVersion, tls.VersionTLS12), Certificates: certificates}
	if settings.ClientCAFile == "" {
		return next, nil
	}
	next.ClientAuth = tls.RequireAndVerifyClientCert
	if settings.ClientCertOptional {
		next.ClientAuth = tls.VerifyClientCertIfGiven
	}
	next.ClientCAs, err = loadAuthorities(settings.ClientCAFile)
	return next, err
}

// Client secures outgoing connections. It is safe for concurrent use.
type Client struct {
	source source
}

// NewClient reads the files. It returns nil for nil settings.
func NewClient(settings *config.ClientTLS) (*Client, error) {
	if settings == nil {
		return nil, nil
	}
	c := new(Client)
	if err := c.Reload(settings); err != nil {
		return nil, err
	}
	return c, nil
}

// Config returns the configuration for one connection to addr ("host:port"), or nil for plain TCP.
// Call it for each dial, so that reloads take effect.
func (c *Client) Config(addr string) *tls.Config {
	if c == nil {
		return nil
	}
	one := c.source.get().Clone()
	if one.ServerName == "" {
		one.ServerName, _, _ = net.SplitHostPort(addr)
	}
	return one
}

// Reload reads the files again, for later dials. After an error nothing has changed.
func (c *Client) Reload(settings *config.ClientTLS) error {
	if (c == nil) != (settings == nil) {
		return errSwitched
	}
	if c == nil {
		return nil
	}
	own := *settings
	return c.source.load(func() (*tls.Config, error) { return readClient(own) }, own.ReloadInterval)
}

// LogTo names the log that is told when a periodic reload fails.
func (c *Client) LogTo(log *slog.Logger) {
	if c != nil {
		c.source.logTo(log)
	}
}

func readClient(settings config.ClientTLS) (*tls.Config, error) {
	next := &tls.Config{MinVersion: max(settings.MinVersion, tls.VersionTLS12), ServerName: settings.ServerName}
	var err error
	if settings.CAFile != "" {
		next.RootCAs, err = loadAuthorities(settings.CAFile)
		if err != nil {
			return nil, err
		}
	}
	if settings.CertFile != "" {
		next.Certificates, err = loadCertificate(settings.CertFile, settings.KeyFile)
		if err != nil {
			return nil, err
		}
	}
	if settings.AnyName {
		// Go cannot skip the check of the name alone. All of its verification is turned off, and
		// the chain is verified here instead.
		next.InsecureSkipVerify, next.VerifyConnection = true, verifyChain(next.RootCAs)
	}
	return next, nil
}

func verifyChain(roots *x509.CertPool) func(tls.ConnectionState) error {
	return func(state tls.ConnectionState) error {
		options := x509.VerifyOptions{Roots: roots, Intermediates: x509.NewCertPool()}
		for _, intermediate := range state.PeerCertificates[1:] {
			options.Intermediates.AddCert(intermediate)
		}
		_, err := state.PeerCertificates[0].Verify(options)
		return err
	}
}

func loadCertificate(certFile, keyFile string) ([]tls.Certificate, error) {
	certificate, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return nil, fmt.Errorf("load certificate %s with key %s: %w", certFile, keyFile, err)
	}
	return []tls.Certificate{certificate}, nil
}

func loadAuthorities(list string) (*x509.CertPool, error) {
	pool, found := x509.NewCertPool(), false
	for _, path := range filepath.SplitList(list) {
		entries, err := os.ReadDir(path)
		if err != nil {
			text, err := os.ReadFile(path)
			if err != nil {
				return nil, fmt.Errorf("load certificate authorities: %w", err)
			}
			found = pool.AppendCertsFromPEM(text) || found
		}
		for _, entry := range entries {
			// A directory may hold other things too, such as keys that only their owner can read.
			text, _ := os.ReadFile(filepath.Join(path, entry.Name()))
			found = pool.AppendCertsFromPEM(text) || found
		}
	}
	if !found {
		return nil, fmt.Errorf("load certificate authorities: %s holds no PEM certificate", list)
	}
	return pool, nil
}
