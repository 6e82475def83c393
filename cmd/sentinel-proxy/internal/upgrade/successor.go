package upgrade

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sockets"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

const (
	// channelVariable marks a process as a successor. Its end of the channel is the first of exec.Cmd.ExtraFiles.
	channelVariable = "SENTINEL_PROXY_SUCCEEDS"
	channelFD       = 3
	// stepTimeout bounds the wait for each of the successor's steps.
	stepTimeout = 10 * time.Second
	maxHints    = 1024
)

// Launcher knows how this process was started.
type Launcher struct{ binary, dir string }

// NewLauncher must be called before the process changes its directory. It keeps the binary's name as it was
// given, so that a symbolic link which is switched leads to the new one.
func NewLauncher() Launcher {
	dir, _ := os.Getwd()
	binary, err := exec.LookPath(os.Args[0])
	if err != nil {
		binary, _ = os.Executable()
	}
	binary, _ = filepath.Abs(binary)
	return Launcher{binary, dir}
}

// Successor is the process that is to take over, as its predecessor sees it.
type Successor struct {
	Channel *handover.Channel
	cmd     *exec.Cmd
	feeds   map[string]*remoteFeed
	hints   chan *handover.Hint
	// gone is closed when the channel has ended.
	gone       chan struct{}
	stopping   chan struct{}
	goroutines sync.WaitGroup
}

// Start runs the binary with this process's arguments and sockets, and returns once it is prepared.
func (l Launcher) Start(offer *handover.Offer) (*Successor, error) {
	if os.Getpid() == 1 {
		return nil, errors.New("this is process 1, whose exit would end its container; replace the container instead")
	}
	channel, other, err := handover.Pair()
	if err != nil {
		return nil, err
	}
	s := &Successor{
		Channel: channel, feeds: map[string]*remoteFeed{}, hints: make(chan *handover.Hint, maxHints),
		gone: make(chan struct{}), stopping: make(chan struct{}),
	}
	s.cmd = &exec.Cmd{
		Path: l.binary, Args: os.Args, Dir: l.dir, Env: append(os.Environ(), channelVariable+"=1"),
		Stdout: os.Stdout, Stderr: os.Stderr, ExtraFiles: []*os.File{other},
	}
	err = s.cmd.Start()
	_ = other.Close()
	if err != nil {
		channel.Close()
		return nil, err
	}
	for _, name := range offer.Masters {
		s.feeds[name] = newRemoteFeed(name, s.hints)
	}
	// One that cannot be sent the offer has a reason, which it may have had time to give.
	sendErr := s.sendOffer(offer)
	prepared, err := s.await(handover.Prepared)
	if err == nil && prepared.PID != s.PID() {
		// Abort could not end it, so two processes might vote.
		err = errors.New("it runs behind a wrapper, which must use exec")
	}
	if err != nil || sendErr != nil {
		return nil, s.Abort(errors.Join(err, sendErr))
	}
	return s, nil
}

// sendOffer ignores a successor that has gone, which await reports better.
func (s *Successor) sendOffer(offer *handover.Offer) error {
	shared, err := sockets.Share()
	for _, socket := range shared {
		_ = s.Channel.Send(handover.Message{Listener: &handover.Listener{Network: socket.Network, Address: socket.Address}}, socket.File)
	}
	if err == nil {
		_ = s.Channel.Send(handover.Message{Step: handover.Offered, Offer: offer})
	}
	return err
}

// PID returns the successor's process ID.
func (s *Successor) PID() int { return s.cmd.Process.Pid }

// Feed implements proxy.Source.
func (s *Successor) Feed(name string) (topology.Feed, bool) {
	f, ok := s.feeds[name]
	return f, ok
}

// Yield must follow the end of this process's Sentinel. The successor then starts its own. It takes no client until
// fit accepts one of its reports, so that it can be ended without harm if fit or the exchange fails.
func (s *Successor) Yield(fit func(*handover.Progress) (bool, error)) error {
	for step := handover.Yielded; step != handover.Confirmed; {
		sendErr := s.Channel.Send(handover.Message{Step: step})
		report, err := s.await(handover.Running)
		if err = cmp.Or(err, sendErr); err != nil {
			return err
		}
		step = handover.Deferred
		if confirmed, err := fit(cmp.Or(report.Progress, &handover.Progress{})); err != nil {
			return err
		} else if confirmed {
			step = handover.Confirmed
		}
	}
	if err := s.Channel.Send(handover.Message{Step: handover.Confirmed}); err != nil {
		return err
	}
	s.goroutines.Go(s.listen)
	s.goroutines.Go(s.sendHints)
	return nil
}

// Stopping is closed once the successor takes no more clients, or has gone.
func (s *Successor) Stopping() <-chan struct{} { return s.stopping }

func (s *Successor) await(step handover.Step) (handover.Message, error) {
	for deadline := time.Now().Add(stepTimeout); ; {
		switch m, err := s.receive(deadline); {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return m, fmt.Errorf("it was not ready within %v", stepTimeout)
		case err != nil:
			return m, errors.New("it ended, or is a release that cannot take over")
		case m.Failure != "":
			return m, errors.New(m.Failure)
		case m.Step == step:
			return m, nil
		}
	}
}

func (s *Successor) receive(deadline time.Time) (handover.Message, error) {
	parcel, err := s.Channel.Receive(deadline)
	parcel.Close()
	if record := parcel.Snapshot; record != nil && s.feeds[record.Name] != nil {
		s.feeds[record.Name].publish(snapshotFrom(record))
	}
	return parcel.Message, err
}

func (s *Successor) listen() {
	defer close(s.gone)
	stop := sync.OnceFunc(func() { close(s.stopping) })
	defer stop()
	for err := error(nil); err == nil; {
		var m handover.Message
		if m, err = s.receive(time.Time{}); m.Step == handover.Stopping {
			stop()
		}
	}
	for _, f := range s.feeds {
		f.orphan()
	}
}

func (s *Successor) sendHints() {
	for {
		select {
		case <-s.gone:
			return
		case hint := <-s.hints:
			_ = s.Channel.Send(handover.Message{Hint: hint})
		}
	}
}

// Abort ends a successor that has not begun to serve, and returns the cause. It is gone by then, so this process
// may vote again.
func (s *Successor) Abort(cause error) error {
	_ = s.cmd.Process.Kill()
	_ = s.cmd.Wait()
	s.Channel.Close()
	return cause
}

// Close tells the successor that this process has no clients left.
func (s *Successor) Close() {
	s.Channel.Close()
	s.goroutines.Wait()
}
