// Package wait has the two smallest tools of a goroutine that waits: a sleep that can be cut short, and a wake-up.
package wait

import (
	"context"
	"time"
)

// Sleep waits for d, or until ctx ends. It returns ctx's error if ctx has ended by then.
func Sleep(ctx context.Context, d time.Duration) error {
	if d > 0 {
		select {
		case <-ctx.Done():
		case <-time.After(d):
		}
	}
	return ctx.Err()
}

// Wake tells the goroutine that receives from c to look again, and never blocks. With room for one value in c, no
// wake-up is lost, and those that come while the receiver is busy count as one.
func Wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
