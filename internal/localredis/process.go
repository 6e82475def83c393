package localredis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
)

// Process is a program that listens on a loopback address and can be started again there.
type Process struct {
	// Name tells processes apart in messages.
	Name string
	Addr string
	// Dir is the working directory, which lasts across restarts.
	Dir string

	path  string
	args  []string
	ready func(context.Context) error

	mu      sync.Mutex
	current *run
}

// run is one lifetime of a Process.
type run struct {
	process *os.Process
	done    chan struct{}
	err     error // set before done is closed
}

// NewProcess prepares a process that counts as ready once addr accepts connections.
// Start runs it, so that files can be put in its directory first.
func (g *Group) NewProcess(program, addr string, args ...string) (*Process, error) {
	path, err := exec.LookPath(program)
	if err != nil {
		return nil, fmt.Errorf("%s is needed: %w", program, err)
	}
	path, err = filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	_, port := HostPort(addr)
	p := &Process{Name: filepath.Base(program) + "-" + port, Addr: addr, path: path, args: args}
	p.ready = p.accepts
	p.Dir, err = os.MkdirTemp(g.dir, p.Name+"-")
	if err != nil {
		return nil, err
	}
	g.mu.Lock()
	g.processes = append(g.processes, p)
	g.mu.Unlock()
	g.onClose(p.Kill)
	return p, nil
}

// Start runs the program with its first arguments, then extra, and waits until it is ready.
// If it is still running it is killed first, so Start also restarts.
func (p *Process) Start(ctx context.Context, extra ...string) error {
	p.Kill()
	r, err := p.spawn(slices.Concat(p.args, extra))
	if err != nil {
		return fmt.Errorf("start %s: %w", p.Name, err)
	}
	p.mu.Lock()
	p.current = r
	p.mu.Unlock()

	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	err = Poll(ctx, func() error {
		if !p.Running() {
			cancel()
			return os.ErrProcessDone
		}
		return p.ready(ctx)
	})
	if errors.Is(err, os.ErrProcessDone) {
		err = fmt.Errorf("it exited: %w", cmp.Or(r.err, errors.New("exit status 0")))
	}
	if err != nil {
		p.Kill()
		return fmt.Errorf("start %s: %w\n%s", p.Name, err, strings.TrimSpace(p.Log()))
	}
	return nil
}

func (p *Process) spawn(args []string) (*run, error) {
	log, err := os.OpenFile(p.logFile(), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := exec.Command(p.path, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = p.Dir, log, log, childAttributes()

	r := &run{done: make(chan struct{})}
	started := make(chan error)
	go func() {
		// Linux sends the parent-death signal when the forking thread ends, so that thread stays.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		r.process = cmd.Process
		started <- err
		if err == nil {
			r.err = cmd.Wait()
			killOffspring(cmd.Process.Pid)
			close(r.done)
		}
	}()
	return r, <-started
}

func (p *Process) accepts(ctx context.Context) error {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", p.Addr)
	if err != nil {
		return err
	}
	return conn.Close()
}

func (p *Process) latest() *run {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.current
}

// Running reports whether the process has been started and has not exited.
func (p *Process) Running() bool {
	r := p.latest()
	if r == nil {
		return false
	}
	select {
	case <-r.done:
		return false
	default:
		return true
	}
}

// PID returns the id of the process that was started last.
func (p *Process) PID() int { return p.latest().process.Pid }

// Signal sends a signal, unless the process has exited.
func (p *Process) Signal(signal syscall.Signal) {
	if r := p.latest(); r != nil {
		_ = r.process.Signal(signal)
	}
}

// Kill ends the process as a crash would, and returns once it is gone.
func (p *Process) Kill() {
	if r := p.latest(); r != nil {
		_ = r.process.Kill()
		<-r.done
	}
}

// Freeze stops the process with its sockets left open, as a hung machine would.
func (p *Process) Freeze() { p.Signal(syscall.SIGSTOP) }

// Thaw undoes Freeze.
func (p *Process) Thaw() { p.Signal(syscall.SIGCONT) }

// Wait returns when the process has exited, with an error unless its status was zero.
func (p *Process) Wait(ctx context.Context) error {
	r := p.latest()
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		return fmt.Errorf("%s is still running: %w", p.Name, ctx.Err())
	}
}

// logFile collects standard output and standard error.
func (p *Process) logFile() string { return filepath.Join(p.Dir, "output.log") }

// Log returns what the process has printed in all its lifetimes.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.logFile())
	return string(text)
}
