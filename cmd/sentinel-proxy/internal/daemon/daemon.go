// Package daemon does what init systems expect of a server: detaching, a pid file, and word of
// readiness. It owns the pid file and the detached child, and calls no other part of the program.
package daemon

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"syscall"
)

const (
	// detachedVariable marks the copy of the process that Detach started.
	detachedVariable = "SENTINEL_PROXY_DETACHED"
	// verdictFD is that copy's pipe to its parent: the first of exec.Cmd.ExtraFiles.
	verdictFD    = 3
	readyVerdict = "ready"
	// notifyVariable names systemd's socket.
	notifyVariable = "NOTIFY_SOCKET"
)

// parent returns the pipe to the process that waits in Detach, or nil.
var parent = sync.OnceValue(func() *os.File {
	if os.Getenv(detachedVariable) == "" {
		return nil
	}
	// Neither the mark nor the pipe may reach a script.
	_ = os.Unsetenv(detachedVariable)
	syscall.CloseOnExec(verdictFD)
	return os.NewFile(verdictFD, "parent")
})

// Detached reports whether Detach started this process.
func Detached() bool { return parent() != nil }

// Detach runs this command again in a session of its own, since a Go program cannot fork.
// It returns when that process calls Ready, or with the reason why it did not.
func Detach() error {
	binary, err := os.Executable()
	if err != nil {
		return err
	}
	reader, writer, err := os.Pipe()
	if err != nil {
		return err
	}
	defer reader.Close()
	cmd := exec.Cmd{
		Path:        binary,
		Args:        os.Args,
		Env:         append(os.Environ(), detachedVariable+"=1"),
		ExtraFiles:  []*os.File{writer},
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	err = cmd.Start()
	_ = writer.Close()
	if err != nil {
		return err
	}
	switch verdict, _ := io.ReadAll(reader); string(verdict) {
	case readyVerdict:
		return nil
	case "":
		return fmt.Errorf("the background process ended while starting: %w", cmd.Wait())
	default:
		return errors.New(string(verdict))
	}
}

// Supervised reports whether systemd waits for word from this process.
func Supervised() bool { return os.Getenv(notifyVariable) != "" }

// Ready tells systemd, or the process that waits in Detach, that the ports are open.
func Ready() {
	tellParent(readyVerdict)
	notify("READY=1")
}

// NameSuccessor tells systemd which process is the service from now on.
func NameSuccessor(pid int) { notify("MAINPID=" + strconv.Itoa(pid)) }

func notify(state string) {
	if Supervised() {
		if conn, err := net.Dial("unixgram", os.Getenv(notifyVariable)); err == nil {
			_, _ = conn.Write([]byte(state))
			_ = conn.Close()
		}
	}
}

// ReportFailure passes an error to the process that waits in Detach, if one does, and returns it.
func ReportFailure(err error) error {
	if err != nil {
		tellParent(err.Error())
	}
	return err
}

func tellParent(verdict string) {
	if pipe := parent(); pipe != nil {
		_, _ = pipe.WriteString(verdict)
		_ = pipe.Close()
	}
}

// WritePIDFile does nothing for an empty path. As in Redis, failing to write is only worth a warning.
func WritePIDFile(path string, pid int, log *slog.Logger) {
	if path == "" {
		return
	}
	if err := os.WriteFile(path, pidLine(pid), 0o644); err != nil {
		log.Warn("cannot write the pid file", "error", err)
	}
}

// RemovePIDFile leaves a file that names another process.
func RemovePIDFile(path string) {
	if content, err := os.ReadFile(path); err == nil && bytes.Equal(content, pidLine(os.Getpid())) {
		_ = os.Remove(path)
	}
}

func pidLine(pid int) []byte { return []byte(strconv.Itoa(pid) + "\n") }
