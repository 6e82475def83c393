package remote

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"
)

const switchoverPoll = 10 * time.Millisecond

// Switchover asks a Sentinel to hand a master's role to a replica.
type Switchover struct {
	Dialer   Dialer
	Sentinel string
	// Name may be empty if the Sentinel monitors one master.
	Name string
	// To is empty to let the Sentinel choose.
	To      string
	Timeout time.Duration
}

// Outcome is a finished switchover.
type Outcome struct {
	Name, From, To string
}

// Run returns once the Sentinel names the new master.
func (s Switchover) Run(ctx context.Context) (Outcome, error) {
	client, err := s.Dialer.Dial(ctx, s.Sentinel)
	if err != nil {
		return Outcome{}, fmt.Errorf("reach the Sentinel at %s: %w", s.Sentinel, err)
	}
	defer client.Close()
	if s.Name == "" {
		s.Name, err = soleMaster(client)
		if err != nil {
			return Outcome{}, err
		}
	}
	outcome := Outcome{Name: s.Name}
	outcome.From, err = client.MasterAddr(s.Name)
	if err != nil {
		return outcome, fmt.Errorf("ask %s for %q: %w", s.Sentinel, s.Name, err)
	}
	if s.To == outcome.From {
		return outcome, fmt.Errorf("%s is the master already", s.To)
	}
	outcome.To, err = s.switchAndWait(ctx, client, outcome.From)
	return outcome, err
}

func (s Switchover) switchAndWait(ctx context.Context, client *Client, from string) (string, error) {
	command := []string{"SENTINEL", "FAILOVER", s.Name}
	if s.To != "" {
		host, port, err := net.SplitHostPort(s.To)
		if err != nil {
			return "", fmt.Errorf("the replica must be given as host:port: %w", err)
		}
		command = append(command, "TO", host, port)
	}
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	stop, err := s.watchForAbort(ctx, abort)
	if err != nil {
		return "", err
	}
	defer stop()

	deadline := time.Now().Add(s.Timeout)
	if _, err := client.DoUntil(deadline, command...); err != nil {
		return "", fmt.Errorf("the switchover did not start: %w", err)
	}
	for time.Now().Before(deadline) {
		if addr, err := client.MasterAddr(s.Name); err != nil || addr != from {
			return addr, err
		}
		select {
		case <-ctx.Done():
			return "", context.Cause(ctx)
		case <-time.After(switchoverPoll):
		}
	}
	return "", fmt.Errorf("%s is still the master after %v; see the log of %s", from, s.Timeout, s.Sentinel)
}

func (s Switchover) watchForAbort(ctx context.Context, abort context.CancelCauseFunc) (stop func(), err error) {
	events, err := s.Dialer.Dial(ctx, s.Sentinel)
	if err != nil {
		return nil, err
	}
	if _, err := events.DoUntil(time.Now().Add(s.Timeout), "PSUBSCRIBE", "-failover-abort*"); err != nil {
		events.Close()
		return nil, fmt.Errorf("subscribe to events: %w", err)
	}
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for event, payload := range events.Messages {
			if slices.Contains(strings.Fields(payload), s.Name) {
				abort(fmt.Errorf("the switchover was given up: %s %s", event, payload))
			}
		}
	})
	return func() {
		events.Close()
		watcher.Wait()
	}, nil
}

func soleMaster(client *Client) (string, error) {
	reply, err := client.Do("SENTINEL", "MASTERS")
	if err != nil {
		return "", fmt.Errorf("list the masters: %w", err)
	}
	var names []string
	for _, master := range reply.Elements() {
		names = append(names, string(master.Field("name").Text()))
	}
	switch len(names) {
	case 0:
		return "", errors.New("the Sentinel monitors no master")
	case 1:
		return names[0], nil
	default:
		slices.Sort(names)
		return "", fmt.Errorf("name one of the masters: %q", names)
	}
}
