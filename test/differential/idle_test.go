package differential_test

import (
	"sync"
	"testing"
	"time"
)

const (
	// idleTimeout is that of the setting "timeout". Servers count whole seconds, so it can take one more.
	idleTimeout = 2 * time.Second
	lullLength  = idleTimeout + 1200*time.Millisecond
	// busyInterval is the longest that a client stays silent where nodes close idle connections.
	busyInterval = idleTimeout / 8
)

// keepAlive saves one of the test's own connections to a node from its idle timeout, however long a
// turn takes. An empty command has no reply.
func keepAlive(t *testing.T, c *conn) {
	var beats sync.WaitGroup
	t.Cleanup(beats.Wait)
	beats.Go(func() {
		for {
			select {
			case <-time.After(busyInterval):
				_, _ = c.Write([]byte("*0\r\n"))
			case <-t.Context().Done():
				return
			}
		}
	})
}

// keepClientsBusy lets every client read now and then, so that no Redis would find one idle. It
// goes by the clock, and so must leave the generator's sequence alone.
func (c *conversation) keepClientsBusy() {
	if !c.setting.closesIdle || time.Since(c.lastBusy) < busyInterval {
		return
	}
	c.lastBusy = time.Now()
	c.steward.do(c.t, "EXISTS", "k:none")
	for who, p := range c.pairs {
		if p != nil {
			c.play(turn{who: who, commands: []command{{args: []string{"EXISTS", "k:none"}}}})
		}
	}
}

// lull has clients only read, for longer than the timeout. Replicas can serve that, which leaves
// links to the master idle although their clients are not.
func (c *conversation) lull() {
	if !c.states()[listener].identified {
		c.playAll(c.gen.startRedirecting())
	}
	c.note("a lull begins")
	for end := time.Now().Add(lullLength); time.Now().Before(end); time.Sleep(busyInterval) {
		c.keepClientsBusy()
	}
	c.note("the lull ends")
}
