package wait

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestSleep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		for _, step := range []struct {
			asked, slept time.Duration
			err          error
		}{
			{-time.Second, 0, nil},
			{time.Second, time.Second, nil},
			{time.Hour, 2 * time.Second, context.DeadlineExceeded},
			{0, 0, context.DeadlineExceeded},
		} {
			start := time.Now()
			err := Sleep(ctx, step.asked)
			if slept := time.Since(start); slept != step.slept || !errors.Is(err, step.err) {
				t.Errorf("Sleep(%v) took %v and gave %v, want %v and %v", step.asked, slept, err, step.slept, step.err)
			}
		}
	})
}

func TestWakeUpsCountAsOne(t *testing.T) {
	c := make(chan struct{}, 1)
	Wake(c)
	Wake(c)
	if len(c) != 1 {
		t.Errorf("%d wake-ups are waiting, want 1", len(c))
	}
}
