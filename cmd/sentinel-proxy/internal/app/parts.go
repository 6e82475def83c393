package app

import (
	"context"
	"sync"
)

// part is one of the servers of a process. A nil one is absent.
type part struct {
	cancel  context.CancelFunc
	running sync.WaitGroup
	err     error
}

// startPart calls failed if the part ends without being asked to.
func startPart(run func(context.Context) error, failed func()) *part {
	ctx, cancel := context.WithCancel(context.Background())
	p := &part{cancel: cancel}
	p.running.Go(func() {
		if p.err = run(ctx); ctx.Err() == nil {
			failed()
		}
	})
	return p
}

// finish may be called again.
func (p *part) finish() error {
	if p == nil {
		return nil
	}
	p.cancel()
	p.running.Wait()
	return p.err
}

// parts are those that a process has started.
type parts struct{ proxy, sentinel, admin, discovery *part }
