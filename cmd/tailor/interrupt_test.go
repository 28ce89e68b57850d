package main

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestAComputationThatIgnoresTheInterruptIsAbandoned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		start, never := time.Now(), make(chan error)
		defer close(never)
		err := interruptibly(ctx, func() error { return <-never })
		if late := time.Since(start) - time.Minute; !errors.Is(err, context.DeadlineExceeded) || late >= time.Second {
			t.Errorf("got %v, %v after the interrupt", err, late)
		}
	})
}
