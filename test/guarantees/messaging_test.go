package guarantees

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"testing"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/localredis/redistest"
	"github.com/sentinel-proxy/sentinel-proxy/internal/resp"
	"github.com/sentinel-proxy/sentinel-proxy/test/internal/rig"
)

const messageGap = 3 * time.Millisecond

// messaging has a producer, a subscriber and a blocked consumer on every proxy. Each message is
// published, for all the subscribers, and queued, for one of the consumers.
type messaging struct {
	t                    testing.TB
	stop                 context.CancelFunc
	producers, receivers sync.WaitGroup
	listening            []connection

	mu   sync.Mutex
	sent map[string]int
	// received holds what each subscriber got, and last what the consumers got between them.
	received []map[string]int
	finished bool
}

func startMessaging(t testing.TB, d *rig.Deployment) *messaging {
	t.Helper()
	ctx, stop := context.WithCancel(t.Context())
	m := &messaging{t: t, stop: stop, sent: map[string]int{}}
	t.Cleanup(m.close)
	consumed := map[string]int{}
	for _, p := range d.Proxies {
		subscriber, consumer, heard := connect(t, p), connect(t, p), map[string]int{}
		subscriber.do("SUBSCRIBE", "news")
		m.listening, m.received = append(m.listening, subscriber, consumer), append(m.received, heard)
		m.receivers.Go(func() { m.collect(heard, subscriber.conn.Receive) })
		m.receivers.Go(func() {
			m.collect(consumed, func() (resp.Value, error) { return consumer.conn.Do(time.Now().Add(never), "BLPOP", "jobs", "0") })
		})
	}
	m.received = append(m.received, consumed)
	for i, c := range connectAll(t, d) {
		m.producers.Go(func() { m.produce(ctx, c, i) })
	}
	return m
}

func (m *messaging) produce(ctx context.Context, c connection, producer int) {
	for n := 0; ctx.Err() == nil; n++ {
		message := fmt.Sprint(producer, "-", n)
		for _, command := range [][]string{{"PUBLISH", "news", message}, {"RPUSH", "jobs", message}} {
			if reply, err := c.conn.Do(time.Now().Add(never), command...); err != nil || reply.Kind() != resp.Integer {
				m.complain(fmt.Sprintf("%v = %q, %v", command, reply, err))
				return
			}
		}
		m.mu.Lock()
		m.sent[message]++
		m.mu.Unlock()
		time.Sleep(messageGap)
	}
}

func (m *messaging) collect(into map[string]int, next func() (resp.Value, error)) {
	for {
		reply, err := next()
		parts := reply.Elements()
		if len(parts) < 2 {
			m.complain(fmt.Sprintf("a receiver got %q, %v", reply, err))
			return
		}
		m.mu.Lock()
		into[string(parts[len(parts)-1].Text())]++
		m.mu.Unlock()
	}
}

func (m *messaging) complain(text string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.finished && m.t.Context().Err() == nil {
		m.t.Error(text)
	}
}

// finish requires every message to arrive exactly once.
func (m *messaging) finish() {
	m.t.Helper()
	m.stop()
	m.producers.Wait()
	redistest.Eventually(m.t, func() error {
		m.mu.Lock()
		defer m.mu.Unlock()
		for i, got := range m.received {
			if len(m.sent) == 0 || !maps.Equal(got, m.sent) {
				odd := maps.Clone(got)
				for message := range m.sent {
					odd[message]--
				}
				maps.DeleteFunc(odd, func(_ string, surplus int) bool { return surplus == 0 })
				return fmt.Errorf("of %d messages, receiver %d has too many or too few of %v", len(m.sent), i, odd)
			}
		}
		return nil
	})
	m.close()
}

func (m *messaging) close() {
	m.mu.Lock()
	m.finished = true
	m.mu.Unlock()
	m.stop()
	for _, c := range m.listening {
		c.conn.Close()
	}
	m.receivers.Wait()
	m.producers.Wait()
}
