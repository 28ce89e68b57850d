package main

import (
	"context"

	"tailor/internal/replay"
)

// liveFlags send a replay to a real switch.
type liveFlags struct {
	Switch string `hidden:""`
}

func (f liveFlags) connect(context.Context, *replay.Options) (disconnect func(), err error) {
	return func() {}, nil
}
