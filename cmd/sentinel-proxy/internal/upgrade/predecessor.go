package upgrade

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/handover"
	"github.com/sentinel-proxy/sentinel-proxy/internal/sockets"
	"github.com/sentinel-proxy/sentinel-proxy/internal/topology"
)

const reportInterval = 2 * time.Millisecond

// Predecessor is the process that has started this one to take over from it.
type Predecessor struct {
	// Offer is set by Prepare.
	Offer   *handover.Offer
	channel *handover.Channel
	gone    chan struct{}
}

// FindPredecessor returns nil if this process was started in the usual way.
func FindPredecessor() (*Predecessor, error) {
	if os.Getenv(channelVariable) == "" {
		return nil, nil //nolint:nilnil // There is none.
	}
	// Neither the mark nor the channel may reach a script.
	_ = os.Unsetenv(channelVariable)
	syscall.CloseOnExec(channelFD)
	channel, err := handover.Open(os.NewFile(channelFD, "predecessor"))
	if err != nil {
		return nil, fmt.Errorf("the channel to the former process: %w", err)
	}
	return &Predecessor{channel: channel, gone: make(chan struct{})}, nil
}

// Prepare takes the predecessor's sockets, for later calls of sockets.Listen.
func (p *Predecessor) Prepare() error {
	for deadline := time.Now().Add(stepTimeout); p.Offer == nil; {
		parcel, err := p.channel.Receive(deadline)
		if err != nil {
			return fmt.Errorf("what the former process hands over cannot be read: %w", err)
		}
		if l := parcel.Listener; l != nil && len(parcel.Files) == 1 {
			sockets.Spare(sockets.Socket{Network: l.Network, Address: l.Address, File: parcel.Files[0]})
		}
		p.Offer = parcel.Offer
	}
	if p.Offer.Version > handover.Version {
		return fmt.Errorf("the former process hands over in format %d, and this one reads up to %d; restart instead", p.Offer.Version, handover.Version)
	}
	return nil
}

// AwaitTurn returns once the predecessor's Sentinel has stopped.
func (p *Predecessor) AwaitTurn() error {
	answer, err := p.ask(handover.Message{Step: handover.Prepared, PID: os.Getpid()})
	if err == nil && answer != handover.Yielded {
		err = errors.New("it has said something else")
	}
	if err != nil {
		return fmt.Errorf("the former process did not yield: %w", err)
	}
	return nil
}

func (p *Predecessor) ask(question handover.Message) (handover.Step, error) {
	if err := p.channel.Send(question); err != nil {
		return 0, err
	}
	parcel, err := p.channel.Receive(time.Now().Add(stepTimeout))
	parcel.Close()
	return parcel.Step, err
}

// ReportFailure tells the predecessor, if there is one, why this process cannot take over. It returns err.
func (p *Predecessor) ReportFailure(err error) error {
	if p != nil && err != nil {
		_ = p.channel.Send(handover.Message{Failure: err.Error()})
	}
	return err
}

// Gone is closed once the predecessor has no clients left. It counts only after TakeOver has succeeded.
func (p *Predecessor) Gone() <-chan struct{} { return p.gone }

// Close ends the exchange.
func (p *Predecessor) Close() { p.channel.Close() }

// Dismiss tells the predecessor that this process is stopping. The result waits until that has stopped too, but
// no longer than the timeout from now.
func (p *Predecessor) Dismiss(timeout time.Duration) (await func()) {
	_ = p.channel.Send(handover.Message{Step: handover.Stopping})
	overdue := time.AfterFunc(timeout, p.Close)
	return func() {
		<-p.gone
		overdue.Stop()
		p.Close()
	}
}

// TakeOver reports progress until the predecessor lets this process accept clients. Until Gone, it keeps the
// predecessor informed of its masters, and passes its clients to adopt.
func (p *Predecessor) TakeOver(
	ctx context.Context, feeds *Feeds, progress func() *handover.Progress, adopt func(handover.Parcel) error, log *slog.Logger,
) error {
	var informers sync.WaitGroup
	ended, relays := make(chan struct{}), map[string]*relay{}
	for _, name := range p.Offer.Masters {
		if r := feeds.relay(name); r != nil {
			relays[name] = r
			informers.Go(func() { p.inform(name, r, ended) })
		}
	}
	end := func() {
		close(ended)
		informers.Wait()
		close(p.gone)
	}
	if err := p.awaitConfirmation(ctx, progress); err != nil {
		end()
		return err
	}
	go func() {
		defer end()
		p.receive(relays, adopt, log)
	}()
	return nil
}

func (p *Predecessor) awaitConfirmation(ctx context.Context, progress func() *handover.Progress) error {
	for ; ctx.Err() == nil; time.Sleep(reportInterval) {
		answer, err := p.ask(handover.Message{Step: handover.Running, Progress: progress()})
		if err != nil {
			return fmt.Errorf("the former process did not confirm the handover: %w", err)
		}
		if answer == handover.Confirmed {
			return nil
		}
	}
	return errors.New("the new process was told to stop")
}

func (p *Predecessor) receive(relays map[string]*relay, adopt func(handover.Parcel) error, log *slog.Logger) {
	for err := error(nil); err == nil; {
		var parcel handover.Parcel
		switch parcel, err = p.channel.Receive(time.Time{}); {
		case parcel.Hint != nil && relays[parcel.Hint.Name] != nil:
			relays[parcel.Hint.Name].take(parcel.Hint)
		case parcel.Client != nil || parcel.Carried != nil:
			if err := adopt(parcel); err != nil {
				log.Warn("cannot take over a client", "cause", err)
			}
		}
		parcel.Close()
	}
}

func (p *Predecessor) inform(name string, r *relay, ended <-chan struct{}) {
	part := &share{changed: make(chan struct{}, 1)}
	r.shareWith(part)
	defer r.shareWith(nil)
	for {
		if s := r.Latest(); s.State != topology.MasterUnknown {
			_ = p.channel.Send(handover.Message{Snapshot: recordOf(name, s)})
		}
		select {
		case <-ended:
			return
		case <-part.changed:
		}
	}
}

func (r *relay) shareWith(predecessor *share) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.predecessor = predecessor
	r.reportSettled()
}

func (r *relay) take(hint *handover.Hint) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if hint.Suspect != "" {
		r.origin.Suspect(hint.Suspect)
	} else if r.predecessor != nil && hint.Settled > r.base {
		r.predecessor.settled = hint.Settled - r.base
		r.reportSettled()
	}
}
