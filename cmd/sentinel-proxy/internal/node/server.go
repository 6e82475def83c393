package node

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/sentinelconf"
)

// The names of the server's files, which are its defaults.
const (
	snapshotFile = "dump.rdb"
	logFile      = "appendonly.aof"
	logDir       = "appendonlydir"
)

// server is the Redis process.
type server struct {
	process *os.Process
	// scratch holds the configuration, which is written afresh for each start, so no old role outlasts one.
	scratch string
	secrets *secrets
	exited  chan struct{}
	// err is set before exited is closed.
	err error
}

func (n *node) startServer(start decision) (*server, error) {
	s := &server{secrets: n.access.current.Load(), exited: make(chan struct{})}
	text, err := n.serverConfig(s.secrets, start.replicaOf(n.Address))
	if err != nil {
		return nil, err
	}
	if s.scratch, err = os.MkdirTemp("", "sentinel-proxy-node-"); err != nil {
		return nil, err
	}
	file := filepath.Join(s.scratch, "redis.conf")
	if err = os.WriteFile(file, []byte(text), 0o600); err == nil {
		n.announceStart(start)
		cmd := exec.Command(n.Command[0], append(n.Command[1:], file)...)
		// The lock on the directory lasts as long as any process that writes there.
		cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = os.Stdout, os.Stderr, []*os.File{n.disk.file}
		err = s.run(cmd)
	}
	if err != nil {
		s.cleanUp()
		return nil, err
	}
	return s, nil
}

func (n *node) announceStart(start decision) {
	role, next := "replica of "+cmp.Or(start.node, "nobody"), runningPhase
	switch start.action {
	case lead:
		role = "master"
	case claim:
		next = claimingPhase
	default:
	}
	n.log.Info("starting the server", "as", role, "reason", start.reason)
	n.board.update(func(s *Status) { s.Phase, s.Master, s.Unready = next, start.action == lead, "the server is starting" })
}

func (s *server) run(cmd *exec.Cmd) error {
	cmd.SysProcAttr = childAttributes()
	started := make(chan error)
	go func() {
		defer close(s.exited)
		// Linux sends the parent-death signal when the forking thread ends, so that thread stays.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		s.process = cmd.Process
		started <- err
		if err != nil {
			return
		}
		if err := cmd.Wait(); err != nil {
			s.err = fmt.Errorf("the server has ended: %w", err)
		}
		// A child that was saving would keep the lock.
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
	}()
	return <-started
}

// stop repeats the signal, which a server ignores while it writes its first append-only file. The service
// manager's timeout is the bound: only it knows how long a save may take.
func (s *server) stop() {
	for {
		_ = s.process.Signal(syscall.SIGTERM)
		select {
		case <-s.exited:
			return
		case <-time.After(time.Second):
		}
	}
}

func (s *server) cleanUp() { _ = os.RemoveAll(s.scratch) }

// serverConfig puts the user's settings first, so that these win.
func (n *node) serverConfig(s *secrets, replicaOf string) (string, error) {
	var text strings.Builder
	add := func(words ...string) { text.WriteString(sentinelconf.Join(words...) + "\n") }
	own, err := n.redisConfig()
	if err != nil {
		return "", err
	}
	text.WriteString(own + "\n")
	dir, err := filepath.Abs(n.Dir)
	if err != nil {
		return "", err
	}
	host, port, _ := net.SplitHostPort(n.Address)
	add("dir", dir)
	add("daemonize", "no")
	add("replica-announce-ip", host)
	if n.Bind != "" {
		add("bind", n.Bind)
	}
	if s.tls == nil {
		add("port", port)
	} else {
		add("port", "0")
		add("tls-port", port)
		add("tls-replication", "yes")
		add("tls-cert-file", s.tls.CertFile)
		add("tls-key-file", s.tls.KeyFile)
		if info, err := os.Stat(s.tls.CAFile); err == nil && info.IsDir() {
			add("tls-ca-cert-dir", s.tls.CAFile)
		} else {
			add("tls-ca-cert-file", s.tls.CAFile)
		}
	}
	for _, rules := range s.users() {
		add(append([]string{"user"}, rules...)...)
	}
	if own := s.toServers; own.Username != "" {
		add("masteruser", own.Username)
	}
	if own := s.toServers; own.Password != "" {
		add("masterauth", string(own.Password))
	}
	if replicaOf != "" {
		add(withAddr(replicaOf, "replicaof")...)
	}
	return text.String(), nil
}

func (n *node) redisConfig() (string, error) {
	if n.RedisConfig == "" {
		return "", nil
	}
	text, err := os.ReadFile(n.RedisConfig)
	if err == nil {
		err = checkRedisConfig(string(text), n.access.toServers().Username)
	}
	if err != nil {
		return "", fmt.Errorf("--redis-config: %w", err)
	}
	return string(text), nil
}

// checkRedisConfig refuses the settings that a later line could not undo.
func checkRedisConfig(text, ownUser string) error {
	for line := range strings.Lines(text) {
		words := strings.Fields(strings.ToLower(strings.NewReplacer(`"`, "", "'", "").Replace(line)))
		if len(words) < 2 {
			continue
		}
		switch name, value := words[0], words[1]; name {
		case "replicaof", "slaveof":
			return fmt.Errorf("remove %s: the voters decide who is master", name)
		case "requirepass", "aclfile":
			return fmt.Errorf("remove %s: give passwords with --client-password-file, and further users as `user` lines", name)
		case "user":
			if value == "default" || value == strings.ToLower(ownUser) {
				return fmt.Errorf("remove user %s: it is made from the passwords that this command is given", value)
			}
		case "include":
			return errors.New("remove include, and give its lines here: they could set a role unseen")
		case "rename-command":
			if slices.Contains([]string{"acl", "config", "info", "ping", "replicaof"}, value) {
				return fmt.Errorf("remove rename-command %s: this command needs it", value)
			}
		case "dbfilename", "appendfilename", "appenddirname":
			if value != snapshotFile && value != logFile && value != logDir {
				return fmt.Errorf("remove %s: the data is looked for under the default names", name)
			}
		}
	}
	return nil
}
