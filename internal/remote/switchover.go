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

	"github.com/redis/go-redis/v9"

	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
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
	client := s.newClient()
	defer client.Close()
	if err := client.Ping(ctx).Err(); err != nil && !Refused(err, "NOPERM") {
		return Outcome{}, fmt.Errorf("reach the Sentinel at %s: %w", s.Sentinel, err)
	}
	var err error
	if s.Name == "" {
		s.Name, err = soleMaster(ctx, client)
		if err != nil {
			return Outcome{}, err
		}
	}
	outcome := Outcome{Name: s.Name}
	outcome.From, err = s.masterAddr(ctx, client)
	if err != nil {
		return outcome, fmt.Errorf("ask %s for %q: %w", s.Sentinel, s.Name, err)
	}
	if s.To == outcome.From {
		return outcome, fmt.Errorf("%s is the master already", s.To)
	}
	outcome.To, err = s.switchAndWait(ctx, client, outcome.From)
	return outcome, err
}

// newClient never retries: a FAILOVER that was sent twice could move the master twice.
func (s Switchover) newClient() *redis.SentinelClient {
	return redis.NewSentinelClient(&redis.Options{
		Addr: s.Sentinel, Username: s.Dialer.Username, Password: string(s.Dialer.Password),
		TLSConfig: s.Dialer.TLS.Config(s.Sentinel), Protocol: 2, DisableIdentity: true,
		MaxRetries: -1, DialerRetries: 1, DialTimeout: timeout, ReadTimeout: timeout,
	})
}

func (s Switchover) masterAddr(ctx context.Context, client *redis.SentinelClient) (string, error) {
	parts, err := client.GetMasterAddrByName(ctx, s.Name).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		return "", err
	}
	if len(parts) != 2 {
		return "", errNoSuchMaster
	}
	return net.JoinHostPort(parts[0], parts[1]), nil
}

func (s Switchover) switchAndWait(ctx context.Context, client *redis.SentinelClient, from string) (string, error) {
	command := []any{"SENTINEL", "FAILOVER", s.Name}
	if s.To != "" {
		host, port, err := net.SplitHostPort(s.To)
		if err != nil {
			return "", fmt.Errorf("the replica must be given as host:port: %w", err)
		}
		command = append(command, "TO", host, port)
	}
	watched, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	stop, err := s.watchForAbort(ctx, client, abort)
	if err != nil {
		return "", err
	}
	defer stop()

	deadline := time.Now().Add(s.Timeout)
	if err := client.Process(ctx, redis.NewStatusCmd(ctx, command...)); err != nil {
		return "", fmt.Errorf("the switchover did not start: %w", err)
	}
	for time.Now().Before(deadline) {
		if addr, err := s.masterAddr(ctx, client); err != nil || addr != from {
			return addr, err
		}
		if wait.Sleep(watched, switchoverPoll) != nil {
			return "", context.Cause(watched)
		}
	}
	return "", fmt.Errorf("%s is still the master after %v; see the log of %s", from, s.Timeout, s.Sentinel)
}

func (s Switchover) watchForAbort(ctx context.Context, client *redis.SentinelClient, abort context.CancelCauseFunc) (stop func(), err error) {
	events := client.PSubscribe(ctx, "-failover-abort*")
	if _, err := events.ReceiveTimeout(ctx, timeout); err != nil {
		events.Close()
		return nil, fmt.Errorf("subscribe to events: %w", err)
	}
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for {
			event, err := events.ReceiveMessage(ctx)
			if err != nil {
				return
			}
			if slices.Contains(strings.Fields(event.Payload), s.Name) {
				abort(fmt.Errorf("the switchover was given up: %s %s", event.Channel, event.Payload))
			}
		}
	})
	return func() {
		events.Close()
		watcher.Wait()
	}, nil
}

func soleMaster(ctx context.Context, client *redis.SentinelClient) (string, error) {
	// The client's own Masters leaves each entry as a list of untyped words.
	masters := redis.NewMapStringStringSliceCmd(ctx, "SENTINEL", "MASTERS")
	if err := client.Process(ctx, masters); err != nil {
		return "", fmt.Errorf("list the masters: %w", err)
	}
	var names []string
	for _, master := range masters.Val() {
		names = append(names, master["name"])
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
