package colue

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"tailor/flow"
	"tailor/internal/bus"
)

// ErrRejected means that a switch refused a mod of a plan.
var ErrRejected = errors.New("rejected")

// messageBytes is about the most flow text in one message.
const messageBytes = 128 << 10

// Publish carries out the plan on the bus. It sends no stage until the one
// before has succeeded everywhere. Each message may take up to patience.
func (p Plan) Publish(ctx context.Context, conn *bus.Conn, patience time.Duration) error {
	watches := map[string]*bus.Watch{}
	for _, stage := range p.Stages {
		for name := range stage {
			if watches[name] != nil {
				continue
			}
			watch, err := conn.WatchResults(name)
			if err != nil {
				return err
			}
			defer watch.Close()
			watches[name] = watch
		}
	}
	for i, stage := range p.Stages {
		var g errgroup.Group
		for name, mods := range stage {
			g.Go(func() error { return sender{conn, watches[name], name, patience}.send(ctx, mods) })
		}
		if err := g.Wait(); err != nil {
			return fmt.Errorf("stopped in stage %d of %d: %w", i+1, len(p.Stages), err)
		}
	}
	return nil
}

// A sender publishes to one switch.
type sender struct {
	conn     *bus.Conn
	results  *bus.Watch
	name     string
	patience time.Duration
}

func (s sender) send(ctx context.Context, mods []flow.Mod) error {
	for len(mods) > 0 {
		var text []byte
		n := 0
		for ; n < len(mods) && len(text) < min(messageBytes, s.conn.MaxData()/2); n++ {
			text, _ = mods[n].AppendText(text)
			text = append(text, '\n')
		}
		if err := s.exchange(ctx, text, mods[:n]); err != nil {
			return err
		}
		mods = mods[n:]
	}
	return nil
}

// exchange publishes the text of mods and waits for its result.
func (s sender) exchange(ctx context.Context, text []byte, mods []flow.Mod) error {
	ctx, cancel := context.WithTimeout(ctx, s.patience)
	defer cancel()
	seq, err := s.conn.Publish(ctx, s.name, bus.Message{Data: text})
	if err != nil {
		return err
	}
	result, err := s.results.Result(ctx, seq)
	if err != nil {
		return fmt.Errorf("no result from %s: %w", s.name, err)
	}
	if result.OK {
		return nil
	}
	cause := ""
	if len(result.Errors) > 0 {
		first := result.Errors[0]
		cause = fmt.Sprintf(": %s (%s)", first.Message, first.Code)
		if first.Line >= 1 && first.Line <= len(mods) {
			cause = fmt.Sprintf(", the first being %q%s", &mods[first.Line-1], cause)
		}
	}
	return fmt.Errorf("%s %w %d of %d mods%s", s.name, ErrRejected, len(mods)-result.Applied, len(mods), cause)
}
