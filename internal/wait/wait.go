// Package wait has pauses that end with their context.
package wait

import (
	"context"
	"math/rand/v2"
	"time"
)

// For sleeps for d or until ctx ends, and reports whether it has slept for all of d.
func For(ctx context.Context, d time.Duration) bool {
	if d <= 0 {
		return ctx.Err() == nil
	}
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// Beat sleeps until the clock next shows a multiple of period, and reports whether ctx still lasts.
// Many goroutines that keep the same beat wake the process only once.
func Beat(ctx context.Context, period time.Duration) bool {
	return For(ctx, time.Until(time.Now().Truncate(period).Add(period)))
}

const (
	firstPause   = 50 * time.Millisecond
	longestPause = time.Second
)

// A Backoff spaces out attempts to connect. The zero value is ready to use.
type Backoff struct{ pause time.Duration }

// Wait sleeps about twice as long as the last time, up to a second, or until ctx ends.
func (b *Backoff) Wait(ctx context.Context) error {
	b.pause = min(max(2*b.pause, firstPause), longestPause)
	// The jitter keeps many switches that were lost together from being dialled together.
	if For(ctx, b.pause/2+rand.N(b.pause/2)) {
		return nil
	}
	return context.Cause(ctx)
}
