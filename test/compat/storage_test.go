package compat

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis"
	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

// placement is where a state file lies, and how a process that sees it there is started.
type placement struct {
	// path is what the process is told, and stored is where the test finds the bytes.
	path, stored string
	command      func(args ...string) *exec.Cmd
}

// verify checks that a voter on the file keeps its votes across a kill, or else that both `check`
// and the start refuse it. It does so for a sentinel.conf and for a state_file.
func (p placement) verify(t *testing.T, usable bool) {
	t.Helper()
	master, addr := redistest.Server(t), redistest.FreeAddr(t)
	host, port := localredis.HostPort(addr)
	asStateFile := []string{
		"--state-file", p.path, "--name", "m", "--master", master.Addr, "--sentinel-listen", addr,
		"--listen", redistest.FreeAddr(t), "--admin-listen", redistest.FreeAddr(t),
	}
	p.write(t, "bind "+host+"\nport "+port+"\n")
	for i, args := range [][]string{asStateFile, {p.path}} {
		output, err := p.command(append([]string{"check", "--offline"}, args...)...).CombinedOutput()
		if usable != (err == nil) || !usable && !bytes.Contains(output, []byte("cannot be saved")) {
			t.Fatalf("check %q gave %v:\n%s", args, err, output)
		}
		if !usable {
			output, err := p.command(args...).CombinedOutput()
			if err == nil || !bytes.Contains(output, []byte("must be able to write")) {
				t.Fatalf("the start with %q gave %v:\n%s", args, err, output)
			}
			continue
		}
		epoch := i + 5
		for _, candidate := range []string{peerID, ownID} {
			s, kill := p.start(t, addr, args)
			s.awaitView(0, 0)
			voted := s.votesFor(candidate, master, epoch)
			kill()
			if voted != (candidate == peerID) {
				t.Fatalf("asked for %s in epoch %d, it voted: %t", candidate, epoch, voted)
			}
		}
		if text := readFile(t, p.stored); !strings.Contains(text, fmt.Sprint("leader-epoch m ", epoch)) || strings.Contains(text, "journal") {
			t.Fatalf("the file holds:\n%s", text)
		}
	}
}

// write fills the stored file, whatever its mode.
func (p placement) write(t *testing.T, text string) {
	t.Helper()
	info, err := os.Stat(p.stored)
	must(t, err)
	must(t, os.Chmod(p.stored, 0o600))
	must(t, os.WriteFile(p.stored, []byte(text), 0o600))
	must(t, os.Chmod(p.stored, info.Mode()))
}

func (p placement) start(t *testing.T, addr string, args []string) (s *sentinel, kill func()) {
	t.Helper()
	cmd := p.command(args...)
	cmd.Stdout, cmd.Stderr = t.Output(), t.Output()
	must(t, cmd.Start())
	kill = func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
	t.Cleanup(kill)
	s = &sentinel{Process: &localredis.Process{Name: "placed", Addr: addr}, t: t}
	s.awaitListening()
	return s, kill
}

// publicDir returns a directory that every user can reach.
func publicDir(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	must(t, os.Chmod(filepath.Dir(dir), 0o755))
	must(t, os.Chmod(dir, 0o755))
	return dir
}

// unprivileged returns a way to run the binary as a user whom permissions bind, which root is not.
func unprivileged(t *testing.T) func(args ...string) *exec.Cmd {
	t.Helper()
	const nobody = 65534
	binary, attributes := redistest.Binary(t), new(syscall.SysProcAttr)
	if os.Geteuid() == 0 {
		program := readFile(t, binary)
		binary, attributes.Credential = filepath.Join(publicDir(t), "sentinel-proxy"), &syscall.Credential{Uid: nobody, Gid: nobody}
		// A process that another test forks now would keep the copy open, and so unfit to run.
		syscall.ForkLock.RLock()
		err := os.WriteFile(binary, []byte(program), 0o755)
		syscall.ForkLock.RUnlock()
		must(t, err)
	}
	return func(args ...string) *exec.Cmd {
		cmd := exec.CommandContext(patience(t), binary, args...)
		cmd.Dir, cmd.SysProcAttr = "/", attributes
		return cmd
	}
}

// fileIn makes an empty file in a directory of its own.
func fileIn(t *testing.T, dirMode, fileMode os.FileMode) string {
	t.Helper()
	dir := publicDir(t)
	path := filepath.Join(dir, "sentinel.conf")
	must(t, os.WriteFile(path, nil, fileMode))
	must(t, os.Chmod(path, fileMode))
	must(t, os.Chmod(dir, dirMode))
	t.Cleanup(func() { must(t, os.Chmod(dir, 0o755)) })
	return path
}

func TestCheckAndStartAgreeOnPermissions(t *testing.T) {
	t.Parallel()
	command := unprivileged(t)
	for name, c := range map[string]struct {
		dir, file os.FileMode
		// linkDir is the mode of the directory of a symbolic link to the file, if there is one.
		linkDir os.FileMode
		usable  bool
	}{
		"read-only directory":             {dir: 0o555, file: 0o666, usable: true},
		"read-only file":                  {dir: 0o777, file: 0o444, usable: true},
		"both read-only":                  {dir: 0o555, file: 0o444},
		"link from a read-only directory": {dir: 0o777, file: 0o444, linkDir: 0o555, usable: true},
		"link to a read-only place":       {dir: 0o555, file: 0o444, linkDir: 0o777},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			stored := fileIn(t, c.dir, c.file)
			p := placement{path: stored, stored: stored, command: command}
			if c.linkDir != 0 {
				dir := filepath.Dir(fileIn(t, 0o755, 0o444))
				p.path = filepath.Join(dir, "link.conf")
				must(t, os.Symlink(stored, p.path))
				must(t, os.Chmod(dir, c.linkDir))
			}
			p.verify(t, c.usable)
		})
	}
}
