package failover

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/remote"
)

const (
	maxEvents = 5000
	// subscriptionLife is longer than any run.
	subscriptionLife = 30 * 24 * time.Hour
)

// The events that divide a failover into stages.
const (
	EventSuspected = "+sdown"
	EventAgreed    = "+odown"
	EventElected   = "+elected-leader"
	EventPromoted  = "+promoted-slave"
	EventSwitched  = "+switch-master"
)

// The benchmark's own actions, which appear among the events.
const (
	EventCut    = "replication cut"
	EventHealed = "partition healed"
)

type heard struct {
	at                    time.Time
	source, name, payload string
}

// journal collects the events of all Sentinels about one master, timed as they arrive.
type journal struct {
	clients []*remote.Client
	workers sync.WaitGroup

	mu     sync.Mutex
	events []heard
	// master is the address that was announced last, if any was.
	master string
}

func openJournal(ctx context.Context, dialer remote.Dialer, sentinels []string, master string) (*journal, error) {
	j := &journal{}
	for _, addr := range sentinels {
		client, err := dialer.Dial(ctx, addr)
		if err == nil {
			j.clients = append(j.clients, client)
			_, err = client.MasterAddr(master) // under a wrong name no event would be heard
		}
		if err == nil {
			_, err = client.DoUntil(time.Now().Add(subscriptionLife), "PSUBSCRIBE", "*")
		}
		if err != nil {
			j.close()
			return nil, fmt.Errorf("listen to the Sentinel at %s about %q: %w", addr, master, err)
		}
		j.workers.Go(func() {
			for name, payload := range client.Messages {
				if slices.Contains(strings.Fields(payload), master) {
					j.note(addr, name, payload)
				}
			}
		})
	}
	return j, nil
}

func (j *journal) note(source, name, payload string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.events) < maxEvents {
		j.events = append(j.events, heard{time.Now(), source, name, payload})
	}
	if words := strings.Fields(payload); name == EventSwitched && len(words) == 5 {
		j.master = net.JoinHostPort(words[3], words[4])
	}
}

func (j *journal) announced() string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.master
}

// close may be called twice. After it the events can be read.
func (j *journal) close() {
	for _, client := range j.clients {
		client.Close()
	}
	j.workers.Wait()
}
