//go:build mounts

package compat

import (
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// mounted places a file as a container does. Each process gets a mount namespace of its own, in which
// the shell commands run first, with the stored file as $1 and the mount point as $2.
func mounted(t *testing.T, commands string) placement {
	t.Helper()
	p := placement{path: fileIn(t, 0o755, 0o644), stored: fileIn(t, 0o755, 0o644)}
	p.command = func(args ...string) *exec.Cmd {
		script := "set -e; " + commands + `; shift 2; exec "$@"`
		cmd := exec.CommandContext(patience(t), "sh", append([]string{"-c", script, "sh", p.stored, p.path, redistest.Binary(t)}, args...)...)
		cmd.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags:   syscall.CLONE_NEWUSER,
			Unshareflags: syscall.CLONE_NEWNS,
			UidMappings:  []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
			GidMappings:  []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		}
		return cmd
	}
	return p
}

const bindFile = `mount --bind "$1" "$2"`

func TestMountedFile(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		commands string
		usable   bool
	}{
		"in a writable directory":  {bindFile, true},
		"in a read-only directory": {`mount --bind -o ro "${2%/*}" "${2%/*}"; ` + bindFile, true},
		"read-only":                {`mount --bind -o ro "$1" "$2"`, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mounted(t, c.commands).verify(t, c.usable)
		})
	}
}

func TestMountedFileThatTheHostReplaces(t *testing.T) {
	t.Parallel()
	p, master, addr := mounted(t, bindFile), redistest.Server(t), redistest.FreeAddr(t)
	host, port := localredis.HostPort(addr)
	p.write(t, monitor("m", master, 2))
	s, _ := p.start(t, addr, []string{p.path, "--bind", host, "--port", port})
	s.awaitView(0, 0)
	must(t, os.Rename(fileIn(t, 0o755, 0o644), p.stored))
	if s.votesFor(peerID, master, 1) {
		t.Error("it gave a vote that a restart would forget")
	}
}
