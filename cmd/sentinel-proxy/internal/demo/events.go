package demo

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
)

const (
	// echoWindow is how long the same event from another proxy counts as a repeat.
	echoWindow = 3 * time.Second
	// subscriptionLife is longer than anyone leaves a demo running.
	subscriptionLife = 365 * 24 * time.Hour
)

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
		client, err := remote.Dialer{}.Dial(ctx, proxy.SentinelAddr)
		if err != nil {
			return err
		}
		context.AfterFunc(ctx, client.Close)
		if _, err := client.DoUntil(start.Add(subscriptionLife), "PSUBSCRIBE", "*"); err != nil {
			return err
		}
		workers.Go(func() {
			for event, payload := range client.Messages {
				if slices.Contains(milestones, event) {
					show(event, payload)
				}
			}
		})
	}
	return nil
}
