package ofconn

import (
	"context"
	"math/rand/v2"
	"time"
)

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
	select {
	case <-time.After(b.pause/2 + rand.N(b.pause/2)):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
