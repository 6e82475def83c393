package demo

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// echoWindow is how long the same event from another proxy counts as a repeat.
const echoWindow = 3 * time.Second

// milestones are the events that tell the story.
var milestones = []string{"+sdown", "-sdown", "+odown", "+elected-leader", "+promoted-slave", "+switch-master", "+convert-to-slave"}

// showEvents prints the milestones of all proxies, since any of them may lead, until ctx ends.
func (d *demo) showEvents(ctx context.Context, workers *sync.WaitGroup) error {
	var mu sync.Mutex
	start, lastSeen := time.Now(), map[string]time.Time{}
	show := func(event, payload string) {
		mu.Lock()
		defer mu.Unlock()
		key := event + payload
		if event == "+odown" {
			key = event // its payload holds each proxy's own count
		}
		if time.Since(lastSeen[key]) > echoWindow {
			lastSeen[key] = time.Now()
			d.say("   %7.3fs  %s %s", time.Since(start).Seconds(), event, payload)
		}
	}
	for _, proxy := range d.proxies {
		events, err := subscribe(ctx, proxy.SentinelAddr)
		if err != nil {
			return err
		}
		workers.Go(func() {
			for {
				message, err := events.ReceiveMessage(ctx)
				if err != nil {
					return
				}
				show(message.Channel, message.Payload)
			}
		})
	}
	return nil
}

// subscribe returns once the Sentinel has confirmed the milestones. The connection closes when ctx ends.
func subscribe(ctx context.Context, addr string) (*redis.PubSub, error) {
	// Retries are off: a Sentinel port that fails here is a fault to show, not to hide.
	client := redis.NewSentinelClient(&redis.Options{Addr: addr, MaxRetries: -1, DialerRetries: 1})
	events := client.Subscribe(ctx, milestones...)
	context.AfterFunc(ctx, func() {
		events.Close()
		client.Close()
	})
	for range milestones {
		if _, err := events.ReceiveTimeout(ctx, stepTimeout); err != nil {
			return nil, fmt.Errorf("subscribing to the events of %s: %w", addr, err)
		}
	}
	return events, nil
}
