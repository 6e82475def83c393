package node

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/cmd/sentinel-proxy/internal/digest"
	"github.com/sentinel-proxy/sentinel-proxy/config"
	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/tlsconf"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

const (
	secretsPeriod = time.Second
	// askTimeout is how long a voter, a server or another node may take to connect, and to answer.
	askTimeout = time.Second
)

// access owns what it takes to reach the voters and the servers, as last read from the files.
type access struct {
	source        config.Source
	passwordFiles []string
	// name and voters are fixed at the start.
	name    string
	voters  []string
	current atomic.Pointer[secrets]
}

// secrets is one reading of the files.
type secrets struct {
	toServers, toVoters remote.Dialer
	tls                 *config.ClientTLS
	// certificates is a digest of the files that tls names.
	certificates    digest.Sum
	clientPasswords []string
}

func newAccess(source config.Source, passwordFiles []string) (*access, error) {
	cfg, err := source.Load()
	if err != nil {
		return nil, err
	}
	if len(cfg.Masters) != 1 || len(cfg.Masters[0].Sentinels) == 0 {
		return nil, errors.New("a node needs one master, with every voter in its `sentinels`")
	}
	a := &access{source: source, passwordFiles: passwordFiles, name: cfg.Masters[0].Name, voters: cfg.Masters[0].Sentinels}
	return a, a.reload()
}

// reload changes nothing if it fails.
func (a *access) reload() error {
	cfg, err := a.source.Load()
	if err != nil {
		return err
	}
	if len(cfg.Masters) != 1 {
		return errors.New("a node needs one master")
	}
	master, own := cfg.Masters[0], cfg.Sentinel
	s := &secrets{tls: cfg.RedisTLS}
	if s.tls != nil {
		if s.tls.CertFile == "" || s.tls.CAFile == "" {
			return errors.New("the server gets its certificate from [redis_tls], which needs cert_file, key_file and ca_file")
		}
		s.certificates = digest.Of(s.tls.CertFile, s.tls.KeyFile, s.tls.CAFile)
	}
	secure, err := tlsconf.NewClient(s.tls)
	if err != nil {
		return err
	}
	s.toServers = remote.Dialer{TLS: secure, Username: master.Username, Password: master.Password}
	s.toVoters = remote.Dialer{TLS: secure, Username: own.PeerUsername, Password: cmp.Or(own.PeerPassword, own.Password)}
	if s.clientPasswords, err = readPasswords(a.passwordFiles); err != nil {
		return err
	}
	if old := a.current.Load(); old != nil && old.layout() != s.layout() {
		return errors.New("a change of the username, of the certificate's paths, or to or from TLS needs a restart")
	}
	a.current.Store(s)
	return nil
}

// layout is the part of the secrets that a running server cannot follow.
type layout struct{ username, certFile, keyFile, caFile string }

func (s *secrets) layout() layout {
	if s.tls == nil {
		return layout{username: s.toServers.Username}
	}
	return layout{s.toServers.Username, s.tls.CertFile, s.tls.KeyFile, s.tls.CAFile}
}

func readPasswords(files []string) (passwords []string, err error) {
	for i, file := range files {
		text, err := os.ReadFile(file)
		password := strings.TrimRight(string(text), "\r\n")
		switch {
		case i > 0 && (errors.Is(err, fs.ErrNotExist) || err == nil && password == ""):
		case err != nil:
			return nil, fmt.Errorf("--client-password-file: %w", err)
		case password == "":
			return nil, fmt.Errorf("--client-password-file: %s is empty", file)
		default:
			passwords = append(passwords, password)
		}
	}
	return passwords, nil
}

// users returns the name and rules of each user that this process manages.
func (s *secrets) users() [][]string {
	own, clients := s.toServers, s.clientPasswords
	if cmp.Or(own.Username, "default") != "default" {
		return [][]string{userRules(own.Username, string(own.Password)), userRules("default", clients...)}
	}
	if own.Password != "" {
		clients = append([]string{string(own.Password)}, clients...)
	}
	return [][]string{userRules("default", clients...)}
}

// userRules sorts the passwords, because proxies compare the nodes' users as text.
func userRules(name string, passwords ...string) []string {
	var hashes []string
	for _, password := range passwords {
		hashes = append(hashes, fmt.Sprintf("#%x", sha256.Sum256([]byte(password))))
	}
	if len(hashes) == 0 {
		hashes = []string{"nopass"}
	}
	slices.Sort(hashes)
	return slices.Concat([]string{name, "on", "resetpass"}, slices.Compact(hashes), []string{"~*", "&*", "+@all"})
}

// changesFrom returns the commands that bring a running server from old to s.
func (s *secrets) changesFrom(old *secrets) (commands [][]string) {
	if !slices.EqualFunc(s.users(), old.users(), slices.Equal) {
		for _, rules := range s.users() {
			commands = append(commands, append([]string{"ACL", "SETUSER"}, rules...))
		}
	}
	if s.toServers.Password != old.toServers.Password {
		commands = append(commands, []string{"CONFIG", "SET", "masterauth", string(s.toServers.Password)})
	}
	if s.tls != nil && s.certificates != old.certificates {
		// Setting one of the files makes the server read them all.
		commands = append(commands, []string{"CONFIG", "SET", "tls-cert-file", s.tls.CertFile})
	}
	return commands
}

// followSecrets gives the server each change of the files. applied is what it was started with.
func (n *node) followSecrets(ctx context.Context, applied *secrets) {
	// The link stays open, because a changed password or an expired certificate would not open another.
	server := &link{addr: n.localAddr(), dialer: func() remote.Dialer {
		return remote.Dialer{TLS: n.access.toServers().TLS, Username: applied.toServers.Username, Password: applied.toServers.Password}
	}}
	defer server.close()
	trouble := reporter{log: n.log}
	for wait.Sleep(ctx, secretsPeriod) == nil {
		_, _ = server.do(ctx, "PING")
		err := n.access.reload()
		next := n.access.current.Load()
		changes := next.changesFrom(applied)
		for _, command := range changes {
			if err == nil {
				_, err = server.do(ctx, command...)
			}
		}
		if err != nil {
			trouble.report(slog.LevelError, "the old passwords and certificate stay", err.Error())
			continue
		}
		if len(changes) > 0 {
			n.log.Info("the server has taken up new passwords or a new certificate")
		}
		applied, trouble.last = next, ""
	}
}

func (a *access) toServers() remote.Dialer { return a.current.Load().toServers }
func (a *access) toVoters() remote.Dialer  { return a.current.Load().toVoters }

func (a *access) serverLink(addr string) *link { return &link{addr: addr, dialer: a.toServers} }
