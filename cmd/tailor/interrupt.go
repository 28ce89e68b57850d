package main

import (
	"context"
	"time"
)

// abandonAfter is how long a computation may take to notice an interrupt.
const abandonAfter = 500 * time.Millisecond

// interruptibly runs a computation that leaves nothing behind, and gives it up soon after ctx
// ends. The process then exits under it, so not every inner loop has to watch for a signal.
func interruptibly(ctx context.Context, compute func() error) error {
	done := make(chan error, 1)
	go func() { done <- compute() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-done:
		return err
	case <-time.After(abandonAfter):
		return context.Cause(ctx)
	}
}
