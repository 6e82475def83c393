//go:build clients

package clients_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
)

const restartDelay = 500 * time.Millisecond

var errProgramEnded = errors.New("the program ended")

// service is a program in another language, which is started again whenever it exits.
//
// It asks the SENTINELS for the master, or for a REPLICA if that is 1. With none it uses REDIS_URL. A program
// that writes reads "<client> <id>" on standard input, with up to CLIENTS writes out at once. If TIMEOUT is
// not 0, it waits so many seconds for a reply, never retries, and subscribes to a channel that must stay
// silent. CONSUMERS and SUBSCRIBES are those of the subject.
// All report on descriptor 3:
//
//	ready                it has started
//	accepted <id>        the write succeeded
//	refused <id> <text>  the write met an error
//	ran <id>             a worker has done the job, or a consumer or subscriber has the number
//	failed <id>          the framework calls the job failed
//	error - <text>       the library reported an error apart from any write
//	dialled - <address>  it has begun to connect
type service struct {
	trial   *trial
	command []string
	log     *os.File
	ready   chan struct{}

	mu      sync.Mutex
	orders  io.Writer
	replies map[int]chan<- error
}

func (tr *trial) startService(command ...string) *service {
	log, err := os.CreateTemp(tr.t.ArtifactDir(), filepath.Base(command[0])+"-*.log")
	if err != nil {
		tr.t.Fatal(err)
	}
	s := &service{trial: tr, command: command, log: log, ready: make(chan struct{}, 1), replies: map[int]chan<- error{}}
	ended := make(chan error, 1)
	tr.services.Go(func() {
		defer log.Close()
		s.supervise(tr.running, ended)
	})
	select {
	case <-s.ready:
	case err := <-ended:
		tr.t.Fatalf("%v; make test-clients gets what is needed", err)
	case <-time.After(redistest.Patience):
		tr.t.Fatalf("%s did not get ready: %s", command, s.lastWords())
	}
	return s
}

func (s *service) supervise(ctx context.Context, ended chan<- error) {
	// Linux sends the parent-death signal when the forking thread ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for {
		err := s.run(ctx)
		s.abandonWrites()
		if ctx.Err() != nil {
			return
		}
		err = fmt.Errorf("%s ended (%w): %s", s.command, err, s.lastWords())
		s.trial.ledger.sawExit(err.Error())
		select {
		case ended <- err:
		default:
		}
		time.Sleep(restartDelay)
	}
}

// run returns once the program and its children have gone.
func (s *service) run(ctx context.Context) error {
	reports, reportsEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer reports.Close()
	cmd := exec.CommandContext(ctx, s.command[0], s.command[1:]...)
	cmd.Env = append(os.Environ(), s.trial.environment()...)
	cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = s.log, s.log, []*os.File{reportsEnd}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	s.mu.Lock()
	if s.orders, err = cmd.StdinPipe(); err == nil {
		err = cmd.Start()
	}
	s.mu.Unlock()
	_ = reportsEnd.Close()
	if err != nil {
		return err
	}
	var listener sync.WaitGroup
	defer listener.Wait()
	listener.Go(func() {
		for lines := bufio.NewScanner(reports); lines.Scan(); {
			s.hear(lines.Text())
		}
	})
	defer func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }()
	_ = cmd.Wait()
	return errors.New(cmd.ProcessState.String())
}

func (s *service) hear(line string) {
	event, rest, _ := strings.Cut(line, " ")
	number, text, _ := strings.Cut(rest, " ")
	id, err := strconv.Atoi(number)
	switch known := err == nil && id >= 0 && id < s.trial.ledger.size(); {
	case event == "ready":
		select {
		case s.ready <- struct{}{}:
		default:
		}
	case event == "error":
		s.trial.ledger.sawError(text)
	case event == "dialled":
		s.trial.ledger.dialled(text)
	case event == "accepted" && known:
		s.reply(id, nil)
	case event == "refused" && known:
		s.reply(id, errors.New(text))
	case event == "ran" && known:
		s.trial.ledger.ran(id)
	case event == "failed" && known:
		s.trial.ledger.failed(id)
	default:
		s.trial.t.Errorf("%s reported %q", s.command, line)
	}
}

func (s *service) write(client, id int) error {
	reply := make(chan error, 1)
	s.mu.Lock()
	s.replies[id] = reply
	orders := s.orders
	s.mu.Unlock()
	if _, err := fmt.Fprintln(orders, client, id); err != nil {
		s.reply(id, errProgramEnded)
	}
	return <-reply
}

func (s *service) reply(id int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if reply, ok := s.replies[id]; ok {
		reply <- err
		delete(s.replies, id)
	}
}

func (s *service) abandonWrites() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, reply := range s.replies {
		reply <- errProgramEnded
	}
	clear(s.replies)
}

func (s *service) lastWords() string {
	const shown = 400
	text, _ := os.ReadFile(s.log.Name())
	return string(text[max(0, len(text)-shown):])
}
