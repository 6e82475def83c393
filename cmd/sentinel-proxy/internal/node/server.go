package node

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"
	"time"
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
