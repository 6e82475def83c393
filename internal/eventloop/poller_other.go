//go:build !linux

package eventloop

import (
	"net"
	"time"

	"github.com/sentinel-proxy/sentinel-proxy/internal/wait"
)

// poller only sleeps: without epoll, every connection is a stream.
type poller struct {
	woken chan struct{}
	timer *time.Timer
}

func newPoller() *poller {
	return &poller{woken: make(chan struct{}, 1), timer: time.NewTimer(0)}
}

func (*poller) open() error { return nil }

func (p *poller) close() { p.timer.Stop() }

func (p *poller) wake() { wait.Wake(p.woken) }

func (p *poller) wait(timeout time.Duration) {
	p.timer.Reset(timeout)
	select {
	case <-p.woken:
	case <-p.timer.C:
	}
}

func (p *poller) linger(timeout time.Duration) { p.wait(timeout) }

func (*poller) spin(time.Time) (ready bool) { return false }

func (*poller) dispatch(*rally) {}

func (*poller) adopt(net.Conn, Handler) (Conn, error) { return nil, nil }
