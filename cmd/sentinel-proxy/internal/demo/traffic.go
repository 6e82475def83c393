package demo

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

const commandInterval = 2 * time.Millisecond

// traffic is a writer and a reader, each on one connection that never reconnects or retries.
type traffic struct {
	mu            sync.Mutex
	writes, reads tally
}

type tally struct {
	succeeded   int
	longestWait time.Duration
	// lastSent is when the latest successful command was sent.
	lastSent time.Time
	refusals map[string]int
	broken   error
}

func startTraffic(ctx context.Context, workers *sync.WaitGroup, addr string) (*traffic, error) {
	t := new(traffic)
	t.reset()
	for _, stream := range []struct {
		tally   *tally
		command []string
	}{
		{&t.writes, []string{"INCR", "demo:counter"}},
		{&t.reads, []string{"GET", "demo:greeting"}},
	} {
		client, err := remote.Dialer{}.Dial(ctx, addr)
		if err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, client.Close)
		if _, err := client.Do("SET", "demo:greeting", "hello"); err != nil {
			return nil, err
		}
		workers.Go(func() {
			for ctx.Err() == nil && t.send(client, stream.tally, stream.command) {
				_ = wait.Sleep(ctx, commandInterval)
			}
		})
	}
	return t, nil
}

func (t *traffic) send(client *remote.Client, into *tally, command []string) (open bool) {
	sent := time.Now()
	_, err := client.DoUntil(sent.Add(stepTimeout), command...)
	t.mu.Lock()
	defer t.mu.Unlock()
	into.longestWait = max(into.longestWait, time.Since(sent))
	switch reply, refused := errors.AsType[remote.ReplyError](err); {
	case refused:
		code, _, _ := strings.Cut(string(reply), " ")
		into.refusals[code]++
	case err != nil:
		into.broken = err
	default:
		into.succeeded++
		into.lastSent = sent
	}
	return into.broken == nil
}

func (t *traffic) reset() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.writes = tally{refusals: map[string]int{}, broken: t.writes.broken}
	t.reads = tally{refusals: map[string]int{}, broken: t.reads.broken}
}

// resumed returns a check that passes once a write sent from now on has succeeded.
func (t *traffic) resumed() func() error {
	since := time.Now()
	return func() error {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.writes.lastSent.After(since) {
			return nil
		}
		return errors.Join(errors.New("writes have not resumed"), t.writes.broken)
	}
}

func (t *traffic) summary() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	text := fmt.Sprintf("     writes: %v\n     reads:  %v", t.writes, t.reads)
	if t.writes.refusals["UNCERTAIN"] > 0 {
		text += "\n     UNCERTAIN marks a write that may have reached the new master. It is never sent twice."
	}
	return text
}

func (t tally) String() string {
	failures := "no error"
	if len(t.refusals) > 0 {
		var kinds []string
		for _, code := range slices.Sorted(maps.Keys(t.refusals)) {
			kinds = append(kinds, fmt.Sprint(t.refusals[code], " ", code))
		}
		failures = strings.Join(kinds, ", ")
	}
	connection := "connection kept"
	if t.broken != nil {
		connection = "connection lost: " + t.broken.Error()
	}
	return fmt.Sprintf("%d succeeded, %s, longest wait %v, %s", t.succeeded, failures, t.longestWait.Round(time.Millisecond), connection)
}
