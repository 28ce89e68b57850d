package device

import (
	"context"

	"tailor/internal/wait"
)

// Dialled is for embedding in an endpoint that holds nothing, and takes no calls.
type Dialled struct{}

// Welcome implements [Endpoint].
func (Dialled) Welcome(func(error)) string { return "" }

// Close implements [Endpoint].
func (Dialled) Close() {}

// Persist repeats an attempt to connect as the options say, until ctx ends.
func Persist(ctx context.Context, o Options, attempt func() (Device, error)) (Device, error) {
	var backoff wait.Backoff
	for {
		d, err := attempt()
		switch {
		case err == nil:
			return d, nil
		case o.Once || ctx.Err() != nil:
			return nil, err
		case o.OnRetry != nil:
			o.OnRetry(err)
		}
		if err := backoff.Wait(ctx); err != nil {
			return nil, err
		}
	}
}
